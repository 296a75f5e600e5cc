//! The run itself, on real nodes.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use secureprune_bitcoin::retention::Retention;
use serde::Serialize;
use serde_json::json;

use super::options::WARM_UP;
use super::race::Race;
use super::{Options, watch};
use crate::experiments::disk::DiskSample;
use crate::experiments::newcomer::{self, Joined};
use crate::experiments::progress::Progress;
use crate::experiments::report::{ensure, median};
use crate::harness::{Commitment, Network, Node, NodeBuilder, Result};

/// The two nodes that are watched, and the two kinds of newcomer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    /// It keeps every block, as the paper's Bitcoin node does.
    Archive,
    Pruned,
}

pub(super) struct Measured {
    pub disk: BTreeMap<(Kind, u32), DiskSample<Kind>>,
    pub joins: BTreeMap<(Kind, u32), Joined>,
    pub stale_blocks: u32,
    pub mean_delay_seconds: f64,
    /// The mean of the blocks with payments, as Bitcoin would have them.
    pub block_bytes: u32,
    /// The median time for one of those, on a node that has the machine to itself.
    pub validation_seconds: f64,
}

impl Kind {
    pub(super) const BOTH: [Self; 2] = [Self::Archive, Self::Pruned];

    fn watched(self, network: &Network) -> &Node {
        &network[network.nodes().len() - if self == Self::Archive { 1 } else { 2 }]
    }

    fn settings(self, template: NodeBuilder) -> NodeBuilder {
        match self {
            Self::Archive => template.archive(),
            Self::Pruned => template,
        }
    }
}

pub(super) fn run(options: &Options, retention: Retention, secureprune: &Path) -> Result<Measured> {
    let progress = Progress::new(options.blocks);
    progress.note(format!("starting {} nodes", options.nodes));
    let mut builder = Network::builder(secureprune)
        .nodes(options.nodes as usize)
        .archives(1)
        .degree(options.peers as usize)
        .commitment(Commitment::Header)
        .snapshots(options.snapshot_interval, options.snapshot_confirmations)
        .latency(options.link.latency());
    if let Some(bandwidth) = options.link.bandwidth() {
        builder = builder.bandwidth(bandwidth);
    }
    let network = builder.start()?;
    let mut race = Race::warm_up(&network, options)?;
    let (mut disk, mut joins) = (BTreeMap::new(), BTreeMap::new());
    let mut weigh = || {
        Kind::BOTH.into_iter().try_for_each(|kind| {
            let node = kind.watched(&network);
            let height = node.rpc().height()?;
            disk.insert((kind, height), DiskSample::take(kind, height, node)?);
            Result::<_>::Ok(())
        })
    };
    let ((), arrivals) = watch::during(Kind::Pruned.watched(&network).rpc(), || {
        for height in options.join_heights() {
            let mut last = Instant::now();
            while race.height < height {
                weigh()?;
                last = race.step(last)?;
                progress.reach(race.height);
            }
            settle(&network, retention, height)?;
            weigh()?;
            progress.note(format!("timing newcomers at height {height}"));
            for kind in Kind::BOTH {
                joins.insert((kind, height), time_newcomer(&network, kind, height)?);
            }
        }
        Ok(())
    })?;

    progress.note("timing validation".into());
    let (block_bytes, validation_seconds) = calibrate(&network, options)?;
    let delays = arrivals.iter().filter_map(|(hash, arrived)| {
        Some(
            arrived
                .saturating_duration_since(*race.found.get(hash)?)
                .as_secs_f64(),
        )
    });
    let delays = Vec::from_iter(delays);
    Ok(Measured {
        disk,
        joins,
        stale_blocks: (race.found.len() as u32).saturating_sub(options.blocks - WARM_UP),
        mean_delay_seconds: delays.iter().sum::<f64>() / delays.len().max(1) as f64,
        block_bytes,
        validation_seconds,
    })
}

/// Waits until every node is at `height`, and the watched one has pruned all that it may.
fn settle(network: &Network, retention: Retention, height: u32) -> Result<()> {
    network
        .nodes()
        .iter()
        .try_for_each(|node| node.wait_for_height(height))?;
    let confirmed = retention.confirmed_height(height);
    confirmed.map_or(Ok(()), |base| {
        Kind::Pruned.watched(network).wait_for_prune(base)
    })
}

/// It has the network's link, and one peer: the watched node of its kind.
fn time_newcomer(network: &Network, kind: Kind, height: u32) -> Result<Joined> {
    let (newcomer, peer) = (
        kind.settings(network.template()).start()?,
        kind.watched(network),
    );
    let joined = newcomer::time(&newcomer, &[peer], height)?;
    let is_right = newcomer.rpc().muhash()? == peer.rpc().muhash()?;
    ensure(
        is_right,
        format!("a newcomer has the wrong coins at height {height}"),
    )?;
    Ok(joined)
}

/// Hands the chain to a lone node, block by block. Returns the last two figures of [`Measured`].
fn calibrate(network: &Network, options: &Options) -> Result<(u32, f64)> {
    let source = Kind::Archive.watched(network).rpc();
    let node = network.template().archive().start()?;
    let (mut bytes, mut times) = (0, Vec::new());
    for height in 1..=options.blocks {
        let hash = source.block_hash(height)?;
        let block = json!([source.call("getextendedblock", json!([hash]))?]);
        let start = Instant::now();
        let refusal = node.rpc().call("submitblock", block)?;
        ensure(
            refusal.is_null(),
            format!("block {height} was refused: {refusal}"),
        )?;
        if height > WARM_UP {
            times.push(start.elapsed().as_secs_f64());
            bytes += source.block(hash)?.total_size();
        }
    }
    Ok(((bytes / times.len()) as u32, median(times)))
}
