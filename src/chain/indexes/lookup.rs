//! `-txindex` and `-txospenderindex`: which held block has a transaction, or the spend of an output.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::sync::Arc;

use bitcoin::{BlockHash, OutPoint, Transaction, Txid};
use tracing::info;

use super::{Index, IndexedBlock, Notice};
use crate::base::disk::StoreError;
use crate::chain::{Chain, CoinsView, FullBlock};
use crate::consensus::BlockId;
use crate::store::{LookupKey, LookupUpdate, Store};

pub type TxIndex = Lookup<Txid>;
pub type SpenderIndex = Lookup<OutPoint>;

/// What a transaction can be found by.
pub trait Key: LookupKey + Hash {
    /// What the log calls the index.
    const INDEX: &str;
    /// Whether a coinbase has such keys. Every other transaction has.
    const IN_COINBASE: bool;
    /// Whether the rows of a block stay when it leaves the chain. Both answers are Bitcoin Core's.
    const OUTLIVES_REORG: bool;

    fn of(tx: &Transaction, txid: Txid) -> Vec<Self>;
}

impl Key for Txid {
    const INDEX: &str = "transaction index";
    const IN_COINBASE: bool = true;
    const OUTLIVES_REORG: bool = true;

    fn of(_: &Transaction, txid: Txid) -> Vec<Self> {
        vec![txid]
    }
}

impl Key for OutPoint {
    const INDEX: &str = "spender index";
    const IN_COINBASE: bool = false;
    const OUTLIVES_REORG: bool = false;

    fn of(tx: &Transaction, _: Txid) -> Vec<Self> {
        let inputs = tx.input.iter().filter(|_| !tx.is_coinbase());
        inputs.map(|input| input.previous_output).collect()
    }
}

/// The keys of each transaction of a block.
fn keys<K: Key>(body: &FullBlock) -> impl Iterator<Item = Vec<K>> {
    let transactions = body.block.transactions().iter().zip(&body.txids);
    transactions.map(|(tx, txid)| K::of(tx, *txid))
}

/// An index of the transactions in the blocks held, by `K`.
pub struct Lookup<K> {
    store: Arc<Store>,
    tip: BlockId,
    unsaved: LookupUpdate,
    /// The rows that have gone since a block was last connected. As in Core, they are found until then.
    lingering: HashMap<K, BlockHash>,
}

impl<K: Key> Lookup<K> {
    /// The index as it is stored, or an empty one.
    pub fn open(chain: &Chain) -> Result<Self, StoreError> {
        let stored = chain.store.lookup_tip::<K>()?;
        let headers = &chain.read().headers;
        let tip = stored.and_then(|hash| headers.get(hash));
        Ok(Self {
            store: Arc::clone(&chain.store),
            tip: tip.unwrap_or(headers.genesis()).id(),
            unsaved: LookupUpdate::default(),
            lingering: HashMap::new(),
        })
    }

    /// Deletes the stored index if it has lost rows, or unless it `is_wanted`.
    pub fn check(chain: &Chain, is_wanted: bool) -> Result<(), StoreError> {
        let Some(tip) = chain.store.lookup_tip::<K>()? else {
            return Ok(());
        };
        // With its tip unknown, nothing says which rows are those of a stale branch.
        if is_wanted && chain.read().headers.get(tip).is_some() {
            let (found, expected) = Self::open(chain)?.count(chain)?;
            if found == expected {
                return Ok(());
            }
            chain.surroundings.warn(format!(
                "The {} is damaged: it has {found} of {expected} transactions. Building it again",
                K::INDEX
            ));
        }
        chain.store.delete_lookup::<K>()
    }

    /// The held block that the index names for `key`, and the transaction's place in it. Where rows
    /// outlive a reorg, that block may be off the active chain.
    pub fn find(
        &self,
        chain: &Chain,
        key: K,
    ) -> Result<Option<(Arc<FullBlock>, usize)>, StoreError> {
        let Some(hash) = self
            .store
            .look_up(key)?
            .or(self.lingering.get(&key).copied())
        else {
            return Ok(None);
        };
        Ok(chain.block(hash)?.and_then(|block| {
            let position = keys(&block).position(|keys| keys.contains(&key))?;
            Some((block, position))
        }))
    }

    /// How many transactions of the validated blocks up to its tip it has, and how many it should.
    fn count(&self, chain: &Chain) -> Result<(u64, u64), StoreError> {
        let index = chain.read();
        let covered = index.headers.ancestors(index.pinned(self.tip.hash));
        let covered = covered.map(|entry| entry.hash);
        let blocks: HashSet<_> = covered.take_while(|it| index.is_validated(*it)).collect();
        let counts = blocks.iter().filter_map(|it| index.transaction_count(*it));
        let with_keys = |count: u32| u64::from(count.saturating_sub((!K::IN_COINBASE).into()));
        let expected = counts.map(with_keys).sum();
        drop(index);
        let found = (self.store).count_lookup::<K>(|hash| blocks.contains(&hash))?;
        Ok((found, expected))
    }

    /// Deletes the rows, and goes back to before the validated blocks that lead to `block`.
    fn clear(&mut self, chain: &Chain, block: BlockId) -> Result<(), StoreError> {
        (self.unsaved, self.lingering) = Default::default();
        self.store.delete_lookup::<K>()?;
        let index = chain.read();
        let headers = &index.headers;
        let mut ancestors = headers.ancestors(index.pinned(block.hash));
        let before_held = ancestors.find(|entry| !index.is_validated(entry.hash));
        self.tip = before_held.unwrap_or(headers.genesis()).id();
        Ok(())
    }
}

impl<K: Key> Index for Lookup<K> {
    const NEEDS_SPENT_COINS: bool = false;

    fn tip(&self) -> BlockId {
        self.tip
    }

    fn connect(&mut self, block: &IndexedBlock, _: u64) -> Result<(), StoreError> {
        keys::<K>(&block.body).for_each(|keys| self.unsaved.add(&keys, block.id.hash));
        self.lingering = HashMap::new();
        self.tip = block.id;
        Ok(())
    }

    fn disconnect(&mut self, block: &IndexedBlock) -> Result<(), StoreError> {
        if !K::OUTLIVES_REORG {
            for key in keys::<K>(&block.body).flatten() {
                self.unsaved.remove(key);
                self.lingering.insert(key, block.id.hash);
            }
        }
        self.tip = block.parent();
        Ok(())
    }

    /// The rows go, since they may have come from the blocks of a false snapshot.
    fn restart(&mut self, chain: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError> {
        self.clear(chain, view.block)
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        (self.store).update_lookup::<K>(std::mem::take(&mut self.unsaved), self.tip.hash)
    }

    fn notice(&mut self, chain: &Chain, notice: &Notice) -> Result<(), StoreError> {
        match notice {
            Notice::Pruned => (self.store).retain_lookup::<K>(|hash| chain.read().has_body(hash)),
            // A live state that has overtaken a snapshot brings the blocks below that.
            Notice::StateReplaced => {
                let (found, expected) = self.count(chain)?;
                if found >= expected {
                    return Ok(());
                }
                info!("Building the {} again, with the earlier blocks", K::INDEX);
                self.clear(chain, self.tip)
            }
            Notice::Transaction { .. } => Ok(()),
        }
    }
}
