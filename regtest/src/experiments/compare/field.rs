//! The nodes that follow the chain. They are not linked: each is handed every block in turn,
//! so that one node's work is never timed against another's.

use std::path::Path;

use bitcoin::BlockHash;
use secureprune_bitcoin::retention::Retention;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Contestant, DiskSample};
use crate::experiments::report::{CORE_KEPT_BLOCKS, ensure};
use crate::harness::wait::explain;
use crate::harness::{Commitment, Error, Node, NodeBuilder, Result, Rpc, wait_until};

/// Turns off the self-checks that only regtest runs.
pub(super) const FAIR_TO_CORE: [&str; 2] = ["-checkblockindex=0", "-checkmempool=0"];
/// Both programs get this, so that a join measures neither's cipher.
pub(super) const UNENCRYPTED: &str = "-v2transport=0";

#[derive(Clone, Copy)]
pub(super) struct Programs<'a> {
    pub secureprune: &'a Path,
    pub bitcoind: &'a Path,
    pub retention: Retention,
    pub commitment: Commitment,
    pub history_share: u16,
}

impl Programs<'_> {
    pub(super) fn builder(self, contestant: Contestant) -> NodeBuilder {
        let core = Node::core(self.bitcoind)
            .flags(FAIR_TO_CORE)
            .flag(UNENCRYPTED);
        let ours = Node::builder(self.secureprune)
            .held_to(self.commitment)
            .flag(UNENCRYPTED)
            .snapshots(self.retention.interval(), self.retention.confirmations());
        match contestant {
            Contestant::CoreFull | Contestant::CoreAssumeValid => core,
            Contestant::CorePruned => core.flags(["-prune=1", "-fastprune"]),
            Contestant::Pruned => ours,
            Contestant::NoAssumeValid => ours.flag("-assumevalid=0"),
            Contestant::Archive | Contestant::Audit => ours.archive(),
            Contestant::Sharer => ours.history_share(self.history_share),
        }
    }
}

pub(super) struct Field<'a> {
    pub programs: Programs<'a>,
    core_full: Node,
    core_pruned: Node,
    pruned: Node,
    archive: Node,
    sharer: Node,
}

/// The coin set on which all the nodes agree.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Coins {
    #[serde(rename(deserialize = "txouts"))]
    pub count: u64,
    pub muhash: String,
}

impl Coins {
    pub(super) fn of(rpc: &Rpc) -> Result<Self> {
        rpc.call_as("gettxoutsetinfo", json!(["muhash"]))
    }

    /// Fails unless `node` has these very coins.
    pub(super) fn expect_on(&self, node: &Node, name: &str) -> Result<()> {
        let found = Self::of(node.rpc())?;
        if found == *self {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "{name} ended with the wrong coins: {found:?}, not {self:?}"
        )))
    }
}

#[derive(Deserialize)]
struct SnapshotInfo {
    snapshots: Vec<HeldSnapshot>,
    building: Option<u32>,
}

#[derive(Deserialize)]
struct HeldSnapshot {
    height: u32,
    proved: bool,
}

impl<'a> Field<'a> {
    pub(super) fn start(programs: Programs<'a>) -> Result<Self> {
        let start = |contestant| programs.builder(contestant).start();
        Ok(Self {
            programs,
            core_full: start(Contestant::CoreFull)?,
            core_pruned: start(Contestant::CorePruned)?,
            pruned: start(Contestant::Pruned)?,
            archive: start(Contestant::Archive)?,
            sharer: programs.builder(Contestant::Sharer).numbered(0).start()?,
        })
    }

    /// The resident node of this kind, which is also the one that serves a newcomer of this kind.
    pub(super) fn node(&self, contestant: Contestant) -> &Node {
        match contestant {
            Contestant::CoreFull | Contestant::CoreAssumeValid => &self.core_full,
            Contestant::CorePruned => &self.core_pruned,
            Contestant::Pruned | Contestant::NoAssumeValid => &self.pruned,
            Contestant::Archive => &self.archive,
            Contestant::Sharer | Contestant::Audit => &self.sharer,
        }
    }

    /// Waits for the snapshot work and pruning that the block at `height` sets off in one of ours.
    pub(super) fn settle(&self, contestant: Contestant, height: u32) -> Result<()> {
        let rule = self.programs.retention;
        let due = rule.is_snapshot_height(height);
        let confirmed = rule
            .confirmed_height(height)
            .filter(|&p| p + rule.confirmations() == height);
        if contestant.is_core() || (!due && confirmed.is_none()) {
            return Ok(());
        }
        let node = self.node(contestant);
        // The pruned node is the miner, so it proves its snapshots at once.
        let pruned = contestant == Contestant::Pruned;
        wait_until(&format!("snapshot work at height {height}"), || {
            let info: SnapshotInfo = node.rpc().call_as("getsnapshotinfo", json!([]))?;
            let holds = |at, needs_proof: bool| {
                info.snapshots
                    .iter()
                    .any(|held| held.height == at && (held.proved || !needs_proof))
            };
            Ok(info.building.is_none()
                && (!due || holds(height, pruned))
                && confirmed.is_none_or(|at| holds(at, true))
                && (!pruned || node.rpc().prune_height()? >= rule.first_block(height)))
        })
        .map_err(explain(|| node.last_words()))
    }

    /// Weighs each node, once Core has pruned all that it will and written out its cached coins.
    pub(super) fn weigh(&self, height: u32) -> Result<Vec<DiskSample>> {
        if height > CORE_KEPT_BLOCKS {
            self.core_pruned
                .rpc()
                .call("pruneblockchain", json!([height]))?;
        }
        let samples = Contestant::RESIDENTS.into_iter().map(|contestant| {
            let node = self.node(contestant);
            if contestant.is_core() {
                node.rpc().call("gettxoutsetinfo", json!(["none"]))?;
            }
            DiskSample::take(contestant, height, node)
        });
        samples.collect()
    }

    /// Fails unless this block is the tip of every node.
    pub(super) fn expect_tip(&self, hash: BlockHash) -> Result<()> {
        Contestant::RESIDENTS
            .into_iter()
            .try_for_each(|contestant| {
                let (name, tip) = (contestant.name(), self.node(contestant).rpc().tip()?);
                ensure(tip == hash, format!("{name} is on block {tip}, not {hash}"))
            })
    }

    /// Core's coins, provided that every other node has the same.
    pub(super) fn equal_coins(&self) -> Result<Coins> {
        let coins = Coins::of(self.core_full.rpc())?;
        for contestant in Contestant::RESIDENTS
            .into_iter()
            .chain([Contestant::Sharer])
        {
            coins.expect_on(self.node(contestant), contestant.name())?;
        }
        Ok(coins)
    }
}
