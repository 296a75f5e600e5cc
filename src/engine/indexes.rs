//! The indexes that a node may keep besides its wallets. `docs/indexes.md` describes them.

use std::path::Path;

use parking_lot::MappedMutexGuard;

use super::Engine;
use crate::base::disk::{Durability, StoreError};
use crate::chain::Chain;
use crate::chain::indexes::{
    AnyFollower, BlockFilters, CoinStatsIndex, Follower, Index, Key, Lookup, SpenderIndex, TxIndex,
};
use crate::config::IndexConfig;
use crate::store::Layout;

/// The node gives each a thread. Without one, an index catches up when it is read.
#[derive(Default)]
pub struct Indexes {
    transactions: Option<Follower<TxIndex>>,
    spenders: Option<Follower<SpenderIndex>>,
    pub filters: Option<BlockFilters>,
    pub coin_stats: Option<CoinStatsIndex>,
}

impl Indexes {
    /// Deletes those indexes in the database that have lost rows or are not `wanted`. The filters
    /// and the coin statistics always stay, since those of pruned blocks cannot be made again.
    pub(super) fn check(chain: &Chain, wanted: IndexConfig) -> Result<(), StoreError> {
        TxIndex::check(chain, wanted.transactions)?;
        SpenderIndex::check(chain, wanted.spenders)
    }

    pub(super) fn open(
        chain: &Chain,
        wanted: IndexConfig,
        directory: &Path,
        durability: Durability,
    ) -> Result<Self, StoreError> {
        let folder = Layout::new(directory, None).indexes();
        let filters = || BlockFilters::open(chain, &folder, durability);
        let coin_stats = || CoinStatsIndex::open(chain, &folder, durability);
        Ok(Self {
            transactions: wanted.transactions.then(|| follow(chain)).transpose()?,
            spenders: wanted.spenders.then(|| follow(chain)).transpose()?,
            filters: wanted.filters.then(filters).transpose()?,
            coin_stats: wanted.coin_stats.then(coin_stats).transpose()?,
        })
    }

    /// Those that are kept, under Bitcoin Core's names and in its order.
    pub fn all(&self) -> impl Iterator<Item = (&'static str, &dyn AnyFollower)> {
        let filters = self.filters.as_ref().map(BlockFilters::follower);
        let coin_stats = self.coin_stats.as_ref().map(CoinStatsIndex::follower);
        let all: [(_, Option<&dyn AnyFollower>); 4] = [
            ("txindex", self.transactions.as_ref().map(|it| it as _)),
            ("coinstatsindex", coin_stats),
            ("txospenderindex", self.spenders.as_ref().map(|it| it as _)),
            ("basic block filter index", filters),
        ];
        (all.into_iter()).filter_map(|(name, index)| Some((name, index?)))
    }

    /// What an index has not reached, it takes in at the next start.
    pub fn stop(&self) {
        self.coin_stats.iter().for_each(CoinStatsIndex::interrupt);
        self.all().for_each(|(_, index)| index.stop());
    }

    /// Puts on the disk what must outlast the blocks that are about to be pruned.
    pub(super) fn sync(&self) -> Result<(), StoreError> {
        self.coin_stats.iter().try_for_each(CoinStatsIndex::sync)?;
        self.filters.iter().try_for_each(BlockFilters::sync)
    }
}

fn follow<K: Key>(chain: &Chain) -> Result<Follower<Lookup<K>>, StoreError> {
    Ok(Follower::new(chain, Lookup::open(chain)?))
}

impl Engine {
    /// The transaction index, once it has caught up. `None` without `-txindex`.
    pub fn txindex(&self) -> Result<Option<MappedMutexGuard<'_, TxIndex>>, StoreError> {
        self.current(self.indexes.transactions.as_ref())
    }

    /// The same for `-txospenderindex`.
    pub fn spender_index(&self) -> Result<Option<MappedMutexGuard<'_, SpenderIndex>>, StoreError> {
        self.current(self.indexes.spenders.as_ref())
    }

    /// The block filters, if peers may ask for them. Only then may the node claim BIP157's service.
    pub fn served_filters(&self) -> Option<&BlockFilters> {
        let filters = self.indexes.filters.as_ref();
        filters.filter(|it| self.settings.indexes.serves_filters && it.is_whole(&self.chain))
    }

    /// Waits until the events so far have been published, and the indexes have taken them in.
    pub fn sync_indexes(&self) -> Result<(), StoreError> {
        drop(self.mempool.lock());
        (self.indexes.all()).try_for_each(|(_, index)| match index.advance(&self.chain) {
            // It waits for a peer to mend a block, which may never happen.
            Err(StoreError::Unreadable(_)) => Ok(()),
            other => other,
        })
    }

    fn current<'a, I: Index>(
        &self,
        follower: Option<&'a Follower<I>>,
    ) -> Result<Option<MappedMutexGuard<'a, I>>, StoreError> {
        let current = |it: &'a Follower<I>| it.current(&self.chain)?.ok_or(StoreError::Stopped);
        follower.map(current).transpose()
    }
}
