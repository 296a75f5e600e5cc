//! What a wallet can spend, once its unconfirmed transactions are set against the mempool.

use std::collections::{BTreeMap, HashMap};

use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Script, TxOut, Txid};
use secureprune_bitcoin::Coin;

use super::State;
use super::ledger::{Ledger, WalletTx};
use crate::base::disk::StoreError;
use crate::chain::Chain;
use crate::consensus::{COINBASE_MATURITY, Height, transaction};
use crate::mempool::{Mempool, UNCONFIRMED_HEIGHT};

/// The status of an unconfirmed transaction.
#[derive(Debug, Default)]
pub struct PendingStatus {
    pub in_mempool: bool,
    /// It is in the mempool, and it and its unconfirmed ancestors spend only the wallet's coins.
    pub trusted: bool,
    /// An ancestor in the mempool signals that it may be replaced (BIP125).
    pub inherits_replacement: bool,
    /// It could still be confirmed, so its inputs are not offered again.
    pub alive: bool,
    /// It descends from the reward of a stale block.
    pub is_orphaned: bool,
    /// The transactions in the mempool that keep it, or an ancestor, out.
    pub mempool_conflicts: Vec<Txid>,
}

/// The status of every unconfirmed transaction at one moment.
#[derive(Default)]
pub(super) struct Pending {
    statuses: BTreeMap<Txid, PendingStatus>,
    /// The coins that they spend, and whether the spender is in the mempool.
    spent: HashMap<OutPoint, bool>,
}

impl Pending {
    pub fn of(state: &State, mempool: &Mempool, chain: &Chain) -> Result<Self, StoreError> {
        let (ledger, tip) = (&state.ledger, state.tip.height);
        let mut pending = Self::default();
        for (txid, known) in ledger.unconfirmed() {
            let parent = |input: &OutPoint| pending.statuses.get(&input.txid);
            let mut status = PendingStatus {
                in_mempool: mempool.contains(&txid),
                ..PendingStatus::default()
            };
            if status.in_mempool {
                status.alive = true;
                // Only a transaction that does not signal itself is worth the search.
                status.inherits_replacement = !known.tx.is_explicitly_rbf()
                    && mempool
                        .ancestors(txid)
                        .iter()
                        .any(|entry| entry.tx.is_explicitly_rbf());
                status.trusted = state.settings.spend_unconfirmed
                    && known.is_all_ours()
                    && known
                        .inputs()
                        .all(|input| parent(&input).is_none_or(|p| p.trusted));
            } else {
                let conflicts = &mut status.mempool_conflicts;
                conflicts.extend(known.inputs().filter_map(|input| mempool.spender(&input)));
                let parents = || known.inputs().filter_map(|input| parent(&input));
                conflicts.extend(parents().flat_map(|parent| &parent.mempool_conflicts));
                // A transaction of version 3 may have one unconfirmed child.
                if known.tx.version == Version(3) {
                    let families = known.inputs().filter_map(|i| mempool.relatives(&i.txid));
                    conflicts.extend(families.flat_map(|family| family.children));
                }
                conflicts.sort_unstable();
                conflicts.dedup();
                let mut sources = known.inputs().filter_map(|input| ledger.get(&input.txid));
                status.is_orphaned = parents().any(|parent| parent.is_orphaned)
                    || sources.any(|source| source.is_stale_reward(tip));
                status.alive = conflicts.is_empty()
                    && known.conflict.is_none()
                    && !known.abandoned
                    && pending.is_valid(known, ledger, mempool, chain)?;
            }
            if status.alive {
                (pending.spent).extend(known.inputs().map(|input| (input, status.in_mempool)));
            }
            pending.statuses.insert(txid, status);
        }
        Ok(pending)
    }

    /// Whether all that `known` spends is there, and it may spend that. Having been in the mempool
    /// does not show this: the coins there may have been those of a false snapshot.
    fn is_valid(
        &self,
        known: &WalletTx,
        ledger: &Ledger,
        mempool: &Mempool,
        chain: &Chain,
    ) -> Result<bool, StoreError> {
        let mut spent = Vec::new();
        for outpoint in known.inputs() {
            let coin = match (self.statuses.get(&outpoint.txid), mempool.coin(&outpoint)) {
                (_, Some(coin)) => Some(coin),
                (None, None) => chain.coin(outpoint)?,
                (Some(parent), None) => {
                    let output = ledger.output(&outpoint).filter(|_| parent.alive);
                    output.map(|output| Coin {
                        outpoint,
                        height: UNCONFIRMED_HEIGHT,
                        is_coinbase: false,
                        output: output.clone(),
                    })
                }
            };
            let Some(coin) = coin else {
                return Ok(false);
            };
            spent.push(coin);
        }
        // Any coinbase will be mature at some height.
        Ok(
            transaction::check_inputs(&known.tx, &spent, Height::MAX).is_ok()
                && chain
                    .scripts()
                    .verify(&known.tx, &spent, chain.next_script_flags())
                    .is_ok(),
        )
    }
}

/// An output of the wallet's that nothing spends.
#[derive(Debug, Clone, Copy)]
pub struct Unspent<'a> {
    pub outpoint: OutPoint,
    pub output: &'a TxOut,
    pub confirmations: u32,
    /// It is confirmed, or its transaction is trusted.
    pub trusted: bool,
    /// It is trusted, and no fee bump of the wallet's competes with its transaction.
    pub safe: bool,
    pub immature: bool,
    /// The wallet avoids reuse, and has spent from this script before.
    pub reused: bool,
}

/// The parts of `getbalances`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Balances {
    pub trusted: Amount,
    pub untrusted_pending: Amount,
    pub immature: Amount,
    /// What `avoid_reuse` keeps out of the other parts.
    pub reused: Amount,
    /// What payments outside the mempool keep out of them.
    pub reserved: Amount,
}

impl State {
    /// `None` for a confirmed transaction, or the coinbase of a stale block.
    pub fn pending_status(&self, txid: &Txid) -> Option<&PendingStatus> {
        self.pending.statuses.get(txid)
    }

    /// Negative for a transaction that conflicts with a block: by that block's confirmations.
    pub fn confirmations(&self, known: &WalletTx) -> i64 {
        match (known.place, known.conflict) {
            (Some(place), _) => self.depth(place.height).into(),
            (None, Some(conflict)) => -i64::from(self.depth(conflict.height)),
            (None, None) => 0,
        }
    }

    /// As in Core, a stale reward and all that descends from it count as abandoned.
    pub fn is_abandoned(&self, txid: &Txid, known: &WalletTx) -> bool {
        known.abandoned
            || known.is_stale_reward(self.tip.height)
            || self.pending_status(txid).is_some_and(|s| s.is_orphaned)
    }

    /// Whether a transaction of the wallet's that is confirmed, or still could be, spends `coin`.
    pub fn is_spent(&self, coin: &OutPoint) -> bool {
        let mut spenders = self
            .ledger
            .spenders(coin)
            .iter()
            .filter_map(|txid| self.ledger.get(txid));
        self.pending.spent.contains_key(coin) || spenders.any(|known| known.place.is_some())
    }

    /// Whether the wallet avoids reuse, and has spent from `script` before.
    pub fn is_reused(&self, script: &Script) -> bool {
        self.keys.avoids_reuse() && self.ledger.has_spent_from(script)
    }

    /// The confirmations of the block at `height`.
    pub fn depth(&self, height: Height) -> u32 {
        (self.tip.height + 1) - height
    }

    /// Every unspent output, locked and immature ones included.
    pub fn unspent(&self) -> impl Iterator<Item = Unspent<'_>> {
        (self.outputs()).filter(|coin| !self.pending.spent.contains_key(&coin.outpoint))
    }

    /// The confirmed coins and the outputs in the mempool, whatever unconfirmed transactions spend.
    fn outputs(&self) -> impl Iterator<Item = Unspent<'_>> {
        let confirmed = self.ledger.coins().values().map(|coin| Unspent {
            outpoint: coin.outpoint,
            output: &coin.output,
            confirmations: self.depth(Height::of(coin)),
            trusted: true,
            safe: true,
            immature: coin.is_coinbase && is_immature(self.depth(Height::of(coin)).into()),
            reused: self.is_reused(&coin.output.script_pubkey),
        });
        let in_mempool = self
            .pending
            .statuses
            .iter()
            .filter(|(_, status)| status.in_mempool);
        let unconfirmed = in_mempool.flat_map(move |(txid, status)| {
            let known = self.ledger.get(txid);
            let outputs = known.map_or(&[][..], |known| &known.tx.output);
            let is_bumped = known.is_some_and(|k| k.replaces.or(k.replaced_by).is_some());
            let ours = (0..)
                .zip(outputs)
                .filter(|(_, output)| self.keys.owns(&output.script_pubkey));
            ours.map(move |(vout, output)| Unspent {
                outpoint: OutPoint::new(*txid, vout),
                output,
                confirmations: 0,
                trusted: status.trusted,
                safe: status.trusted && !is_bumped,
                immature: false,
                reused: self.is_reused(&output.script_pubkey),
            })
        });
        confirmed.chain(unconfirmed)
    }

    /// The unspent outputs that are mature and not locked.
    pub fn available(&self) -> impl Iterator<Item = Unspent<'_>> {
        self.unspent()
            .filter(|coin| !coin.immature && !self.locks.contains_key(&coin.outpoint))
    }

    /// Only coins with `min_confirmations` count as trusted.
    pub fn balances(&self, min_confirmations: u32, avoid_reuse: bool) -> Balances {
        let mut balances = Balances::default();
        for coin in self.outputs() {
            let part = match (coin, self.pending.spent.get(&coin.outpoint)) {
                (_, Some(true)) => continue,
                (_, Some(false)) => &mut balances.reserved,
                _ if coin.trusted && !coin.immature && coin.confirmations < min_confirmations => {
                    continue;
                }
                (Unspent { reused: true, .. }, _) if avoid_reuse => &mut balances.reused,
                (Unspent { immature: true, .. }, _) => &mut balances.immature,
                (Unspent { trusted: false, .. }, _) => &mut balances.untrusted_pending,
                _ => &mut balances.trusted,
            };
            *part += coin.output.value;
        }
        balances
    }
}

/// Whether a coinbase is too young. As in Core, the wallet waits one block longer than it must.
pub fn is_immature(confirmations: i64) -> bool {
    confirmations <= i64::from(COINBASE_MATURITY)
}
