//! Making and closing connections, and the node's own place in the network.

use std::time::SystemTime;

use bitcoin::p2p::ServiceFlags;

use super::chain::warnings;
use crate::api::rpc::prelude::*;
use crate::config::{DEFAULT_PEER_PORT, Endpoint, Network};
use crate::net::{Framing, LocalAddress, PeerInfo, UploadTarget};

/// The release of Bitcoin Core whose RPC this follows. Clients choose their parsers by it.
const RPC_VERSION: u32 = 310_000;

pub const METHODS: &[Method] = &[
    Method {
        name: "addnode",
        params: &[
            required("node", Kind::String),
            required("command", Kind::String),
            optional("v2transport", Kind::Bool),
        ],
        about: "\"add\" keeps a connection to host:port, \"remove\" stops that, and \"onetry\" dials once. \
                With v2transport false, the dial is not encrypted.",
        run: &addnode,
    },
    Method {
        name: "disconnectnode",
        params: &[
            optional("address", Kind::String),
            optional("nodeid", Kind::Number),
        ],
        about: "Closes the connection with this address, or with this id of getpeerinfo.",
        run: &disconnectnode,
    },
    Method {
        name: "getaddednodeinfo",
        params: &[optional("node", Kind::String)],
        about: "The peers of -addnode and addnode, and whether each is connected.",
        run: &getaddednodeinfo,
    },
    Method {
        name: "getconnectioncount",
        params: &[],
        about: "The number of peers.",
        run: &getconnectioncount,
    },
    Method {
        name: "getnettotals",
        params: &[],
        about: "The bytes sent to and received from peers.",
        run: &getnettotals,
    },
    Method {
        name: "getnetworkinfo",
        params: &[],
        about: "The node's version, services, connections and relay fees. version is the release \
                of Bitcoin Core whose RPC it follows; subversion has its own.",
        run: &getnetworkinfo,
    },
    Method {
        name: "ping",
        params: &[],
        about: "Pings every peer. getpeerinfo shows the times.",
        run: &ping,
    },
    Method {
        name: "setnetworkactive",
        params: &[required("state", Kind::Bool)],
        about: "With false, closes every connection and makes no more until true is given.",
        run: &setnetworkactive,
    },
];

/// An error unless the change was made.
pub fn done(is_done: bool, code: Code, otherwise: &str) -> RpcResult<()> {
    is_done.then_some(()).ok_or_else(|| code.with(otherwise))
}

fn addnode(ctx: &Context, params: Params) -> RpcResult<()> {
    let (net, target) = (&ctx.node.net, params.get::<String>("node")?);
    let command = params.get::<String>("command")?;
    let has_v2 = ctx.node.config.net.v2_transport;
    let framing = Framing::latest(params.get_or("v2transport", has_v2)?);
    if framing == Framing::V2 && !has_v2 && ["add", "remove", "onetry"].contains(&&*command) {
        let why = "Error: v2transport requested but not enabled (see -v2transport)";
        return Err(Code::InvalidParameter.with(why));
    }
    match command.as_str() {
        "onetry" => {
            net.try_node(&target, framing);
            Ok(())
        }
        "add" => done(
            net.add_node(&target, framing),
            Code::NodeAlreadyAdded,
            "Error: Node already added",
        ),
        "remove" => {
            let why = "Error: Node could not be removed. It has not been added previously.";
            done(net.remove_node(&target), Code::NodeNotAdded, why)
        }
        _ => Err(Code::Misc.with(r#"addnode takes the command "add", "remove" or "onetry""#)),
    }
}

fn disconnectnode(ctx: &Context, params: Params) -> RpcResult<()> {
    let (address, id): (Option<String>, Option<i64>) =
        (params.get("address")?, params.get("nodeid")?);
    let was_connected = match (address.as_deref(), id) {
        (Some(address), None) => ctx.node.net.disconnect_address(address),
        (None | Some(""), Some(id)) => id.try_into().is_ok_and(|id| ctx.node.net.disconnect(id)),
        _ => {
            return Err(
                Code::InvalidParams.with("Only one of address and nodeid should be provided.")
            );
        }
    };
    done(
        was_connected,
        Code::NodeNotConnected,
        "Node not found in connected nodes",
    )
}

#[derive(Serialize)]
struct AddedNode {
    addednode: String,
    connected: bool,
    addresses: Vec<AddedAddress>,
}

#[derive(Serialize)]
struct AddedAddress {
    address: String,
    connected: Direction,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Direction {
    Inbound,
    Outbound,
}

fn getaddednodeinfo(ctx: &Context, params: Params) -> RpcResult<Vec<AddedNode>> {
    let mut added = ctx.node.net.added_nodes();
    if let Some(wanted) = params.get::<Option<String>>("node")? {
        added.retain(|target| *target == wanted);
        done(
            !added.is_empty(),
            Code::NodeNotAdded,
            "Error: Node has not been added.",
        )?;
    }
    let peers = ctx.node.net.peers();
    let describe = |target: String| {
        let literal = Endpoint::parse(&target, DEFAULT_PEER_PORT).and_then(|it| it.literal());
        let is_meant = |peer: &&PeerInfo| {
            Some(peer.address) == literal || peer.dialled.as_ref() == Some(&target)
        };
        let peer = peers.iter().find(is_meant);
        let address = peer.map(|peer| AddedAddress {
            address: match &peer.dialled {
                Some(name) if peer.address.ip().is_unspecified() => name.clone(),
                _ => peer.address.to_string(),
            },
            connected: (peer.dialled.as_ref()).map_or(Direction::Inbound, |_| Direction::Outbound),
        });
        AddedNode {
            addednode: target,
            connected: peer.is_some(),
            addresses: Vec::from_iter(address),
        }
    };
    Ok(added.into_iter().map(describe).collect())
}

fn getconnectioncount(ctx: &Context, _: Params) -> RpcResult<usize> {
    Ok(ctx.node.net.peers().len())
}

#[derive(Serialize)]
struct NetTotals {
    totalbytesrecv: u64,
    totalbytessent: u64,
    timemillis: u128,
    uploadtarget: UploadTarget,
}

fn getnettotals(ctx: &Context, _: Params) -> RpcResult<NetTotals> {
    let totals = ctx.node.net.totals();
    Ok(NetTotals {
        totalbytesrecv: totals.received,
        totalbytessent: totals.sent,
        timemillis: SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_millis(),
        uploadtarget: ctx.node.net.upload_target(),
    })
}

pub fn service_names(services: ServiceFlags) -> Vec<String> {
    let name = |bit| match bit {
        0 => "NETWORK".into(),
        2 => "BLOOM".into(),
        3 => "WITNESS".into(),
        6 => "COMPACT_FILTERS".into(),
        10 => "NETWORK_LIMITED".into(),
        11 => "P2P_V2".into(),
        26 => "SECUREPRUNE".into(),
        _ => format!("UNKNOWN[2^{bit}]"),
    };
    (0..64)
        .filter(|bit| (services.to_u64() >> bit) & 1 == 1)
        .map(name)
        .collect()
}

#[derive(Serialize)]
struct NetworkInfo {
    version: u32,
    subversion: String,
    protocolversion: u32,
    localservices: Hex,
    localservicesnames: Vec<String>,
    localrelay: bool,
    timeoffset: i64,
    networkactive: bool,
    connections: usize,
    connections_in: usize,
    connections_out: usize,
    networks: [Reachability; 5],
    relayfee: Btc,
    incrementalfee: Btc,
    localaddresses: Vec<LocalAddress>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Reachability {
    name: &'static str,
    limited: bool,
    reachable: bool,
    proxy: String,
    proxy_randomize_credentials: bool,
}

fn getnetworkinfo(ctx: &Context, _: Params) -> RpcResult<NetworkInfo> {
    let (net, config) = (&ctx.node.net, &ctx.node.config.net);
    let (peers, services) = (net.peers(), net.services());
    let outbound = peers.iter().filter(|peer| peer.dialled.is_some()).count();
    let policy = ctx.engine.mempool.lock().policy().clone();
    let networks = Network::ALL.map(|network| {
        let reachable = config.reach.allows(network);
        let proxy = config.reach.proxy_of(network);
        Reachability {
            name: network.name(),
            limited: !reachable,
            reachable,
            proxy: proxy.map_or_else(String::new, |proxy| proxy.to_string()),
            proxy_randomize_credentials: proxy.is_some() && config.reach.isolates_streams,
        }
    });
    Ok(NetworkInfo {
        version: RPC_VERSION,
        subversion: net.user_agent(),
        protocolversion: secureprune_bitcoin::message::PROTOCOL_VERSION,
        localservices: Hex::of(services.to_u64().to_be_bytes()),
        localservicesnames: service_names(services),
        localrelay: !config.blocks_only,
        timeoffset: net.time_offset(),
        networkactive: net.is_active(),
        connections: peers.len(),
        connections_in: peers.len() - outbound,
        connections_out: outbound,
        networks,
        relayfee: policy.min_relay_fee.per_kvb().into(),
        incrementalfee: policy.incremental_fee.per_kvb().into(),
        localaddresses: net.local_addresses(),
        warnings: warnings(ctx),
    })
}

fn ping(ctx: &Context, _: Params) -> RpcResult<()> {
    ctx.node.net.ping();
    Ok(())
}

fn setnetworkactive(ctx: &Context, params: Params) -> RpcResult<bool> {
    ctx.node.net.set_active(params.get("state")?);
    Ok(ctx.node.net.is_active())
}
