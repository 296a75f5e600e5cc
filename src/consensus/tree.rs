//! The tree of proof-of-work headers. It lives in memory and does no I/O.

use std::collections::HashMap;
use std::sync::Arc;

use bitcoin::block::Header;
use bitcoin::{BlockHash, Work};

use super::{HeaderError, Height, Params, header};

/// A block's place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize)]
pub struct BlockId {
    pub hash: BlockHash,
    pub height: Height,
}

/// A header that has passed the header rules.
#[derive(Debug, Clone)]
pub struct Entry {
    pub hash: BlockHash,
    pub header: Header,
    pub height: Height,
    /// The work of the whole chain up to here.
    pub work: Work,
    /// This block or an ancestor is invalid.
    pub failed: bool,
    /// This block itself was found, or declared, invalid.
    marked: bool,
    /// It is stored, so it is never forgotten.
    pinned: bool,
    parent: u32,
    /// A far ancestor, which makes a search by height logarithmic.
    skip: u32,
}

impl Entry {
    pub fn id(&self) -> BlockId {
        BlockId {
            hash: self.hash,
            height: self.height,
        }
    }
}

/// Why a header is not in the tree.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum HeaderRefusal {
    #[error("its parent {0} is not known")]
    UnknownParent(BlockHash),
    #[error("its time stamp is over two hours ahead")]
    TooEarly,
    #[error("it is marked invalid")]
    Failed,
    #[error("it descends from an invalid block")]
    FailedParent,
    #[error(transparent)]
    Invalid(#[from] HeaderError),
}

/// Every known header, from genesis on.
pub struct HeaderTree {
    params: Arc<Params>,
    /// A parent always comes before its children.
    entries: Vec<Entry>,
    positions: HashMap<BlockHash, u32>,
    best: u32,
}

impl HeaderTree {
    pub fn new(params: Arc<Params>) -> Self {
        let header = params.genesis.header;
        let genesis = Entry {
            hash: header.block_hash(),
            header,
            height: Height::GENESIS,
            work: header.work(),
            failed: false,
            marked: false,
            pinned: true,
            parent: 0,
            skip: 0,
        };
        Self {
            positions: HashMap::from([(genesis.hash, 0)]),
            entries: vec![genesis],
            best: 0,
            params,
        }
    }

    pub fn genesis(&self) -> &Entry {
        self.at(0)
    }

    /// The header with the most work that is not known to be invalid; of equals, the first seen.
    pub fn best(&self) -> &Entry {
        self.at(self.best)
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, hash: BlockHash) -> Option<&Entry> {
        self.positions.get(&hash).map(|position| self.at(*position))
    }

    /// `entry`, its parent, and so on to genesis.
    pub fn ancestors<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = &'a Entry> {
        std::iter::successors(Some(entry), |e| {
            (e.height > Height::GENESIS).then(|| self.at(e.parent))
        })
    }

    /// The block at `height` on the chain that ends in `entry`.
    pub fn ancestor<'a>(&'a self, mut entry: &'a Entry, height: Height) -> Option<&'a Entry> {
        while entry.height > height {
            let far = self.at(entry.skip);
            entry = if far.height >= height {
                far
            } else {
                self.at(entry.parent)
            };
        }
        (entry.height == height).then_some(entry)
    }

    /// Whether `block` is `tip` or one of its ancestors.
    pub fn contains(&self, tip: &Entry, block: BlockId) -> bool {
        self.ancestor(tip, block.height)
            .is_some_and(|entry| entry.hash == block.hash)
    }

    /// The last block that both chains share.
    pub fn fork<'a>(&'a self, a: &'a Entry, b: &'a Entry) -> &'a Entry {
        let mut a = self.ancestor(a, b.height).unwrap_or(a);
        let mut b = self.ancestor(b, a.height).unwrap_or(b);
        while a.hash != b.hash {
            // At equal heights the skips have equal heights too.
            let next = if a.skip == b.skip {
                (a.parent, b.parent)
            } else {
                (a.skip, b.skip)
            };
            (a, b) = (self.at(next.0), self.at(next.1));
        }
        a
    }

    /// The blocks above `height` on the chain that ends in `tip`, oldest first.
    pub fn path(&self, height: Height, tip: &Entry) -> Vec<BlockId> {
        let above = self
            .ancestors(tip)
            .take_while(|entry| entry.height > height);
        let mut path: Vec<BlockId> = above.map(Entry::id).collect();
        path.reverse();
        path
    }

    /// The median time stamp of `entry` and the ten blocks before it.
    pub fn median_time(&self, entry: &Entry) -> u32 {
        header::median_time(self.ancestors(entry).map(|entry| entry.header.time))
    }

    /// The median time at `height` on the chain that ends in `tip`, or at `tip` if that is lower.
    pub fn median_time_at(&self, tip: &Entry, height: Height) -> u32 {
        self.median_time(self.ancestor(tip, height).unwrap_or(tip))
    }

    /// What is asked of a child of `parent` with the time stamp `time`.
    pub fn context(&self, parent: &Entry, time: u32) -> header::Context {
        let height = parent.height + 1;
        let mut older = self.ancestors(parent).skip(1).map(|entry| &entry.header);
        header::Context {
            height,
            target: (self.params.next_target)(height, time, &parent.header, &mut older),
            median_time: self.median_time(parent),
        }
    }

    /// The work of `header` alone (Core's `GetBlockProof`). That takes a 256-bit division, unless it
    /// has its parent's target.
    fn own_work(&self, parent: &Entry, header: &Header) -> Work {
        match self.ancestors(parent).nth(1) {
            Some(before) if header.bits == parent.header.bits => parent.work - before.work,
            _ => header.work(),
        }
    }

    /// Hashes from `entry` back to genesis, ever further apart, for `getheaders`.
    pub fn locator(&self, entry: &Entry) -> Vec<BlockHash> {
        let mut hashes = vec![entry.hash];
        let (mut entry, mut step) = (entry, 1u32);
        while entry.height > Height::GENESIS {
            let next = self.ancestor(entry, entry.height - step);
            entry = next.unwrap_or(self.genesis());
            hashes.push(entry.hash);
            if hashes.len() > 10 {
                step = step.saturating_mul(2);
            }
        }
        hashes
    }

    /// The headers that have no child. This is a pass over the whole tree.
    pub fn tips(&self) -> Vec<&Entry> {
        let mut is_tip = vec![true; self.entries.len()];
        for entry in &self.entries[1..] {
            is_tip[entry.parent as usize] = false;
        }
        let entries = self.entries.iter().zip(is_tip);
        entries
            .filter_map(|(entry, is_tip)| is_tip.then_some(entry))
            .collect()
    }

    /// Checks a header, the clock reading `now`, and adds it if it is new.
    pub fn insert(&mut self, header: Header, now: u64) -> Result<&Entry, HeaderRefusal> {
        let hash = header.block_hash();
        if let Some(&position) = self.positions.get(&hash) {
            let entry = self.at(position);
            return if entry.failed {
                Err(HeaderRefusal::Failed)
            } else {
                Ok(entry)
            };
        }
        let parent_position = *(self.positions.get(&header.prev_blockhash))
            .ok_or(HeaderRefusal::UnknownParent(header.prev_blockhash))?;
        let parent = self.at(parent_position);
        if parent.failed {
            return Err(HeaderRefusal::FailedParent);
        }
        header::check_work(&self.params, &header, hash)?;
        header::check(&self.params, &header, &self.context(parent, header.time))?;
        if header::is_too_early(&header, now) {
            return Err(HeaderRefusal::TooEarly);
        }

        // Skew-binary jumps: two equal jumps in a row merge into one.
        let far = self.at(parent.skip);
        let merge = parent.height - far.height == far.height - self.at(far.skip).height;
        let work = parent.work + self.own_work(parent, &header);
        let entry = Entry {
            hash,
            header,
            height: parent.height + 1,
            work,
            failed: false,
            marked: false,
            pinned: false,
            parent: parent_position,
            skip: if merge { far.skip } else { parent_position },
        };
        let position = self.entries.len() as u32;
        if work > self.best().work {
            self.best = position;
        }
        self.positions.insert(hash, position);
        self.entries.push(entry);
        Ok(self.at(position))
    }

    /// Marks `blocks` invalid, with their descendants.
    pub fn mark(&mut self, blocks: &[BlockHash]) {
        for position in blocks.iter().filter_map(|hash| self.positions.get(hash)) {
            self.entries[*position as usize].marked = true;
        }
        self.refresh();
    }

    /// Takes the mark off a block, its ancestors and its descendants, and returns those that had one.
    pub fn unmark(&mut self, block: BlockId) -> Vec<BlockHash> {
        let Some(entry) = self.get(block.hash) else {
            return Vec::new();
        };
        let related = |e: &&Entry| self.contains(entry, e.id()) || self.contains(e, block);
        let marked = self.entries.iter().filter(|entry| entry.marked);
        let cleared: Vec<BlockHash> = marked.filter(related).map(|entry| entry.hash).collect();
        for hash in &cleared {
            self.entries[self.positions[hash] as usize].marked = false;
        }
        self.refresh();
        cleared
    }

    /// Keeps a header and its ancestors for good. Returns those not kept before, oldest first.
    pub fn pin(&mut self, hash: BlockHash) -> Vec<Header> {
        let mut position = self.positions.get(&hash).copied().unwrap_or(0);
        let mut headers = Vec::new();
        while !self.at(position).pinned {
            let entry = &mut self.entries[position as usize];
            entry.pinned = true;
            headers.push(entry.header);
            position = entry.parent;
        }
        headers.reverse();
        headers
    }

    /// Drops every header that is not pinned and leads to none of `keep`.
    pub fn forget(&mut self, keep: &[BlockHash]) {
        let mut kept: Vec<bool> = self.entries.iter().map(|entry| entry.pinned).collect();
        for mut position in keep
            .iter()
            .filter_map(|hash| self.positions.get(hash).copied())
        {
            while !std::mem::replace(&mut kept[position as usize], true) {
                position = self.at(position).parent;
            }
        }
        if !kept.contains(&false) {
            return;
        }
        let mut moved = Vec::with_capacity(kept.len());
        let mut next = 0;
        self.entries.retain_mut(|entry| {
            let is_kept = kept[moved.len()];
            moved.push(next);
            next += u32::from(is_kept);
            (entry.parent, entry.skip) = (moved[entry.parent as usize], moved[entry.skip as usize]);
            is_kept
        });
        self.entries.shrink_to_fit();
        self.positions = self
            .entries
            .iter()
            .map(|entry| entry.hash)
            .zip(0..)
            .collect();
        self.refresh();
    }

    /// Works out again which entries have failed, and which is best.
    fn refresh(&mut self) {
        self.best = 0;
        for position in 1..self.entries.len() {
            let entry = &self.entries[position];
            let failed = entry.marked || self.at(entry.parent).failed;
            if !failed && entry.work > self.best().work {
                self.best = position as u32;
            }
            self.entries[position].failed = failed;
        }
    }

    fn at(&self, position: u32) -> &Entry {
        &self.entries[position as usize]
    }
}
