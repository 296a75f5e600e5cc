//! The entries, the spends between them, and the indexes that follow each change.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use bitcoin::{Amount, OutPoint, Transaction, Txid, Wtxid};
use secureprune_bitcoin::Coin;
use tracing::debug;

use super::cluster::{Chunk, Rank, Totals, linearise};
use super::{FeeRate, UNCONFIRMED_HEIGHT};
use crate::consensus::Height;

/// A transaction in the pool.
#[derive(Debug, Clone)]
pub struct Entry {
    pub tx: Arc<Transaction>,
    pub txid: Txid,
    pub wtxid: Wtxid,
    pub fee: Amount,
    pub weight: u64,
    /// The cost of its signature operations.
    pub sigops: u64,
    /// When it came.
    pub time: u64,
    /// The tip's height when it came.
    pub height: Height,
    /// The pool's sequence when it came, or 0 if it came from a block, and so is no secret.
    pub sequence: u64,
    /// The satoshis that the operator has added to its fee, for judging it.
    pub(super) delta: i64,
    /// The weight that it pays for, raised where signature operations are dense.
    pub(super) charged_weight: u64,
    /// Whether its wait says something about its own fee rate.
    pub(super) informs_estimates: bool,
    /// Its place in the order of arrival.
    pub(super) arrival: u64,
    pub(super) parents: BTreeSet<Txid>,
}

impl Entry {
    /// The virtual size that it pays for, raised where signature operations are dense.
    pub fn vsize(&self) -> u64 {
        self.totals().vsize
    }

    /// The rate that it really pays.
    pub fn fee_rate(&self) -> FeeRate {
        FeeRate::of(self.fee, self.vsize())
    }

    pub(super) fn coin(&self, vout: u32) -> Option<Coin> {
        Some(Coin {
            outpoint: OutPoint::new(self.txid, vout),
            height: UNCONFIRMED_HEIGHT,
            is_coinbase: false,
            output: self.tx.output.get(vout as usize)?.clone(),
        })
    }

    pub fn totals(&self) -> Totals {
        Totals {
            count: 1,
            fee: self.fee,
            modified: i128::from(self.fee.to_sat()) + i128::from(self.delta),
            vsize: self.charged_weight.div_ceil(4),
            weight: self.charged_weight,
        }
    }

    /// Its bytes, and an allowance for their containers and its rows in the indexes.
    fn usage(&self) -> u64 {
        (self.tx.total_size() + 700 + 200 * self.tx.input.len() + 40 * self.tx.output.len()) as u64
    }
}

/// An entry's place in its cluster. Each sum includes the entry itself.
#[derive(Debug, Clone)]
pub struct Relatives {
    pub parents: Vec<Txid>,
    pub children: Vec<Txid>,
    pub ancestors: Totals,
    pub descendants: Totals,
    /// The transactions that it would be mined with.
    pub chunk: Totals,
}

/// A cluster is named by its earliest arrival.
type ClusterId = u64;

struct Node {
    entry: Entry,
    children: BTreeSet<Txid>,
    cluster: ClusterId,
}

#[derive(Default)]
pub(super) struct Graph {
    nodes: HashMap<Txid, Node>,
    by_wtxid: HashMap<Wtxid, Txid>,
    by_time: BTreeSet<(u64, Txid)>,
    spenders: HashMap<OutPoint, Txid>,
    clusters: HashMap<ClusterId, Vec<Chunk>>,
    /// Each cluster under the rank of its last chunk.
    by_last_chunk: BTreeSet<(Option<Rank>, ClusterId)>,
    unbroadcast: HashSet<Txid>,
    totals: Totals,
    usage: u64,
    arrivals: u64,
}

impl Graph {
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn get(&self, txid: &Txid) -> Option<&Entry> {
        self.nodes.get(txid).map(|node| &node.entry)
    }

    pub fn get_by_wtxid(&self, wtxid: &Wtxid) -> Option<&Entry> {
        self.get(self.by_wtxid.get(wtxid)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.nodes.values().map(|node| &node.entry)
    }

    /// The entries of those `txids` that are in the pool.
    pub fn entries_of<'a>(
        &self,
        txids: impl IntoIterator<Item = &'a Txid>,
    ) -> impl Iterator<Item = &Entry> {
        txids.into_iter().filter_map(|txid| self.get(txid))
    }

    pub fn spender(&self, outpoint: &OutPoint) -> Option<Txid> {
        self.spenders.get(outpoint).copied()
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn usage(&self) -> u64 {
        self.usage
    }

    pub fn next_arrival(&self) -> u64 {
        self.arrivals + 1
    }

    pub fn unbroadcast(&self) -> &HashSet<Txid> {
        &self.unbroadcast
    }

    pub fn mark_unbroadcast(&mut self, txid: Txid) {
        if self.nodes.contains_key(&txid) {
            self.unbroadcast.insert(txid);
        }
    }

    pub fn mark_broadcast(&mut self, txid: &Txid) {
        self.unbroadcast.remove(txid);
    }

    pub fn older_than(&self, time: u64) -> impl Iterator<Item = Txid> {
        let old = self.by_time.iter().take_while(move |(t, _)| *t < time);
        old.map(|(_, txid)| *txid)
    }

    pub fn children(&self, txid: &Txid) -> impl Iterator<Item = Txid> + use<'_> {
        let node = self.nodes.get(txid);
        node.into_iter().flat_map(|node| &node.children).copied()
    }

    pub fn with_descendants(&self, from: impl IntoIterator<Item = Txid>) -> HashSet<Txid> {
        self.reach(from, |node| node.children.iter())
    }

    pub fn with_ancestors(&self, from: impl IntoIterator<Item = Txid>) -> HashSet<Txid> {
        self.reach(from, |node| node.entry.parents.iter())
    }

    /// Everything that would still be linked to `from` if `without` were gone.
    pub fn linked(
        &self,
        from: impl IntoIterator<Item = Txid>,
        without: &HashSet<Txid>,
    ) -> HashSet<Txid> {
        let kept = |txid: &&Txid| !without.contains(*txid);
        let from = from.into_iter().filter(|txid| kept(&txid));
        self.reach(from, |node| {
            node.entry.parents.iter().chain(&node.children).filter(kept)
        })
    }

    fn reach<'a, I: Iterator<Item = &'a Txid>>(
        &'a self,
        from: impl IntoIterator<Item = Txid>,
        next: impl Fn(&'a Node) -> I,
    ) -> HashSet<Txid> {
        let mut found = HashSet::new();
        let mut pending: Vec<Txid> = from.into_iter().collect();
        while let Some(txid) = pending.pop() {
            if let Some(node) = self.nodes.get(&txid)
                && found.insert(txid)
            {
                pending.extend(next(node));
            }
        }
        found
    }

    pub fn relatives(&self, txid: &Txid) -> Option<Relatives> {
        let node = self.nodes.get(txid)?;
        let sum = |txids: HashSet<Txid>| self.entries_of(&txids).map(Entry::totals).sum();
        let chunks = self.clusters.get(&node.cluster)?;
        Some(Relatives {
            parents: node.entry.parents.iter().copied().collect(),
            children: node.children.iter().copied().collect(),
            ancestors: sum(self.with_ancestors([*txid])),
            descendants: sum(self.with_descendants([*txid])),
            chunk: chunks
                .iter()
                .find(|chunk| chunk.members.contains(txid))?
                .totals,
        })
    }

    /// The clusters that hold any of `txids`, each once.
    pub fn clusters_of<'a>(&self, txids: impl IntoIterator<Item = &'a Txid>) -> Vec<&[Chunk]> {
        let nodes = txids.into_iter().filter_map(|txid| self.nodes.get(txid));
        let ids: BTreeSet<ClusterId> = nodes.map(|node| node.cluster).collect();
        let clusters = ids.iter().filter_map(|id| self.clusters.get(id));
        clusters.map(Vec::as_slice).collect()
    }

    /// Every chunk, best first.
    pub fn chunks(&self) -> Vec<(ClusterId, &Chunk)> {
        let clusters = self.clusters.iter();
        let mut chunks: Vec<_> = clusters
            .flat_map(|(id, chunks)| chunks.iter().map(|chunk| (*id, chunk)))
            .collect();
        chunks.sort_unstable_by_key(|(_, chunk)| chunk.rank);
        chunks
    }

    /// The chunk that a miner would take last. Nothing else spends from it.
    pub fn worst_chunk(&self) -> Option<&Chunk> {
        self.clusters.get(&self.by_last_chunk.last()?.1)?.last()
    }

    /// Adds an entry that conflicts with nothing and whose cluster stays within the limits.
    pub fn insert(&mut self, mut entry: Entry) {
        let txid = entry.txid;
        entry.arrival = self.next_arrival();
        self.arrivals += 1;
        self.totals += entry.totals();
        self.usage += entry.usage();
        self.by_wtxid.insert(entry.wtxid, txid);
        self.by_time.insert((entry.time, txid));
        let inputs = entry.tx.input.iter();
        self.spenders
            .extend(inputs.map(|input| (input.previous_output, txid)));

        let mut members = vec![txid];
        for parent in &entry.parents {
            if let Some(parent) = self.nodes.get_mut(parent) {
                parent.children.insert(txid);
                let cluster = parent.cluster;
                members.extend(self.dissolve(cluster));
            }
        }
        let node = Node {
            cluster: entry.arrival,
            children: BTreeSet::new(),
            entry,
        };
        self.nodes.insert(txid, node);
        self.form_cluster(&members);
    }

    /// Removes those of `txids` that are here. Their descendants stay unless they are named too.
    pub fn remove<'a>(&mut self, txids: impl IntoIterator<Item = &'a Txid>) {
        let mut loose = HashSet::new();
        for txid in txids {
            if let Some(node) = self.nodes.remove(txid) {
                loose.extend(self.dissolve(node.cluster));
                self.unlink(&node);
            }
        }
        let mut placed = HashSet::new();
        for txid in loose {
            if !placed.contains(&txid) {
                let members = Vec::from_iter(self.linked([txid], &HashSet::new()));
                self.form_cluster(&members);
                placed.extend(members);
            }
        }
    }

    /// Gives `txid` this delta, if it is here, and puts its cluster in order again.
    pub fn set_delta(&mut self, txid: &Txid, delta: i64) {
        let Some(node) = self.nodes.get_mut(txid) else {
            return;
        };
        self.totals -= node.entry.totals();
        node.entry.delta = delta;
        self.totals += node.entry.totals();
        let cluster = node.cluster;
        let members = self.dissolve(cluster);
        self.form_cluster(&members);
    }

    pub fn clear(&mut self) {
        *self = Self {
            arrivals: self.arrivals,
            ..Self::default()
        };
    }

    fn unlink(
        &mut self,
        Node {
            entry, children, ..
        }: &Node,
    ) {
        self.totals -= entry.totals();
        self.usage -= entry.usage();
        self.by_wtxid.remove(&entry.wtxid);
        self.by_time.remove(&(entry.time, entry.txid));
        if self.unbroadcast.remove(&entry.txid) {
            debug!(
                "Removed {} from set of unbroadcast txns before confirmation that txn was sent out",
                entry.txid
            );
        }
        for input in &entry.tx.input {
            self.spenders.remove(&input.previous_output);
        }
        for relative in entry.parents.iter().chain(children) {
            if let Some(relative) = self.nodes.get_mut(relative) {
                relative.children.remove(&entry.txid);
                relative.entry.parents.remove(&entry.txid);
            }
        }
    }

    /// Forgets a cluster's order, if that has not happened yet, and returns its members.
    fn dissolve(&mut self, id: ClusterId) -> Vec<Txid> {
        let chunks = self.clusters.remove(&id).unwrap_or_default();
        self.by_last_chunk.remove(&(last_rank(&chunks), id));
        chunks.into_iter().flat_map(|chunk| chunk.members).collect()
    }

    fn form_cluster(&mut self, members: &[Txid]) {
        let entries: Vec<&Entry> = self.entries_of(members).collect();
        let Some(id) = entries.iter().map(|entry| entry.arrival).min() else {
            return;
        };
        let chunks = linearise(entries);
        for txid in members {
            self.nodes.entry(*txid).and_modify(|node| node.cluster = id);
        }
        self.by_last_chunk.insert((last_rank(&chunks), id));
        self.clusters.insert(id, chunks);
    }
}

fn last_rank(chunks: &[Chunk]) -> Option<Rank> {
    chunks.last().map(|chunk| chunk.rank)
}
