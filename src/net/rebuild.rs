//! Making a block out of a compact block (BIP152, version 2) and the transactions at hand.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bitcoin::bip152::{HeaderAndShortIds, ShortId};
use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use bitcoin::{BlockHash, Transaction, VarInt, Wtxid};

use crate::consensus::{Form, MAX_BLOCK_WEIGHT, witness};

/// What no honest peer sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CompactError {
    #[error("it sent a compact block with no transactions")]
    Empty,
    #[error("it sent a compact block with a transaction past its end")]
    Prefilled,
    #[error("it sent another number of a block's transactions than was asked for")]
    Count,
    #[error(
        "it sent a block's transactions after the previous compact block reconstruction attempt failed"
    )]
    Repeated,
    #[error("it sent getblocktxn with out-of-bounds tx indices, past the end of the block")]
    Index,
}

pub struct PartialBlock {
    header: Header,
    keys: (u64, u64),
    transactions: Vec<Option<Arc<Transaction>>>,
    /// The place of each short id. `None` if two are the same.
    places: Option<HashMap<ShortId, usize>>,
}

pub enum Rebuilt {
    /// The block's bytes, with the transactions that its header commits to.
    Whole(Vec<u8>),
    Lacking(Box<PartialBlock>),
    /// The block must be fetched whole. Short ids can collide by chance, so nobody is to blame.
    Failed,
}

impl PartialBlock {
    pub fn new(compact: HeaderAndShortIds) -> Result<Self, CompactError> {
        let count = compact.short_ids.len() + compact.prefilled_txs.len();
        if count == 0 {
            return Err(CompactError::Empty);
        }
        let (mut transactions, mut next) = (vec![None; count], 0);
        for prefilled in compact.prefilled_txs {
            let place = next + usize::from(prefilled.idx);
            let slot = transactions.get_mut(place).ok_or(CompactError::Prefilled)?;
            (*slot, next) = (Some(Arc::new(prefilled.tx)), place + 1);
        }
        let open = (0..count).filter(|place| transactions[*place].is_none());
        let places: HashMap<_, _> = compact.short_ids.iter().copied().zip(open).collect();
        Ok(Self {
            header: compact.header,
            keys: ShortId::calculate_siphash_keys(&compact.header, compact.nonce),
            places: (places.len() == compact.short_ids.len()).then_some(places),
            transactions,
        })
    }

    pub fn hash(&self) -> BlockHash {
        self.header.block_hash()
    }

    /// The places of the transactions that it lacks, ascending.
    pub fn missing(&self) -> impl Iterator<Item = u64> {
        let places = (0..).zip(&self.transactions);
        places.filter_map(|(place, slot)| slot.is_none().then_some(place))
    }

    /// Takes those of `candidates` that its short ids name. A place that two fit stays open.
    pub fn pick<'a>(&mut self, candidates: impl Iterator<Item = (Wtxid, &'a Arc<Transaction>)>) {
        let Some(places) = &self.places else {
            return;
        };
        let mut picked = HashSet::new();
        let mut taken = vec![false; self.transactions.len()];
        for (wtxid, transaction) in candidates {
            if let Some(&place) = places.get(&ShortId::with_siphash_keys(&wtxid, self.keys))
                && picked.insert(wtxid)
            {
                let is_first = !std::mem::replace(&mut taken[place], true);
                self.transactions[place] = is_first.then(|| Arc::clone(transaction));
            }
        }
    }

    /// Takes the peer's answer to a request for [those missing](Self::missing).
    pub fn supply(&mut self, transactions: Vec<Transaction>) -> Result<(), CompactError> {
        if transactions.len() != self.missing().count() {
            return Err(CompactError::Count);
        }
        let open = self.transactions.iter_mut().filter(|slot| slot.is_none());
        for (slot, transaction) in open.zip(transactions) {
            *slot = Some(Arc::new(transaction));
        }
        Ok(())
    }

    pub fn finish(self: Box<Self>, form: Form) -> Rebuilt {
        let held = || self.transactions.iter().flatten();
        // A few short ids can name far more of the mempool than a block has room for.
        let size: usize = held().map(|it| it.total_size()).sum();
        if self.places.is_none() || size as u64 > MAX_BLOCK_WEIGHT {
            return Rebuilt::Failed;
        }
        if self.missing().next().is_some() {
            return Rebuilt::Lacking(self);
        }
        let mut bytes = serialize(&self.header);
        bytes.extend(serialize(&VarInt::from(self.transactions.len())));
        held().for_each(|transaction| bytes.extend(serialize(&**transaction)));
        match form.decode_block(&bytes) {
            Ok(block) if witness::is_whole(&block) => Rebuilt::Whole(bytes),
            _ => Rebuilt::Failed,
        }
    }
}
