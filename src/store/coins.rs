//! Reading coin sets, and loading a whole one beside the others.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::LazyLock;

use bitcoin::{BlockHash, OutPoint, Txid};
use rocksdb::{IngestExternalFileOptions, IteratorMode, Options, Snapshot, SstFileWriter};
use secureprune_bitcoin::HintedCoin;

use super::records::{self, SetId, key};
use super::{CoinDigest, Store, Update, database};
use crate::base::disk::StoreError;

const LOADER_FILE: &str = "loading.tmp";

impl Store {
    pub fn coin(&self, set: SetId, outpoint: OutPoint) -> Result<Option<HintedCoin>, StoreError> {
        decode(outpoint, self.db.get_pinned(key::coin(set, outpoint))?)
    }

    /// The first coin of a transaction that is left in `set`.
    pub fn first_coin(&self, set: SetId, txid: Txid) -> Result<Option<HintedCoin>, StoreError> {
        let key = |vout| key::coin(set, OutPoint { txid, vout }).to_vec();
        let options = database::scan(key(0)..key(u32::MAX));
        match self
            .db
            .iterator_opt(IteratorMode::Start, options)
            .next()
            .transpose()?
        {
            Some((key, value)) => decode(key::outpoint_of(&key)?, Some(value)),
            None => Ok(None),
        }
    }

    /// The digest that was committed for `set` at `tip`. The first release kept none.
    pub fn digest(&self, set: SetId, tip: BlockHash) -> Result<Option<CoinDigest>, StoreError> {
        let row = self.db.get_pinned(key::digest(set))?;
        let stored = row.map(|row| CoinDigest::decode(&row)).transpose()?;
        Ok(stored.and_then(|(of, digest)| (of == tip).then_some(digest)))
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
            loaded: LoadedSet {
                set,
                coins: 0,
                digest: CoinDigest::new(),
            },
            path: self.layout.chainstate().join(LOADER_FILE),
            writer: SstFileWriter::create(&OPTIONS),
        };
        loader.writer.open(&loader.path)?;
        Ok(loader)
    }

    /// Removes the coins of an install that never finished.
    pub(super) fn clear_other_sets(&self, in_use: &[SetId]) -> Result<(), StoreError> {
        // It is only there after a crash.
        let _ = fs::remove_file(self.layout.chainstate().join(LOADER_FILE));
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
    pub(super) set: SetId,
}

impl Frozen<'_> {
    pub fn coin(&self, outpoint: OutPoint) -> Result<Option<HintedCoin>, StoreError> {
        decode(outpoint, self.snapshot.get(key::coin(self.set, outpoint))?)
    }

    /// Adds every coin and the backlog to `digest`, and counts the coins.
    pub fn digest(&self, mut digest: CoinDigest) -> Result<(CoinDigest, u64), StoreError> {
        let mut add = |key: &[u8], value: &[u8]| {
            digest.insert_row(key, value);
            Ok(())
        };
        self.each_row(key::backlogs(self.set), &mut add)?;
        let coins = self.each_row(key::coins(self.set), &mut add)?;
        Ok((digest, coins))
    }

    /// Lends the rows of `keys` to `visit`, and counts them.
    pub(super) fn each_row(
        &self,
        keys: Range<Vec<u8>>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), StoreError>,
    ) -> Result<u64, StoreError> {
        let (mut rows, mut count) = (self.snapshot.raw_iterator_opt(database::scan(keys)), 0);
        rows.seek_to_first();
        while let Some((key, value)) = rows.item() {
            visit(key, value)?;
            count += 1;
            rows.next();
        }
        rows.status()?;
        Ok(count)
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

/// A whole coin set that no state names yet.
#[derive(Clone, Copy)]
pub struct LoadedSet {
    pub set: SetId,
    pub coins: u64,
    pub digest: CoinDigest,
}

/// Writes a coin set straight to a table file, past the log and the write buffer.
pub struct SetLoader<'a> {
    store: &'a Store,
    loaded: LoadedSet,
    path: PathBuf,
    writer: SstFileWriter<'static>,
}

impl SetLoader<'_> {
    /// Adds a coin, which must come after those before it in the order of [`Frozen::coins`].
    pub fn push(&mut self, coin: &HintedCoin) -> Result<(), StoreError> {
        let key = key::coin(self.loaded.set, coin.coin.outpoint);
        let value = records::encode_coin(coin);
        self.loaded.coins += 1;
        self.loaded.digest.insert_row(&key, &value);
        Ok(self.writer.put(key, value)?)
    }

    /// Puts the coins in the database, durably. They count once a state names the set.
    pub fn finish(mut self) -> Result<LoadedSet, StoreError> {
        self.store.clear_unused_set(self.loaded.set)?;
        if self.loaded.coins > 0 {
            self.writer.finish()?;
            let mut options = IngestExternalFileOptions::default();
            options.set_move_files(true);
            self.store
                .db
                .ingest_external_file_opts(&options, vec![&self.path])?;
        }
        Ok(self.loaded)
    }
}

impl Drop for SetLoader<'_> {
    fn drop(&mut self) {
        // Already gone after `finish`; otherwise the next start removes it.
        let _ = fs::remove_file(&self.path);
    }
}
