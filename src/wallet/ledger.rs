//! A wallet's coins and transactions, and how blocks change them. No I/O.
//!
//! The coins are a part of the node's coin set and need no history. The transactions are whatever
//! the wallet has seen, and may have gaps.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use bitcoin::{Amount, BlockHash, OutPoint, Transaction, TxOut, Txid};
use secureprune_bitcoin::Coin;
use serde::{Deserialize, Serialize};

use super::keys::Keys;
use crate::chain::indexes::IndexedBlock;
use crate::consensus::{BlockId, Entry, Height};

/// Where a transaction is confirmed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub block: BlockHash,
    pub height: Height,
    pub time: u32,
    /// Unknown if the block was pruned before the wallet saw it.
    pub index: Option<u32>,
}

impl Place {
    pub(super) fn of(entry: &Entry) -> Self {
        Self {
            block: entry.hash,
            height: entry.height,
            time: entry.header.time,
            index: None,
        }
    }

    pub(super) fn id(&self) -> BlockId {
        BlockId {
            hash: self.block,
            height: self.height,
        }
    }
}

/// A transaction that pays the wallet or spends from it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct WalletTx {
    #[serde(with = "super::history::hex_transaction")]
    pub tx: Arc<Transaction>,
    /// The outputs of ours that it spends, by input.
    pub debits: BTreeMap<u32, TxOut>,
    pub place: Option<Place>,
    /// The block that spent one of its inputs otherwise.
    pub conflict: Option<Place>,
    pub abandoned: bool,
    /// When the wallet first saw it.
    pub received: u64,
    /// Its rank among the wallet's transactions, by when they were first seen.
    pub order: u64,
    pub comment: Option<String>,
    pub to: Option<String>,
}

impl WalletTx {
    /// What it takes from the wallet.
    pub fn debit(&self) -> Amount {
        self.debits.values().map(|output| output.value).sum()
    }

    /// Whether every input is the wallet's.
    pub fn is_all_ours(&self) -> bool {
        self.debits.len() == self.tx.input.len()
    }

    /// The fee, which is known only if every input is the wallet's.
    pub fn fee(&self) -> Option<Amount> {
        let outputs = self.tx.output.iter().map(|output| output.value).sum();
        self.debit()
            .checked_sub(outputs)
            .filter(|_| self.is_all_ours())
    }

    pub fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.tx.input.iter().map(|input| input.previous_output)
    }
}

#[derive(Default)]
pub struct Ledger {
    /// The confirmed coins, some of which unconfirmed transactions may spend.
    coins: BTreeMap<OutPoint, Coin>,
    transactions: HashMap<Txid, WalletTx>,
    unconfirmed: BTreeSet<Txid>,
    /// The transactions that a block at each height has confirmed or conflicted with, at any time.
    by_height: BTreeMap<Height, HashSet<Txid>>,
    spenders: HashMap<OutPoint, Vec<Txid>>,
    /// By their `order`.
    changed: BTreeMap<u64, Txid>,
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
        coin.or_else(|| {
            self.get(&outpoint.txid)?
                .tx
                .output
                .get(outpoint.vout as usize)
        })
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
    }

    /// Keeps `tx` if it concerns the wallet. `spent` gives the outputs that its inputs spend.
    fn observe(
        &mut self,
        keys: &mut Keys,
        (txid, tx): (Txid, &Transaction),
        spent: impl Fn(&Self, &OutPoint) -> Option<TxOut>,
        place: Option<Place>,
        now: u64,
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
            let known = WalletTx {
                tx: Arc::clone(&tx),
                debits: BTreeMap::new(),
                place,
                conflict: None,
                abandoned: false,
                received: now,
                order: self.transactions.len() as u64,
                comment: None,
                to: None,
            };
            self.restore(txid, known);
        }
        self.update(txid, |known| {
            // A block comes with all that it spends, so it overrules what other coins have said.
            if place.is_some() {
                known.debits.clear();
            }
            known.debits.extend(debits);
            // The witness may differ from the one seen before.
            (known.tx, known.place) = (tx, place);
            (known.conflict, known.abandoned) = (None, false);
        });
    }

    /// Takes note of a transaction in the mempool.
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
                now,
            );
        }
    }

    /// Adds a block's transactions to the history. `spent` holds the older coins that it spends.
    pub(super) fn record_block(&mut self, keys: &mut Keys, block: &IndexedBlock, now: u64) {
        let ours = block
            .spent
            .iter()
            .filter(|coin| keys.owns(&coin.output.script_pubkey));
        let ours: HashMap<OutPoint, &TxOut> =
            ours.map(|coin| (coin.outpoint, &coin.output)).collect();
        let spent =
            |ledger: &Self, at: &OutPoint| ours.get(at).copied().or(ledger.output(at)).cloned();
        for (index, (txid, tx)) in (0..).zip(transactions(block)) {
            let place = Place {
                block: block.id.hash,
                height: block.id.height,
                time: block.body.header.time,
                index: Some(index),
            };
            self.observe(keys, (txid, tx), spent, Some(place), now);
            let rivals = tx
                .input
                .iter()
                .flat_map(|input| self.spenders(&input.previous_output));
            let rivals: Vec<Txid> = rivals.copied().filter(|rival| *rival != txid).collect();
            self.update_with_descendants(rivals, |known| {
                known
                    .conflict
                    .is_none()
                    .then(|| known.conflict = Some(place))
                    .is_some()
            });
        }
    }

    /// Applies `change` to unconfirmed `roots`, and to the children of each that it reports changed.
    pub(super) fn update_with_descendants(
        &mut self,
        mut roots: Vec<Txid>,
        change: impl Fn(&mut WalletTx) -> bool,
    ) {
        while let Some(txid) = roots.pop() {
            let mut outputs = 0;
            self.update(txid, |known| {
                if known.place.is_none() && change(known) {
                    outputs = known.tx.output.len() as u32;
                }
            });
            roots.extend((0..outputs).flat_map(|vout| self.spenders(&OutPoint { txid, vout })));
        }
    }

    /// Takes the blocks that are `stale` out of the history. None of them is below `height`.
    pub(super) fn forget_blocks(&mut self, height: Height, stale: impl Fn(&Place) -> bool) {
        let placed = self.by_height.range(height..).flat_map(|(_, txids)| txids);
        let is_affected = |txid: &Txid| {
            let known = &self.transactions[txid];
            known.place.or(known.conflict).as_ref().is_some_and(&stale)
        };
        for txid in Vec::from_iter(placed.copied().filter(is_affected)) {
            self.update(txid, |known| (known.place, known.conflict) = (None, None));
        }
    }

    /// Moves the coins forward by one block.
    pub(super) fn connect_coins(&mut self, keys: &Keys, block: &IndexedBlock) {
        for (txid, tx) in transactions(block) {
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
        for (txid, tx) in transactions(block) {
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

fn transactions(block: &IndexedBlock) -> impl Iterator<Item = (Txid, &Transaction)> {
    let txids = block.body.txids.iter().copied();
    txids.zip(block.body.block.transactions())
}
