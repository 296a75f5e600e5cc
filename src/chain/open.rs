//! Opening the chain: checking what the store holds, and taking in the blocks that it lost track of.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use parking_lot::{Mutex, RwLock};
use tracing::info;

use super::{BlockIndex, Chain, Intact, Slot, State, Surroundings, headers, indexes};
use crate::base::Clock;
use crate::base::disk::{Durability, StoreError};
use crate::base::lock_order::{Rank, RankedMutex};
use crate::consensus::{HeaderTree, Height, Params};
use crate::store::records::{FileId, StateRecord};
use crate::store::{CoinDigest, Contents, Layout, Salvage, Store, Stray, Update};

pub struct Options {
    pub layout: Layout,
    pub params: Params,
    /// The snapshot interval.
    pub interval: u32,
    pub durability: Durability,
    pub clock: Arc<Clock>,
    pub surroundings: Box<dyn Surroundings>,
}

impl Chain {
    /// Opens the chain, and checks its coins against their digests. Returns it with the states that
    /// have none yet, which the caller must check against their accumulators.
    ///
    /// An error that [`StoreError::is_damage`] is mended by opening it with a `salvage`. That deletes
    /// the database, and gives a chain at genesis which holds every whole block in the files.
    pub fn open(
        options: Options,
        salvage: Option<&Salvage>,
    ) -> Result<(Self, Vec<Slot>), StoreError> {
        let params = Arc::new(options.params);
        let open = match salvage {
            Some(_) => Store::open_anew,
            None => Store::open,
        };
        let (store, mut contents) = open(options.layout, params.form, options.durability)?;
        let warn = |text| options.surroundings.warn(text);
        let (mut headers, list) = load_headers(&params, &store, &contents, salvage, warn);
        let needed = needed_headers(&contents);
        if let Some(hash) = needed.iter().find(|hash| headers.get(**hash).is_none()) {
            let why = format!("it lacks the header of block {hash}");
            return Err(StoreError::damaged("headers.dat", why));
        }
        let is_orphan = |stray: &&Stray| headers.get(stray.header.block_hash()).is_none();
        let orphans = contents.strays.iter().filter(is_orphan);
        let orphaned: BTreeSet<u32> = orphans.map(|stray| stray.segment).collect();
        if salvage.is_some() && !orphaned.is_empty() {
            let folder = store.set_aside(orphaned.into_iter())?;
            warn(format!(
                "Some blocks no longer lead back to genesis. They have been set aside in {}, which \
                 can be deleted once peers have restored the chain",
                folder.display()
            ));
        }
        headers.mark(&contents.failed);

        let mut unchecked = Vec::new();
        let mut load = |slot, record| {
            let (state, is_checked) = load_state(&store, record, headers.genesis().hash)?;
            unchecked.extend((!is_checked).then_some(slot));
            Ok::<_, StoreError>(state)
        };
        let states = contents.states.take();
        let (live, staged) = states.map_or((StateRecord::GENESIS, None), |it| (it.live, it.staged));
        let live = load(Slot::Live, live)?;
        let staged = staged.map(|it| load(Slot::Staged, it)).transpose()?;
        let index = BlockIndex::new(
            params.form,
            headers,
            live,
            staged,
            contents.bodies,
            contents.skipped,
        );
        index
            .states()
            .try_for_each(|(_, it)| check_held(&index, it))?;

        store.settle_headers(&list, list == contents.headers)?;
        let chain = Self {
            store: Arc::new(store),
            subscribers: indexes::Subscribers::new(options.clock),
            index: RwLock::new(index),
            params,
            unsaved: RankedMutex::new(Rank::Writer, Default::default()),
            cache: Mutex::default(),
            scripts: Default::default(),
            primes: Default::default(),
            segment_length: options.interval.max(1),
            damage: Mutex::default(),
            surroundings: options.surroundings,
        };
        chain.adopt(contents.strays, salvage)?;
        Ok((chain, unchecked))
    }

    /// Holds the strays that are of use, cuts the rest from the files, and commits.
    fn adopt(&self, mut strays: Vec<Stray>, salvage: Option<&Salvage>) -> Result<(), StoreError> {
        // If a block was stored twice, its first copy had spoiled proofs.
        let mut seen = HashSet::new();
        strays.reverse();
        strays.retain(|stray| seen.insert(stray.header.block_hash()));
        strays.reverse();
        // Of chains with equal work, the one whose blocks came first is chosen.
        let old = salvage.and_then(|salvage| Some(&salvage.states.as_ref()?.live));
        let old_tip = old.and_then(StateRecord::tip_hash);
        {
            let headers = &self.read().headers;
            let old_tip = old_tip.and_then(|hash| headers.get(hash));
            strays.sort_by_cached_key(|stray| {
                let both = old_tip.zip(headers.get(stray.header.block_hash()));
                !both.is_some_and(|(tip, entry)| headers.contains(tip, entry.id()))
            });
        }

        let (mut writer, mut adopted) = (self.writer(), 0);
        for stray in strays {
            let bytes = (self.store).read(FileId::Blocks(stray.segment), stray.location)?;
            if let Ok(intact) = Intact::decode(self.params.form, bytes) {
                adopted += usize::from(writer.adopt(&intact, stray.segment, stray.location));
            }
        }
        if adopted > 0 {
            info!("Found {adopted} blocks in the block files that the database did not list");
        }
        let (mut update, mut failed) = (Update::default(), &[][..]);
        if let Some(salvage) = salvage {
            failed = &salvage.failed;
            failed.iter().for_each(|it| update.set_failed(*it, true));
            // These will not be validated again, so only the old database knows their undo data.
            let base = old.map_or(Height::GENESIS, |old| old.base_height);
            for (hash, body) in &salvage.bodies {
                let height = self.read().headers.get(*hash).map(|entry| entry.height);
                if height.is_some_and(|height| height <= base) {
                    writer.restore_body(*hash, *body);
                }
            }
        }
        let short = self.store.settle_blocks(self.read().bodies())?;
        if adopted > 0 || salvage.is_some() {
            writer.commit(update, |index| index.headers.mark(failed))?;
        }
        self.note_short_files(&short);
        Ok(())
    }
}

/// The blocks that the database names.
fn needed_headers(contents: &Contents) -> Vec<BlockHash> {
    let states = contents.states.iter().flat_map(|states| states.blocks());
    let held = contents.bodies.keys().copied();
    states.chain(held).collect()
}

/// The header tree, and what the header file should hold.
fn load_headers(
    params: &Arc<Params>,
    store: &Store,
    contents: &Contents,
    salvage: Option<&Salvage>,
    warn: impl Fn(String),
) -> (HeaderTree, Vec<Header>) {
    let stored = &contents.headers;
    let mut sound: Vec<Header> = contents.strays.iter().map(|it| it.header).collect();
    let mut needed = needed_headers(contents);
    let (tree, list) = headers::grow(params, stored.iter().chain(&sound).copied());
    if list.starts_with(stored) && needed.iter().all(|hash| tree.get(*hash).is_some()) {
        let is_known = |header: &Header| tree.get(header.block_hash()).is_some();
        if salvage.is_none() || sound.iter().all(is_known) {
            return (tree, list);
        }
    }

    warn("headers.dat is damaged: restoring what the blocks and its other headers allow".into());
    for (hash, body) in &contents.bodies {
        if tree.get(*hash).is_none()
            && let Ok(bytes) = store.read(FileId::Blocks(body.segment), body.block)
        {
            sound.extend(params.form.peek_header(&bytes));
        }
    }
    let old = salvage.and_then(|salvage| salvage.states.as_ref());
    needed.extend(old.iter().flat_map(|states| states.blocks()));
    needed.extend(&contents.failed);
    headers::grow(params, headers::mend(stored, &sound, &needed))
}

/// The state, and whether a stored digest vouches for its coins.
fn load_state(
    store: &Store,
    record: StateRecord,
    genesis: BlockHash,
) -> Result<(State, bool), StoreError> {
    let tip = record.tip_hash().unwrap_or(genesis);
    let stored = store.digest(record.set, tip)?;
    let empty = stored.map_or_else(CoinDigest::new, CoinDigest::emptied);
    let (digest, coins) = store.freeze(record.set).digest(empty)?;
    let damaged = |why| Err(StoreError::damaged("the coin set", why));
    let (expected, height) = (record.coins, record.tip_height());
    if coins != expected {
        return damaged(format!(
            "it has {coins} coins, and should have {expected} at height {height}"
        ));
    }
    if stored.is_some_and(|stored| stored != digest) {
        return damaged(format!("its coins are not those of height {height}"));
    }
    let is_checked = stored.is_some() || (tip == genesis && coins == 0);
    Ok((State::new(record, digest, genesis), is_checked))
}

/// Whether every block that `state` counts on is listed as held and validated.
fn check_held(index: &BlockIndex, state: &State) -> Result<(), StoreError> {
    let chain = index.headers.path(state.base().height, index.tip_of(state));
    match chain.iter().find(|block| !index.is_validated(block.hash)) {
        None => Ok(()),
        Some(block) => Err(StoreError::damaged(
            "the coin database",
            format_args!("it has lost the entry of block {}", block.height),
        )),
    }
}
