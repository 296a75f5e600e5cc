//! A wallet's coins and transactions, and how blocks change them. No I/O.
//!
//! The coins are a part of the node's coin set and need no history. The transactions are whatever
//! the wallet has seen, and may have gaps. There, receipts stand in for them.

mod edits;
mod receipts;
mod records;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use bitcoin::{OutPoint, Script, ScriptBuf, Transaction, TxOut, Txid};
use secureprune_bitcoin::Coin;

pub use records::{Place, Receipt, Sighting, WalletTx};

use super::keys::Keys;
use crate::chain::FullBlock;
use crate::chain::indexes::IndexedBlock;
use crate::consensus::{BlockId, Height};

/// How far ahead of the clock an earlier entry may be, and still bound the time of the next.
const CLOCK_TOLERANCE: u64 = 300;

#[derive(Default)]
pub struct Ledger {
    /// The confirmed coins, some of which unconfirmed transactions may spend.
    coins: BTreeMap<OutPoint, Coin>,
    transactions: HashMap<Txid, WalletTx>,
    unconfirmed: BTreeSet<Txid>,
    /// The transactions that a block at each height has confirmed or conflicted with, at any time.
    by_height: BTreeMap<Height, HashSet<Txid>>,
    spenders: HashMap<OutPoint, Vec<Txid>>,
    /// The wallet's scripts whose coins any of its transactions spends.
    spent_scripts: HashSet<ScriptBuf>,
    /// By their `order`.
    changed: BTreeMap<u64, Txid>,
    /// None of them is in `transactions`.
    receipts: BTreeMap<Txid, Receipt>,
    changed_receipts: BTreeSet<Txid>,
    /// The time of each transaction and receipt, by its `order`.
    times: BTreeMap<u64, u64>,
    /// What `-walletnotify` has yet to be told, each with its block.
    news: Vec<(Txid, Option<Place>)>,
}

impl Ledger {
    pub fn coins(&self) -> &BTreeMap<OutPoint, Coin> {
        &self.coins
    }

    pub fn transactions(&self) -> &HashMap<Txid, WalletTx> {
        &self.transactions
    }

    pub fn get(&self, txid: &Txid) -> Option<&WalletTx> {
        self.transactions.get(txid)
    }

    /// The wallet's transactions that spend `outpoint`. At most one of them can be confirmed.
    pub fn spenders(&self, outpoint: &OutPoint) -> &[Txid] {
        self.spenders.get(outpoint).map_or(&[], Vec::as_slice)
    }

    /// The output at `outpoint`, spent or not, if the wallet has seen it.
    pub fn output(&self, outpoint: &OutPoint) -> Option<&TxOut> {
        let coin = self.coins.get(outpoint).map(|coin| &coin.output);
        let OutPoint { txid, vout } = outpoint;
        coin.or_else(|| self.get(txid)?.tx.output.get(*vout as usize))
    }

    pub fn has_spent_from(&self, script: &Script) -> bool {
        self.spent_scripts.contains(script)
    }

    /// The time of the oldest entry.
    pub fn first_time(&self) -> Option<u64> {
        self.times.values().min().copied()
    }

    /// The unconfirmed transactions, parents first. Coinbases of stale blocks are left out.
    pub fn unconfirmed(&self) -> Vec<(Txid, &WalletTx)> {
        let mut sorted = Vec::with_capacity(self.unconfirmed.len());
        let mut opened = HashSet::new();
        let mut pending: Vec<_> = self.unconfirmed.iter().map(|txid| (*txid, false)).collect();
        while let Some((txid, parents_done)) = pending.pop() {
            let known = &self.transactions[&txid];
            if parents_done {
                sorted.push((txid, known));
            } else if opened.insert(txid) {
                pending.push((txid, true));
                let parents = known.inputs().map(|outpoint| outpoint.txid);
                pending.extend(
                    parents
                        .filter(|p| self.unconfirmed.contains(p))
                        .map(|p| (p, false)),
                );
            }
        }
        sorted
    }

    /// Puts back a stored transaction.
    pub(super) fn restore(&mut self, txid: Txid, known: WalletTx) {
        if !self.transactions.contains_key(&txid) && !known.tx.is_coinbase() {
            known
                .inputs()
                .for_each(|spent| self.spenders.entry(spent).or_default().push(txid));
        }
        self.receipts.remove(&txid);
        self.times.insert(known.order, known.time());
        self.transactions.insert(txid, known);
        self.index(txid);
    }

    fn index(&mut self, txid: Txid) {
        let known = &self.transactions[&txid];
        if known.place.is_none() && !known.tx.is_coinbase() {
            self.unconfirmed.insert(txid);
        } else {
            self.unconfirmed.remove(&txid);
        }
        let spent = known.debits.values().map(|o| o.script_pubkey.clone());
        self.spent_scripts.extend(spent);
        if let Some(place) = known.place.or(known.conflict) {
            self.by_height.entry(place.height).or_default().insert(txid);
        }
    }

    /// Changes a transaction, if the wallet has it.
    pub(super) fn update(&mut self, txid: Txid, change: impl FnOnce(&mut WalletTx)) {
        if let Some(known) = self.transactions.get_mut(&txid) {
            change(known);
            self.changed.insert(known.order, txid);
            self.index(txid);
        }
    }

    /// The transactions that differ from what is stored, oldest first.
    pub(super) fn changed(&self) -> impl Iterator<Item = &WalletTx> {
        self.changed.values().map(|txid| &self.transactions[txid])
    }

    pub(super) fn mark_saved(&mut self) {
        self.changed.clear();
        self.changed_receipts.clear();
    }

    pub(super) fn take_news(&mut self) -> Vec<(Txid, Option<Place>)> {
        std::mem::take(&mut self.news)
    }

    fn next_order(&self) -> u64 {
        let last = self.times.last_key_value();
        last.map_or(0, |(order, _)| order.saturating_add(1))
    }

    /// The time of a new entry, as in Core's `ComputeTimeSmart`: that of its block, but for a new
    /// block neither in the future nor before the last entry.
    fn time_of(&self, place: Option<Place>, Sighting { now, chain_time }: Sighting) -> u64 {
        match (chain_time, place) {
            (Some(time), _) => time.into(),
            (None, None) => now,
            (None, Some(place)) => {
                let mut earlier = self.times.values().rev().copied();
                let last = earlier.find(|time| *time <= now.saturating_add(CLOCK_TOLERANCE));
                now.min(place.time.into()).max(last.unwrap_or(0))
            }
        }
    }

    /// Starts the record of `tx`, from its receipt if there is one.
    fn add(&mut self, txid: Txid, tx: Arc<Transaction>, place: Option<Place>, when: Sighting) {
        let receipt = self.receipts.get(&txid);
        let (received, time, order) = receipt.map_or_else(
            || (when.now, self.time_of(place, when), self.next_order()),
            |receipt| (receipt.received, receipt.time, receipt.order),
        );
        let known = WalletTx {
            tx,
            debits: BTreeMap::new(),
            place: receipt.and_then(|receipt| receipt.place),
            conflict: None,
            abandoned: false,
            received,
            order,
            comment: None,
            to: None,
            time: Some(time).filter(|time| *time != received),
            former: receipt.map_or_else(Vec::new, |receipt| receipt.former.clone()),
            former_conflict: None,
            replaces: None,
            replaced_by: None,
        };
        self.restore(txid, known);
    }

    /// Keeps `tx` if it concerns the wallet. `spent` gives the outputs that its inputs spend.
    fn observe(
        &mut self,
        keys: &mut Keys,
        (txid, tx): (Txid, &Transaction),
        spent: impl Fn(&Self, &OutPoint) -> Option<TxOut>,
        place: Option<Place>,
        when: Sighting,
    ) {
        let inputs = (0..).zip(&tx.input);
        let debits: BTreeMap<u32, TxOut> = inputs
            .filter_map(|(i, input)| Some((i, spent(self, &input.previous_output)?)))
            .filter(|(_, output)| keys.notice(&output.script_pubkey))
            .collect();
        let credits = tx
            .output
            .iter()
            .filter(|output| keys.notice(&output.script_pubkey));
        if credits.count() == 0 && debits.is_empty() && self.get(&txid).is_none() {
            return;
        }
        let tx = Arc::new(tx.clone());
        if self.get(&txid).is_none() {
            self.add(txid, Arc::clone(&tx), place, when);
        }
        self.update(txid, |known| {
            if let Some(place) = place {
                // A block comes with all that it spends, so it overrules what other coins have said.
                known.debits.clear();
                known.confirm(place);
            }
            known.debits.extend(debits);
            // The witness may differ from the one seen before.
            (known.tx, known.conflict, known.abandoned) = (tx, None, false);
        });
        self.news.push((txid, self.transactions[&txid].place));
    }

    /// Takes note of a transaction that is in no block.
    pub(super) fn observe_unconfirmed(
        &mut self,
        keys: &mut Keys,
        txid: Txid,
        tx: &Transaction,
        now: u64,
    ) {
        // News from the mempool can arrive after the block that confirms it.
        if self.get(&txid).is_none_or(|known| known.place.is_none()) {
            self.observe(
                keys,
                (txid, tx),
                |ledger, at| ledger.output(at).cloned(),
                None,
                Sighting::live(now),
            );
        }
    }

    /// Adds a block's transactions to the history.
    pub(super) fn record_block(&mut self, keys: &mut Keys, block: &IndexedBlock, when: Sighting) {
        let ours = block
            .spent
            .iter()
            .filter(|coin| keys.owns(&coin.output.script_pubkey));
        let ours = ours
            .map(|coin| (coin.outpoint, coin.output.clone()))
            .collect();
        self.record(keys, (block.id, &block.body), &ours, when);
    }

    /// The same for a block that has no undo data. What the history has said of its inputs stands.
    pub(super) fn record_restored_block(
        &mut self,
        keys: &mut Keys,
        block: (BlockId, &FullBlock),
        when: Sighting,
    ) {
        let mut ours = HashMap::new();
        for (txid, tx) in transactions(block.1) {
            for (place, at) in (0..).zip(tx.input.iter().map(|it| it.previous_output)) {
                let debit = self.get(&txid).and_then(|known| known.debits.get(&place));
                let received = || self.receipt(&at.txid)?.outputs.get(&at.vout);
                ours.extend(debit.or_else(received).map(|output| (at, output.clone())));
            }
        }
        self.record(keys, block, &ours, when);
    }

    /// `ours` are those of the coins that the block spends which the history may lack.
    fn record(
        &mut self,
        keys: &mut Keys,
        (id, block): (BlockId, &FullBlock),
        ours: &HashMap<OutPoint, TxOut>,
        when: Sighting,
    ) {
        let spent = |ledger: &Self, at: &OutPoint| ours.get(at).or(ledger.output(at)).cloned();
        for (index, (txid, tx)) in (0..).zip(transactions(block)) {
            let place = Place {
                block: id.hash,
                height: id.height,
                time: block.header.time,
                index: Some(index),
            };
            let seen = self.get(&txid).map(|known| known.order);
            self.observe(keys, (txid, tx), spent, Some(place), when);
            self.mark_rivals(txid, tx, place, seen);
        }
    }

    /// Notes that `tx`, confirmed at `place`, conflicts with all else that spends its inputs.
    /// `seen` is its `order`, if the wallet knew it before.
    fn mark_rivals(&mut self, txid: Txid, tx: &Transaction, place: Place, seen: Option<u64>) {
        let inputs = tx.input.iter();
        let rivals = inputs.flat_map(|input| self.spenders(&input.previous_output));
        let rivals: Vec<Txid> = rivals.copied().filter(|rival| *rival != txid).collect();
        let mut losers = self.update_with_descendants(rivals, |known| {
            // The oldest conflict counts.
            let is_new = known.conflict.is_none_or(|old| place.height < old.height);
            if is_new {
                (known.conflict, known.abandoned) = (Some(place), false);
            }
            is_new
        });
        // The end of those that it had already replaced is no news.
        losers.retain(|loser| seen.is_none_or(|order| self.transactions[loser].order > order));
        (self.news).extend(losers.into_iter().map(|txid| (txid, None)));
    }

    /// Notes that a transaction of the wallet's is in a block that it has not read.
    pub(super) fn confirm(&mut self, txid: Txid, place: Place) {
        if let Some((tx, order)) = self.get(&txid).map(|k| (Arc::clone(&k.tx), k.order)) {
            self.update(txid, |known| known.confirm(place));
            self.news.push((txid, Some(place)));
            self.mark_rivals(txid, &tx, place, Some(order));
        }
    }

    /// Gives up on unconfirmed `roots` and their descendants, but for those that a block conflicts with.
    pub(super) fn abandon(&mut self, roots: Vec<Txid>) {
        self.update_with_descendants(roots, |known| {
            known.conflict.is_none() && !std::mem::replace(&mut known.abandoned, true)
        });
    }

    /// Applies `change` to unconfirmed `roots`, and to the children of each that it reports changed.
    /// Returns those.
    fn update_with_descendants(
        &mut self,
        mut roots: Vec<Txid>,
        change: impl Fn(&mut WalletTx) -> bool,
    ) -> Vec<Txid> {
        let mut changed = Vec::new();
        while let Some(txid) = roots.pop() {
            let mut outputs = 0;
            self.update(txid, |known| {
                if known.place.is_none() && change(known) {
                    outputs = known.tx.output.len() as u32;
                    changed.push(txid);
                }
            });
            roots.extend((0..outputs).flat_map(|vout| self.spenders(&OutPoint { txid, vout })));
        }
        changed
    }

    /// Takes the blocks that are `gone` out of the history. None of them is below `height`. Returns
    /// the rewards that they had, each with its block.
    pub(super) fn forget_blocks(
        &mut self,
        height: Height,
        gone: impl Fn(BlockId) -> bool,
    ) -> Vec<(Txid, BlockId)> {
        let placed = self.by_height.range(height..).flat_map(|(_, txids)| txids);
        let affected = placed.filter_map(|txid| {
            let known = &self.transactions[txid];
            let place = known.place.or(known.conflict)?;
            gone(place.id()).then_some((known.order, *txid))
        });
        let mut rewards = Vec::new();
        for (_, txid) in BTreeSet::from_iter(affected) {
            let known = &self.transactions[&txid];
            if let Some(place) = known.place {
                rewards.extend(known.tx.is_coinbase().then_some((txid, place.id())));
                self.news.push((txid, None));
            }
            self.update(txid, |known| {
                known.former.extend(known.place.take());
                known.former_conflict = known.conflict.take().or(known.former_conflict);
            });
        }
        self.forget_receipts(gone);
        rewards
    }

    /// Puts back what the history once had from the blocks that are `active` again.
    pub(super) fn recall_blocks(&mut self, active: impl Fn(BlockId) -> bool) {
        let is_active = |place: &Place| active(place.id());
        let unplaced = self.transactions.iter().filter(|(_, k)| k.place.is_none());
        let recalled = unplaced.map(|(txid, known)| {
            let conflict = known.former_conflict.filter(|_| known.conflict.is_none());
            let place = known.former.iter().copied().find(is_active);
            (*txid, place, conflict.filter(is_active))
        });
        for (txid, place, conflict) in Vec::from_iter(recalled) {
            if let Some(place) = place {
                self.confirm(txid, place);
            } else if conflict.is_some() {
                self.update(txid, |known| known.conflict = conflict);
            }
        }
        self.recall_receipts(active);
    }

    /// The lowest height at which a transaction that is unconfirmed now was once confirmed.
    pub(super) fn first_stale_height(&self) -> Option<Height> {
        let unplaced = self.transactions.values().filter(|k| k.place.is_none());
        unplaced.flat_map(|k| &k.former).map(|p| p.height).min()
    }

    /// Moves the coins forward by one block.
    pub(super) fn connect_coins(&mut self, keys: &Keys, block: &IndexedBlock) {
        for (txid, tx) in transactions(&block.body) {
            for input in &tx.input {
                self.coins.remove(&input.previous_output);
            }
            for (vout, output) in (0..)
                .zip(&tx.output)
                .filter(|(_, o)| keys.owns(&o.script_pubkey))
            {
                let coin = Coin {
                    outpoint: OutPoint { txid, vout },
                    height: block.id.height.to_u32(),
                    is_coinbase: tx.is_coinbase(),
                    output: output.clone(),
                };
                self.coins.insert(coin.outpoint, coin);
            }
        }
    }

    /// Moves the coins back by one block.
    pub(super) fn disconnect_coins(&mut self, keys: &Keys, block: &IndexedBlock) {
        for (txid, tx) in transactions(&block.body) {
            for (vout, _) in (0..).zip(&tx.output) {
                self.coins.remove(&OutPoint { txid, vout });
            }
        }
        let ours = block
            .spent
            .iter()
            .filter(|coin| keys.owns(&coin.output.script_pubkey));
        self.coins
            .extend(ours.map(|coin| (coin.outpoint, coin.clone())));
    }

    pub(super) fn replace_coins(&mut self, coins: Vec<Coin>) {
        self.coins = coins
            .into_iter()
            .map(|coin| (coin.outpoint, coin))
            .collect();
    }
}

fn transactions(block: &FullBlock) -> impl Iterator<Item = (Txid, &Transaction)> {
    block.txids.iter().copied().zip(block.block.transactions())
}
