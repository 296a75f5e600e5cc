//! Waiting for nodes to agree.

use bitcoin::Txid;
use serde_json::json;

use super::feeder::Feeder;
use super::links::Links;
use super::{History, Network};
use crate::harness::wait::explain;
use crate::harness::{Error, Result, Status, wait_for, wait_until};

impl Network {
    /// Waits until the running nodes on each side of any partition share a tip.
    ///
    /// Chains of equal work do not settle until one of them grows.
    pub fn wait_for_sync(&self) -> Result<()> {
        let mut feeder = Feeder::new(self);
        for group in self.groups() {
            wait_until("the nodes to share a tip", || {
                feeder.tend()?;
                let tips = group.iter().map(|&node| self[node].rpc().tip());
                let tips: Vec<_> = tips.collect::<Result<_>>()?;
                Ok(tips.iter().all(|tip| *tip == tips[0]))
            })
            .map_err(explain(|| self.describe(&group)))?;
        }
        Ok(())
    }

    /// Waits until a node's mempool holds these transactions.
    pub fn wait_for_mempool(&self, node: usize, txids: &[Txid]) -> Result<()> {
        wait_until(&format!("payments to reach node{node}"), || {
            let mempool = self[node].rpc().mempool()?;
            Ok(txids.iter().all(|txid| mempool.contains(txid)))
        })
    }

    /// Waits until a node has joined and is as high as the highest that it can reach.
    ///
    /// `progress` gets its status and that height whenever it advances. The wait lasts as long as
    /// it does advance.
    pub fn wait_for_join(&self, node: usize, mut progress: impl FnMut(&Status, u32)) -> Result<()> {
        let links = self.links()?;
        let mut goal = 0;
        for other in links.reach(node) {
            goal = goal.max(self[other].rpc().height()?);
        }
        let (mut seen, mut feeder) = (None, Feeder::new(self));
        loop {
            let status = wait_for(&format!("node{node} to reach height {goal}"), || {
                feeder.tend()?;
                let status = self[node].status()?;
                if status.height < goal && self.is_stranded(node, &links)? {
                    let kind = if self[node].is_core() {
                        "a Core"
                    } else {
                        "an archive"
                    };
                    return Err(Error::Invalid(format!(
                        "node{node} is {kind} node at height {}, and its peers have pruned \
                         the blocks that it needs next",
                        status.height
                    )));
                }
                let now = Some((status.height, status.join.clone()));
                Ok((std::mem::replace(&mut seen, now) != seen).then_some(status))
            })
            .map_err(explain(|| self[node].last_words()))?;
            progress(&status, goal);
            if status.height >= goal && status.join.is_none() {
                return Ok(());
            }
        }
    }

    /// Waits until each node that `miner` can reach is at `height`, unless it never can be.
    pub(super) fn wait_for_relay(&self, miner: usize, height: u32, links: &Links) -> Result<()> {
        let (mut waiting, mut feeder) = (links.reach(miner), Feeder::new(self));
        wait_until(&format!("block {height} to reach every node"), || {
            feeder.tend()?;
            while let Some(&node) = waiting.last() {
                if self[node].rpc().height()? < height && !self.is_cut_off(node, miner, links)? {
                    return Ok(false);
                }
                waiting.pop();
            }
            Ok(true)
        })
        .map_err(explain(|| self.describe(&waiting)))
    }

    /// Whether `node` is stranded, or hears of `miner` only through nodes that are.
    fn is_cut_off(&self, node: usize, miner: usize, links: &Links) -> Result<bool> {
        let mut stranded = Vec::new();
        for other in links.reach(miner) {
            if (self[other].is_core() || self[other].settings().value("prune") == Some("0"))
                && self.is_stranded(other, links)?
            {
                stranded.push(other);
            }
        }
        Ok(!links.without(&stranded).reach(miner).contains(&node))
    }

    /// Whether `node` is an archive or Core node, which takes no snapshot, and each peer that is
    /// ahead of it has pruned a block that it lacks and cannot rebuild.
    fn is_stranded(&self, node: usize, links: &Links) -> Result<bool> {
        if self[node]
            .rpc()
            .call_field("getblockchaininfo", json!([]), "pruned")?
        {
            return Ok(false);
        }
        let (rpc, mut is_behind) = (self[node].rpc(), false);
        for peer in links.neighbours(node).map(|peer| self[peer].rpc()) {
            if peer.height()? > rpc.height()? {
                if rpc.can_follow(peer)? {
                    return Ok(false);
                }
                is_behind = true;
            }
        }
        if is_behind && self.keeps_shares() && !self[node].is_core() {
            let peers = links.neighbours(node).map(|peer| &self[peer]);
            return Ok(!History::of(peers, rpc.height()? + 1)?.recoverable);
        }
        Ok(is_behind)
    }

    fn describe(&self, group: &[usize]) -> String {
        let describe = |&node: &usize| match self[node].status() {
            Ok(Status {
                height,
                tip,
                peers,
                join,
                ..
            }) => {
                let join = join.map(|join| format!(", {join}")).unwrap_or_default();
                format!("\nnode{node} is at height {height}, on {tip}, with {peers} peers{join}")
            }
            Err(error) => format!("\nnode{node}: {error}"),
        };
        group.iter().map(describe).collect()
    }
}
