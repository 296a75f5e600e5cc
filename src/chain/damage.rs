//! Reading blocks and undo data, and mending those that the disk has damaged.
//!
//! The database has the place and the checksum of each record, so a good copy is written back over
//! the bad one. That takes no commit, and a crash leaves the record no worse than it was.

use std::collections::{HashMap, HashSet};

use bitcoin::{BlockHash, OutPoint};
use secureprune_bitcoin::HintedCoin;
use tracing::info;

use super::{Chain, FullBlock};
use crate::base::disk::StoreError;
use crate::consensus::{BlockId, Height};
use crate::store::records::{self, Body, FileId, Location};

/// What the chain needs from the layers above it.
pub trait Surroundings: Send + Sync {
    /// Tells the operator of damage. The chain's locks may be held.
    fn warn(&self, text: String);

    /// Hears that a damaged block can be read again.
    fn block_mended(&self);

    /// Those of `wanted` that are in the snapshot of `block`, if a sound one is held.
    fn snapshot_coins(&self, block: BlockId, wanted: &HashSet<OutPoint>)
    -> Option<Vec<HintedCoin>>;
}

/// What has been found damaged in this run, and is not mended.
#[derive(Default)]
pub(super) struct Damage {
    blocks: HashSet<BlockHash>,
    /// The blocks whose spent coins are older than anything held.
    lost_undo: HashSet<BlockHash>,
}

impl Damage {
    pub fn forget(&mut self, hash: BlockHash) {
        self.blocks.remove(&hash);
        self.lost_undo.remove(&hash);
    }
}

type Locate = fn(&Body) -> Option<(FileId, Location)>;
const BLOCK: Locate = |body| Some((FileId::Blocks(body.segment), body.block));
const UNDO: Locate = |body| Some((FileId::Undo(body.segment), body.undo?));

impl Chain {
    /// The held blocks that cannot be read, lowest first. Receiving one mends it.
    pub fn damaged_blocks(&self) -> Vec<BlockId> {
        let hashes = self.damage.lock().blocks.clone();
        let index = self.read();
        let held = hashes.into_iter().filter(|hash| index.has_body(*hash));
        let mut blocks: Vec<BlockId> = held.map(|hash| index.pinned(hash).id()).collect();
        blocks.sort_by_key(|block| (block.height, block.hash));
        blocks
    }

    /// A held block as it travels between peers. Genesis has no such form.
    pub fn raw_block(&self, hash: BlockHash) -> Result<Option<Vec<u8>>, StoreError> {
        let cause = match self.read_record(hash, BLOCK) {
            Err(cause) if cause.is_damage() => cause,
            other => return other,
        };
        if self.damage.lock().blocks.insert(hash) {
            (self.surroundings).warn(format!("Block {hash} must be fetched again: {cause}"));
        }
        let cached = self.cache.lock().get(hash);
        match cached.map(|full| full.block.to_bytes()) {
            Some(bytes) if self.mend_block(hash, &bytes)? => Ok(Some(bytes)),
            _ => Err(StoreError::Unreadable(format!(
                "block {hash} waits for a peer to send it again: {cause}"
            ))),
        }
    }

    /// The coins that a validated block spent, in input order, without those that it made itself.
    /// None if they are not held, or are lost.
    pub fn spent_coins(&self, block: &FullBlock) -> Result<Option<Vec<HintedCoin>>, StoreError> {
        let bytes = match self.read_record(block.hash, UNDO) {
            Err(cause) if cause.is_damage() => self.mend_undo(block.hash, &cause)?,
            other => other?,
        };
        let coins = bytes.map(|bytes| records::decode_undo(&block.spent(), &bytes));
        Ok(coins.transpose()?)
    }

    /// Reads a held block from the disk, and with `with_undo` its undo data. What is damaged is
    /// mended or asked for. Returns whether all of it can be read now.
    pub fn check_block(&self, hash: BlockHash, with_undo: bool) -> Result<bool, StoreError> {
        let check = || {
            self.raw_block(hash)?;
            match with_undo.then(|| self.read_record(hash, UNDO)) {
                Some(Err(cause)) if cause.is_damage() => {
                    Ok(self.mend_undo(hash, &cause)?.is_some())
                }
                other => other.transpose().map(|_| true),
            }
        };
        match check() {
            Err(StoreError::Unreadable(_)) => Ok(false),
            other => other,
        }
    }

    /// Takes note of the blocks that lie past the ends of their files, given the files' `lengths`.
    pub(super) fn note_short_files(&self, lengths: &HashMap<FileId, u64>) {
        for (file, length) in lengths {
            let name = file.name();
            (self.surroundings).warn(match length {
                0 => format!("{name} is damaged: it is missing or empty"),
                _ => format!("{name} is damaged: it ends too soon, after {length} bytes"),
            });
        }
        let index = self.read();
        let is_cut = |block: &BlockId| {
            let record = index.body(block.hash).and_then(BLOCK);
            record.is_some_and(|(file, at)| lengths.get(&file).is_some_and(|end| *end < at.end()))
        };
        let cut = index.held().filter(is_cut).map(|block| block.hash);
        self.damage.lock().blocks.extend(cut);
    }

    /// Puts `bytes` in the place of a damaged block, if they are the ones that were stored.
    pub(super) fn mend_block(&self, hash: BlockHash, bytes: &[u8]) -> Result<bool, StoreError> {
        let is_damaged = self.damage.lock().blocks.contains(&hash);
        if !is_damaged || !self.write_back(hash, BLOCK, bytes)? {
            return Ok(false);
        }
        info!("Repaired block {hash}");
        self.damage.lock().forget(hash);
        self.subscribers.wake();
        self.surroundings.block_mended();
        Ok(true)
    }

    /// Works out a block's undo data again, from the blocks before it and the snapshot before those.
    /// All else that is damaged in the same file is mended too, since that takes no further pass.
    fn mend_undo(
        &self,
        hash: BlockHash,
        cause: &StoreError,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        if self.damage.lock().lost_undo.contains(&hash) {
            return Ok(None);
        }
        let (top, neighbours) = self.neighbours(hash);
        let mut spent: HashMap<BlockHash, Vec<OutPoint>> = HashMap::new();
        for other in neighbours {
            if self.read_record(other, UNDO).is_err() {
                let block = match self.block(other) {
                    Err(StoreError::Unreadable(_)) if other != hash => None,
                    other => other?,
                };
                spent.extend(block.map(|block| (other, block.spent())));
            }
        }
        let (coins, unreadable) =
            self.find_coins(top, spent.values().flatten().copied().collect())?;
        let (mut mended, mut lost) = (0, Vec::new());
        for (hash, outpoints) in spent {
            let undo = outpoints
                .iter()
                .map(|outpoint| coins.get(outpoint).cloned());
            match undo.collect::<Option<Vec<_>>>() {
                Some(undo) if self.write_back(hash, UNDO, &records::encode_undo(&undo))? => {
                    mended += 1;
                }
                _ => lost.push(hash),
            }
        }
        if mended > 0 {
            (self.surroundings).warn(format!(
                "Repaired the undo data of {mended} blocks: {cause}"
            ));
        }
        if !lost.contains(&hash) {
            return self.read_record(hash, UNDO);
        }
        if let Some(error) = unreadable {
            return Err(error);
        }
        let count = lost.len();
        self.damage.lock().lost_undo.extend(lost);
        self.surroundings.warn(format!(
            "The undo data of {count} blocks is lost, since they spent coins that are older than \
             the snapshots held: {cause}"
        ));
        Ok(None)
    }

    /// The blocks in the file of `hash` that are on one chain with it, and the last of them.
    fn neighbours(&self, hash: BlockHash) -> (BlockHash, Vec<BlockHash>) {
        let index = self.read();
        let entry = index.pinned(hash);
        let mut states = index.states().map(|(_, state)| state);
        let state = states.find(|state| index.depth(state, entry.id()).is_some());
        let segment = |hash| index.body(hash).map(|body| body.segment);
        let chain = (index.headers).ancestors(state.map_or(entry, |state| index.tip_of(state)));
        let held = chain.map(|it| it.hash).take_while(|it| index.has_body(*it));
        let mut blocks: Vec<_> = held.filter(|it| segment(*it) == segment(hash)).collect();
        if !blocks.contains(&hash) {
            blocks = vec![hash];
        }
        (blocks[0], blocks)
    }

    /// Looks for the coins `wanted` in the blocks from `top` down, until it comes to a snapshot or to
    /// the first block held. Returns those found, and the error of a block that could not be read.
    fn find_coins(
        &self,
        top: BlockHash,
        mut wanted: HashSet<OutPoint>,
    ) -> Result<(HashMap<OutPoint, HintedCoin>, Option<StoreError>), StoreError> {
        let (mut found, mut made, mut unreadable) = (Vec::new(), Vec::new(), None);
        let mut id = self.read().pinned(top).id();
        while !wanted.is_empty() && id.height > Height::GENESIS {
            for coin in (self.surroundings.snapshot_coins(id, &wanted)).unwrap_or_default() {
                wanted.remove(&coin.coin.outpoint);
                found.push(coin);
            }
            match self.block(id.hash) {
                Ok(Some(block)) => {
                    let created = block.changes(id.height).created.into_iter();
                    made.extend(created.filter(|coin| wanted.remove(&coin.outpoint)));
                }
                Ok(None) => break,
                Err(error @ StoreError::Unreadable(_)) => unreadable = Some(error),
                Err(fault) => return Err(fault),
            }
            let index = self.read();
            id = index
                .pinned(index.pinned(id.hash).header.prev_blockhash)
                .id();
        }
        found.extend(self.primes.hinted(made));
        let found = found.into_iter().map(|coin| (coin.coin.outpoint, coin));
        Ok((found.collect(), unreadable))
    }

    fn read_record(&self, hash: BlockHash, locate: Locate) -> Result<Option<Vec<u8>>, StoreError> {
        let find = || self.read().body(hash).and_then(locate);
        let Some((file, location)) = find() else {
            return Ok(None);
        };
        match self.store.read(file, location) {
            // It was pruned while we read.
            Err(_) if find() != Some((file, location)) => Ok(None),
            other => other.map(Some),
        }
    }

    /// False if `bytes` fail the record's checksum, or the block is gone.
    fn write_back(
        &self,
        hash: BlockHash,
        locate: Locate,
        bytes: &[u8],
    ) -> Result<bool, StoreError> {
        // The guard keeps the block from being pruned meanwhile.
        let index = self.read();
        match index.body(hash).and_then(locate) {
            Some((file, location)) => self.store.write_back(file, location, bytes),
            None => Ok(false),
        }
    }
}
