//! Reading coin sets, and loading a whole one beside the others.

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

use bitcoin::OutPoint;
use rocksdb::{IngestExternalFileOptions, Options, Snapshot, SstFileWriter};
use secureprune_bitcoin::HintedCoin;

use super::records::{self, SetId, key};
use super::{Store, Update, database};
use crate::base::disk::StoreError;

const LOADER_FILE: &str = "chainstate/loading.tmp";

impl Store {
    pub fn coin(&self, set: SetId, outpoint: OutPoint) -> Result<Option<HintedCoin>, StoreError> {
        decode(outpoint, self.db.get_pinned(key::coin(set, outpoint))?)
    }

    /// The set as it is now, whatever is committed later.
    pub fn freeze(&self, set: SetId) -> Frozen<'_> {
        Frozen {
            snapshot: self.db.snapshot(),
            set,
        }
    }

    /// Starts to fill `set`, which no state may be using. One loader runs at a time.
    pub fn load_set(&self, set: SetId) -> Result<SetLoader<'_>, StoreError> {
        static OPTIONS: LazyLock<Options> = LazyLock::new(database::options);
        let loader = SetLoader {
            store: self,
            set,
            path: self.directory.join(LOADER_FILE),
            writer: SstFileWriter::create(&OPTIONS),
            is_empty: true,
        };
        loader.writer.open(&loader.path)?;
        Ok(loader)
    }

    /// Removes the coins of an install that never finished.
    pub(super) fn clear_other_sets(&self, in_use: &[SetId]) -> Result<(), StoreError> {
        // It is only there after a crash.
        let _ = fs::remove_file(self.directory.join(LOADER_FILE));
        for set in SetId::ALL.into_iter().filter(|set| !in_use.contains(set)) {
            self.clear_unused_set(set)?;
        }
        self.reclaim(1)
    }

    /// Removes the coins of `set`, which no state may be using.
    pub fn clear_unused_set(&self, set: SetId) -> Result<(), StoreError> {
        if self.freeze(set).coins().next().is_none() {
            return Ok(());
        }
        let mut update = Update::default();
        update.clear_set(set);
        // No flat file is involved, so there is nothing to prepare.
        self.commit(super::Prepared(update))
    }
}

fn decode(
    outpoint: OutPoint,
    value: Option<impl AsRef<[u8]>>,
) -> Result<Option<HintedCoin>, StoreError> {
    let coin = value.map(|value| records::decode_coin(outpoint, value.as_ref()));
    Ok(coin.transpose()?)
}

/// A coin set at one moment.
pub struct Frozen<'a> {
    snapshot: Snapshot<'a>,
    set: SetId,
}

impl Frozen<'_> {
    pub fn coin(&self, outpoint: OutPoint) -> Result<Option<HintedCoin>, StoreError> {
        decode(outpoint, self.snapshot.get(key::coin(self.set, outpoint))?)
    }

    /// Every coin, by txid bytes and then by output index.
    pub fn coins(&self) -> impl Iterator<Item = Result<HintedCoin, StoreError>> {
        let options = database::scan(key::coins(self.set));
        let mut rows = self.snapshot.raw_iterator_opt(options);
        rows.seek_to_first();
        let mut ended = false;
        std::iter::from_fn(move || {
            let Some((key, value)) = rows.item() else {
                let error = rows.status().err().filter(|_| !ended);
                ended = true;
                return error.map(|error| Err(error.into()));
            };
            let coin = key::outpoint_of(key).and_then(|at| records::decode_coin(at, value));
            rows.next();
            Some(coin.map_err(Into::into))
        })
    }
}

/// Writes a coin set straight to a table file, past the log and the write buffer.
pub struct SetLoader<'a> {
    store: &'a Store,
    set: SetId,
    path: PathBuf,
    writer: SstFileWriter<'static>,
    is_empty: bool,
}

impl SetLoader<'_> {
    /// Adds a coin, which must come after those before it in the order of [`Frozen::coins`].
    pub fn push(&mut self, coin: &HintedCoin) -> Result<(), StoreError> {
        self.is_empty = false;
        let key = key::coin(self.set, coin.coin.outpoint);
        Ok(self.writer.put(key, records::encode_coin(coin))?)
    }

    /// Puts the coins in the database, durably. They count once a state names the set.
    pub fn finish(mut self) -> Result<SetId, StoreError> {
        self.store.clear_unused_set(self.set)?;
        if !self.is_empty {
            self.writer.finish()?;
            let mut options = IngestExternalFileOptions::default();
            options.set_move_files(true);
            self.store
                .db
                .ingest_external_file_opts(&options, vec![&self.path])?;
        }
        Ok(self.set)
    }
}

impl Drop for SetLoader<'_> {
    fn drop(&mut self) {
        // Already gone after `finish`; otherwise the next start removes it.
        let _ = fs::remove_file(&self.path);
    }
}
