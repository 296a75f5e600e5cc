//! Pruned blocks: the shares that keep them, and fetching one again.

use bitcoin::BlockHash;
use bitcoin::p2p::ServiceFlags;
use secureprune_bitcoin::history::{Holding, ShareId};

use crate::api::rpc::prelude::*;
use crate::config::Prune;
use crate::history::Stay;
use crate::net::{HistoryRange, PeerId, Rebuild};

pub const METHODS: &[Method] = &[
    Method {
        name: "getblockfrompeer",
        params: &[
            required("blockhash", Kind::String),
            required("peer_id", Kind::Number),
        ],
        about: "Begins to fetch a block whose header is known: from that peer, or else from any that \
                has it, or from shares. A pruned block stays until the node next prunes.",
        run: &getblockfrompeer,
    },
    Method {
        name: "gethistoryinfo",
        params: &[],
        about: "The shares of pruned blocks that this node holds, how many different ones the peers \
                offer for each range of heights, and what is being rebuilt.",
        run: &gethistoryinfo,
    },
];

fn getblockfrompeer(ctx: &Context, params: Params) -> RpcResult<EmptyObject> {
    let hash: BlockHash = params.get("blockhash")?;
    let peer: i64 = params.get("peer_id")?;
    let (block, is_held) = {
        let index = ctx.engine.chain.read();
        let entry = index.headers.get(hash);
        let block = entry.ok_or(Code::Misc.with("Block header missing"))?.id();
        if ctx.node.config.prune != Prune::Archive && block.height > index.tip().height {
            return Err(Code::Misc.with(
                "In prune mode, only blocks that the node has already synced previously can be \
                 fetched from a peer",
            ));
        }
        (
            block,
            index.has_body(hash) || block.height == Height::GENESIS,
        )
    };
    if is_held || ctx.engine.history.restored.stay(block) == Some(Stay::Asked) {
        return Err(Code::Misc.with("Block already downloaded"));
    }
    match ctx.node.net.fetch_block(block, known_peer(ctx, peer)?) {
        true => Ok(EmptyObject {}),
        false => Err(Code::Misc.with("Too many blocks are being fetched already")),
    }
}

fn known_peer(ctx: &Context, id: i64) -> RpcResult<PeerId> {
    let mut peers = ctx.node.net.peers().into_iter();
    match peers.find(|peer| i64::try_from(peer.id) == Ok(id)) {
        None => Err(Code::Misc.with("Peer does not exist")),
        Some(peer) if !peer.services.has(ServiceFlags::WITNESS) => {
            Err(Code::Misc.with("Pre-SegWit peer"))
        }
        Some(peer) => Ok(peer.id),
    }
}

#[derive(Serialize)]
struct HistoryInfo {
    epoch_length: u32,
    share: Option<Share>,
    held: Vec<Held>,
    bytes: u64,
    missing: Vec<Heights>,
    recoverable: bool,
    ranges: Vec<Range>,
    rebuilding: Vec<Rebuild>,
}

#[derive(Serialize)]
struct Share {
    needed: usize,
    index: u16,
}

#[derive(Serialize)]
struct Heights {
    first: u32,
    last: u32,
}

#[derive(Serialize)]
struct Held {
    #[serde(flatten)]
    heights: Heights,
    #[serde(flatten)]
    share: Share,
}

#[derive(Serialize)]
struct Range {
    #[serde(flatten)]
    heights: Heights,
    blocks_here: bool,
    blocks_at_peers: bool,
    shares: Vec<Offered>,
    recoverable: bool,
}

/// The different shares of one K.
#[derive(Serialize)]
struct Offered {
    needed: usize,
    offered: usize,
    with_own: usize,
}

impl From<ShareId> for Share {
    fn from(share: ShareId) -> Self {
        Self {
            needed: share.code().needed(),
            index: share.index(),
        }
    }
}

impl From<Holding> for Heights {
    fn from(Holding { first, last, .. }: Holding) -> Self {
        Self { first, last }
    }
}

impl From<HistoryRange> for Range {
    fn from(range: HistoryRange) -> Self {
        let (peers, all) = (range.peers, range.together);
        let shares = all.shares.iter().map(|(code, with_own)| Offered {
            needed: code.needed(),
            offered: peers.shares.get(code).copied().unwrap_or(0),
            with_own: *with_own,
        });
        Self {
            heights: Heights {
                first: all.first,
                last: all.last,
            },
            blocks_here: range.is_held,
            blocks_at_peers: peers.is_whole,
            shares: shares.collect(),
            recoverable: all.is_enough(),
        }
    }
}

fn gethistoryinfo(ctx: &Context, _: Params) -> RpcResult<HistoryInfo> {
    // In this order, an answer with nothing being rebuilt lists what that has left.
    let (report, engine) = (ctx.node.net.history(), &ctx.engine);
    let (holdings, unshared) = {
        let index = engine.chain.read();
        (engine.holdings(&index), engine.unshared_epochs(&index))
    };
    let held = holdings.into_iter().filter_map(|holding| {
        let (heights, share) = (holding.into(), holding.share?.into());
        Some(Held { heights, share })
    });
    let missing = Holding::merge(unshared.into_iter().map(|epoch| Holding {
        first: epoch.first(),
        last: epoch.last(),
        share: None,
    }));
    let ranges = Vec::from_iter(report.ranges.into_iter().map(Range::from));
    Ok(HistoryInfo {
        epoch_length: engine.chain.params().epoch_length.get(),
        share: engine.history.own.map(Share::from),
        held: held.collect(),
        bytes: engine.history.shares.all().iter().map(|it| it.bytes).sum(),
        missing: missing.into_iter().map(Heights::from).collect(),
        recoverable: ranges.iter().all(|range| range.recoverable),
        ranges,
        rebuilding: report.rebuilding,
    })
}
