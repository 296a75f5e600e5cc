//! Everything that a comparison measured: the contents of `results.json`.

use secureprune_bitcoin::accumulator::backend_name;
use serde::Serialize;
use serde_json::json;

use super::field::{Coins, Field};
use super::grow::{BlockCosts, BlockTimes};
use super::history::Shares;
use super::join::Join;
use super::links::LinkJoin;
use super::trials::Trial;
use super::{Contestant, DiskSample, Options};
use crate::harness::{Result, machine};

#[derive(Serialize)]
pub(super) struct Results<'a> {
    pub format: u32,
    pub parameters: &'a Options,
    pub machine: Machine,
    pub run_seconds: f64,
    pub coins: Coins,
    pub best_height: u32,
    pub worst_height: u32,
    /// Core's coin database at the last worst moment, without its dead rows.
    pub core_compacted_coin_bytes: u64,
    pub shares: Option<Shares>,
    pub block_costs: BlockCosts,
    pub trials: Vec<Trial>,
    pub joins: Vec<Join>,
    /// Core's and then ours, for each link at each moment.
    pub link_joins: Vec<LinkJoin>,
    pub disk: Vec<DiskSample>,
    /// This goes to `blocks.csv` alone.
    #[serde(skip)]
    pub by_block: Vec<BlockTimes>,
}

#[derive(Serialize)]
pub(super) struct Machine {
    pub cpu: Option<String>,
    pub cores: usize,
    /// The one-minute load average as the run began.
    pub load_average: Option<f64>,
    /// The accumulator's arithmetic. The nodes share our environment, so they choose the same.
    pub backend: &'static str,
    pub core_version: String,
}

impl Machine {
    pub(super) fn describe(field: &Field) -> Result<Self> {
        let core = field.node(Contestant::CoreFull).rpc();
        Ok(Self {
            cpu: machine::cpu_model(),
            cores: machine::cores(),
            load_average: machine::load_average(),
            backend: backend_name(),
            core_version: core.call_field("getnetworkinfo", json!([]), "subversion")?,
        })
    }
}

impl Results<'_> {
    pub(super) fn disk_of(&self, node: Contestant) -> impl Iterator<Item = &DiskSample> {
        self.disk.iter().filter(move |sample| sample.node == node)
    }

    pub(super) fn joins_of(&self, node: Contestant) -> impl Iterator<Item = &Join> {
        self.joins.iter().filter(move |join| join.node == node)
    }

    /// A resident node's disk at the last worst moment.
    pub(super) fn worst_disk(&self, node: Contestant) -> &DiskSample {
        let found = self
            .disk_of(node)
            .find(|sample| sample.height == self.worst_height);
        found.expect("every resident is weighed at every worst moment")
    }

    /// That disk's total, with the coin database compacted if it is Core's. Ours stays as it is.
    pub(super) fn compacted_total(&self, node: Contestant) -> u64 {
        let found = self.worst_disk(node);
        if node.is_core() {
            found.total - found.coins + self.core_compacted_coin_bytes
        } else {
            found.total
        }
    }

    /// A newcomer's time at the last worst moment.
    pub(super) fn worst_join_seconds(&self, node: Contestant) -> f64 {
        let found = self
            .joins_of(node)
            .find(|join| join.height == self.worst_height);
        found
            .expect("every contestant that joins is timed there")
            .seconds
    }

    /// The joins of Core and of our pruned node, at each height where they were timed.
    pub(super) fn join_pairs(&self) -> impl Iterator<Item = (&Join, &Join)> {
        self.joins_of(Contestant::CoreFull)
            .zip(self.joins_of(Contestant::Pruned))
    }
}
