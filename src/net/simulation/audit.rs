//! What must hold of an honest node at every step. It is judged from the blocks and files that the
//! node really has, and not from the node's own plan.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::fs::File;
use std::io::BufReader;

use bitcoin::Work;

use super::host::EPOCH_LENGTH;
use crate::config::Prune;
use crate::consensus::{BlockId, Form, Height};
use crate::engine::Engine;

/// Things that the seeds must bring about between them, or passing would mean little.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Case {
    Message,
    Prune,
    Reorg,
    Join,
    Rejoin,
    JoinSkippedBlocks,
    LeaseHeldBlocks,
    Restart,
    LiarDropped,
    StallerDropped,
    PaymentRelayed,
    ShareReplaced,
    ShareRepaired,
    ShareBackfilled,
}

/// How often each [`Case`] has happened.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally(BTreeMap<Case, u64>);

impl Tally {
    pub fn count(&mut self, case: Case) {
        *self.0.entry(case).or_default() += 1;
    }

    pub fn absorb(&mut self, other: Self) {
        for (case, count) in other.0 {
            *self.0.entry(case).or_default() += count;
        }
    }

    pub fn assert_all_happened(&self) {
        let cases = Case::PaymentRelayed as usize + 1;
        assert_eq!(self.0.len(), cases, "something never happened: {self}");
    }

    pub fn assert_happened(&self, cases: &[Case]) {
        for case in cases {
            assert!(self.0.contains_key(case), "no {case:?}: {self}");
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

/// The memory of one node's checks. It outlives restarts.
#[derive(Default)]
pub struct Audit {
    /// The live tip at the last check, and its work.
    tip: Option<(BlockId, Work)>,
    /// The last block of the live chain that is not held, or 0.
    gap: Height,
    /// The blocks whose snapshot files have passed.
    verified: HashSet<BlockId>,
}

impl Audit {
    /// The live chain only gains work, its last k blocks are validated in full, and each block that it
    /// lacks is behind a snapshot that is confirmed and passes verification from its file.
    pub fn check_safety(&mut self, engine: &Engine, tally: &mut Tally) {
        let index = engine.chain.read();
        let tip = index.tip_of(index.live());
        let gap = tip.height - blocks_held(engine);
        let before = self.tip.replace((tip.id(), tip.work));
        let genesis = index.headers.genesis();
        let (before, work) = before.unwrap_or((genesis.id(), genesis.work));
        assert!(
            tip.work >= work,
            "the tip went back from {} to {}",
            before.height,
            tip.height
        );
        let fork = index.headers.get(before.hash);
        let fork = fork.map_or(Height::GENESIS, |before| {
            index.headers.fork(before, tip).height
        });
        match (gap > fork, before.height) {
            (true, Height::GENESIS) => tally.count(Case::Join),
            (true, _) => tally.count(Case::Rejoin),
            _ if fork < before.height => tally.count(Case::Reorg),
            _ if gap > self.gap => tally.count(Case::Prune),
            _ => {}
        }
        if let Some(skipped) = index.last_skipped(index.live()) {
            assert!(
                engine
                    .settings
                    .retention
                    .is_confirmed(skipped.height.to_u32(), tip.height.to_u32()),
                "block {} is skipped at height {}",
                skipped.height,
                tip.height
            );
            if gap > fork {
                tally.count(Case::JoinSkippedBlocks);
            }
        }
        self.gap = gap;
        if gap == Height::GENESIS {
            return;
        }
        assert!(
            engine.settings.prune != Prune::Archive,
            "an archive node lacks block {gap}"
        );
        let confirmed = (index.headers.ancestors(tip))
            .skip(engine.settings.retention.confirmations() as usize)
            .take_while(|entry| entry.height >= gap);
        let mut confirmed = confirmed.map(|entry| entry.id());
        assert!(
            confirmed.any(|block| self.has_snapshot(engine, block)),
            "block {gap} is gone at height {}, with no confirmed and verified snapshot after it",
            tip.height
        );
    }

    fn has_snapshot(&mut self, engine: &Engine, block: BlockId) -> bool {
        let name = format!("blocks/snapshots/{}-{}.dat", block.height, block.hash);
        let Ok(file) = File::open(engine.directory.join(&name)) else {
            return false;
        };
        if self.verified.insert(block) {
            let (mut file, form) = (BufReader::new(file), engine.chain.params().form);
            let head = form.read_snapshot_head(&mut file);
            let summary = head.and_then(|head| head.verify(file, |_| ()));
            let summary = summary.unwrap_or_else(|error| panic!("{name}: {error}"));
            assert_eq!(summary.block_hash, block.hash);
        }
        true
    }
}

/// For a node with no snapshot work left: only a lease lets it hold more than Δs + k blocks, or
/// a snapshot that waits for a committing block. With shares it may hold up to two epochs more.
pub fn check_bound(engine: &Engine, tally: &mut Tally) {
    let retention = engine.settings.retention;
    let for_shares = engine.history.own.map_or(0, |_| 2 * EPOCH_LENGTH.get());
    let (held, bound) = (
        blocks_held(engine),
        retention.interval() + retention.confirmations() + for_shares,
    );
    let is_overdue = match engine.chain.params().form {
        Form::Header => held > bound,
        Form::Coinbase => has_later_snapshot_block(engine, for_shares),
    };
    if is_overdue && !is_awaiting(engine) && engine.settings.prune == Prune::Automatic {
        assert!(
            has_lease(engine),
            "{held} blocks are held with no build or lease, and the bound is {bound}"
        );
        tally.count(Case::LeaseHeldBlocks);
    }
}

/// Whether k blocks follow a committing one, at or after a snapshot height more than `slack` above
/// the first block held.
fn has_later_snapshot_block(engine: &Engine, slack: u32) -> bool {
    let (index, retention) = (engine.chain.read(), engine.settings.retention);
    let chain = index.headers.ancestors(index.tip_of(index.live()));
    let first = index.live().first_held().to_u32() + slack;
    (chain.skip(retention.confirmations() as usize))
        .take_while(|entry| retention.latest_height(entry.height.to_u32()) > Some(first))
        .any(|entry| {
            engine
                .chain
                .block(entry.hash)
                .unwrap()
                .unwrap()
                .block
                .commits()
        })
}

/// Whether pruning waits for a peer that makes shares.
pub fn is_awaiting(engine: &Engine) -> bool {
    let tip = engine.chain.read().live().tip().height;
    engine.snapshots.awaited() < tip - engine.settings.retention.confirmations()
}

pub fn has_lease(engine: &Engine) -> bool {
    let held = engine.snapshots.held();
    held.iter().any(|held| engine.snapshots.is_leased(held))
}

/// The blocks of the live chain that are held. They must be one run that ends in the tip.
fn blocks_held(engine: &Engine) -> u32 {
    let index = engine.chain.read();
    let chain = index.headers.ancestors(index.tip_of(index.live()));
    chain.take_while(|entry| index.has_body(entry.hash)).count() as u32
}
