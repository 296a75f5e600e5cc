//! The rows of a state's backlog: how its coins differ from the last committed set.
//!
//! They are on the disk so that a long run of plain blocks takes no memory, and the block that ends
//! it reads only the rows that it commits to. The state's digest covers them as it does the coins.

use secureprune_accumulator::Prime;
use secureprune_bitcoin::coinbase::{Backlog, Side};

use super::records::{self, BacklogId, key};
use super::{CoinDigest, Frozen, Store, Update};
use crate::base::disk::StoreError;
use crate::consensus::Height;

impl Store {
    pub fn backlog_entry(&self, id: BacklogId, prime: Prime) -> Result<Option<Side>, StoreError> {
        let value = self.db.get_pinned(key::backlog(id, prime))?;
        Ok(value.map(|it| records::decode_side(&it)).transpose()?)
    }
}

impl Frozen<'_> {
    /// The set's backlog since the committing block at `since`.
    pub fn backlog(&self, since: Height) -> Result<Backlog, StoreError> {
        let (set, mut backlog) = (self.set, Backlog::default());
        self.each_row(key::backlog_of(BacklogId { set, since }), |key, value| {
            backlog.record(records::decode_side(value)?, [key::prime_of(key)?]);
            Ok(())
        })?;
        Ok(backlog)
    }
}

impl Update {
    /// Adds an entry to a backlog that lacks it, and to its state's `digest`.
    pub fn add_to_backlog(&mut self, id: BacklogId, entry: (Prime, Side), digest: &mut CoinDigest) {
        let (key, value) = (key::backlog(id, entry.0), records::encode_side(entry.1));
        digest.insert_row(&key, &value);
        self.batch.put(key, value);
    }

    /// The reverse of [`Self::add_to_backlog`].
    pub fn take_from_backlog(
        &mut self,
        id: BacklogId,
        entry: (Prime, Side),
        digest: &mut CoinDigest,
    ) {
        let key = key::backlog(id, entry.0);
        digest.remove_row(&key, &records::encode_side(entry.1));
        self.batch.delete(key);
    }
}
