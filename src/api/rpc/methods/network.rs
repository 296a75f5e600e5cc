//! Peers and bans.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use bitcoin::Amount;
use bitcoin::p2p::ServiceFlags;

use super::chain::warnings;
use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::config::subnet;
use crate::net::{BanFileError, PeerInfo};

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
        about: "\"add\" keeps a connection to host:port, \"remove\" stops that, and \"onetry\" dials once.",
        run: addnode,
    },
    Method {
        name: "clearbanned",
        params: &[],
        about: "Lifts every ban.",
        run: |ctx, _| Ok(json!(ctx.node.net.clear_bans()?)),
    },
    Method {
        name: "disconnectnode",
        params: &[
            optional("address", Kind::String),
            optional("nodeid", Kind::Number),
        ],
        about: "Closes the connection with this address, or with this id of getpeerinfo.",
        run: disconnectnode,
    },
    Method {
        name: "getaddednodeinfo",
        params: &[optional("node", Kind::String)],
        about: "The peers of -addnode and addnode, and whether each is connected.",
        run: getaddednodeinfo,
    },
    Method {
        name: "getconnectioncount",
        params: &[],
        about: "The number of peers.",
        run: |ctx, _| Ok(ctx.node.net.peers().len().into()),
    },
    Method {
        name: "getnettotals",
        params: &[],
        about: "The bytes sent to and received from peers.",
        run: getnettotals,
    },
    Method {
        name: "getnetworkinfo",
        params: &[],
        about: "The node's version, services, connections and relay fees. version is the release \
                of Bitcoin Core whose RPC it follows; subversion has its own.",
        run: getnetworkinfo,
    },
    Method {
        name: "getpeerinfo",
        params: &[],
        about: "Each connection: who it is, its traffic and how far it has synced.",
        run: |ctx, _| Ok(ctx.node.net.peers().iter().map(describe_peer).collect()),
    },
    Method {
        name: "listbanned",
        params: &[],
        about: "The bans in force.",
        run: listbanned,
    },
    Method {
        name: "ping",
        params: &[],
        about: "Pings every peer. getpeerinfo shows the times.",
        run: |ctx, _| Ok(json!(ctx.node.net.ping())),
    },
    Method {
        name: "setban",
        params: &[
            required("subnet", Kind::String),
            required("command", Kind::String),
            optional("bantime", Kind::Number),
            optional("absolute", Kind::Bool),
        ],
        about: "\"add\" bans an address or subnet for bantime seconds, or until then if absolute. \
                \"remove\" lifts the ban.",
        run: setban,
    },
    Method {
        name: "setnetworkactive",
        params: &[required("state", Kind::Bool)],
        about: "With false, closes every connection and makes no more until true is given.",
        run: |ctx, params| {
            ctx.node.net.set_active(params.get("state")?);
            Ok(ctx.node.net.is_active().into())
        },
    },
];

impl From<BanFileError> for RpcError {
    fn from(error: BanFileError) -> Self {
        Code::Database.with(error)
    }
}

/// Null if the change was made.
fn done(is_done: bool, code: Code, otherwise: &str) -> RpcResult {
    is_done
        .then_some(Value::Null)
        .ok_or_else(|| code.with(otherwise))
}

fn addnode(ctx: &Context, params: Params) -> RpcResult {
    let (net, target) = (&ctx.node.net, params.get::<String>("node")?);
    if params.get_or("v2transport", false)? {
        let why = "Error: v2transport requested but not enabled (see -v2transport)";
        return Err(Code::InvalidParameter.with(why));
    }
    match params.get::<String>("command")?.as_str() {
        "onetry" => Ok(json!(net.try_node(&target))),
        "add" => done(
            net.add_node(&target),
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

fn disconnectnode(ctx: &Context, params: Params) -> RpcResult {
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

fn getaddednodeinfo(ctx: &Context, params: Params) -> RpcResult {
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
        let peer = peers
            .iter()
            .find(|peer| peer.dialled.as_ref() == Some(&target));
        let address = peer.map(|peer| json!({ "address": peer.address, "connected": "outbound" }));
        json!({ "addednode": target, "connected": peer.is_some(), "addresses": address.as_slice() })
    };
    Ok(added.into_iter().map(describe).collect())
}

fn getnettotals(ctx: &Context, _: Params) -> RpcResult {
    let totals = ctx.node.net.totals();
    Ok(json!({
        "totalbytesrecv": totals.received,
        "totalbytessent": totals.sent,
        "timemillis": SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis(),
        // Uploads have no limit, which Core writes like this.
        "uploadtarget": {
            "timeframe": 86_400,
            "target": 0,
            "target_reached": false,
            "serve_historical_blocks": true,
            "bytes_left_in_cycle": 0,
            "time_left_in_cycle": 0,
        },
    }))
}

fn service_names(services: ServiceFlags) -> Vec<String> {
    let name = |bit| match bit {
        0 => "NETWORK".into(),
        2 => "BLOOM".into(),
        3 => "WITNESS".into(),
        6 => "COMPACT_FILTERS".into(),
        10 => "NETWORK_LIMITED".into(),
        11 => "P2P_V2".into(),
        _ => format!("UNKNOWN[2^{bit}]"),
    };
    (0..64)
        .filter(|bit| (services.to_u64() >> bit) & 1 == 1)
        .map(name)
        .collect()
}

fn getnetworkinfo(ctx: &Context, _: Params) -> RpcResult {
    let net = &ctx.node.net;
    let (peers, services) = (net.peers(), net.services());
    let outbound = peers.iter().filter(|peer| peer.dialled.is_some()).count();
    let policy = ctx.engine.mempool.lock().policy().clone();
    let networks = ["ipv4", "ipv6", "onion", "i2p", "cjdns"].map(|name| {
        let reachable = name.starts_with("ipv");
        json!({
            "name": name,
            "limited": !reachable,
            "reachable": reachable,
            "proxy": "",
            "proxy_randomize_credentials": false,
        })
    });
    Ok(json!({
        "version": RPC_VERSION,
        "subversion": net.user_agent(),
        "protocolversion": secureprune_bitcoin::message::PROTOCOL_VERSION,
        "localservices": format!("{:016x}", services.to_u64()),
        "localservicesnames": service_names(services),
        "localrelay": true,
        // Peers never adjust our clock.
        "timeoffset": 0,
        "networkactive": net.is_active(),
        "connections": peers.len(),
        "connections_in": peers.len() - outbound,
        "connections_out": outbound,
        "networks": networks,
        "relayfee": btc(policy.min_relay_fee.per_kvb()),
        "incrementalfee": btc(policy.incremental_fee.per_kvb()),
        "localaddresses": [],
        "warnings": warnings(ctx),
    }))
}

fn network_name(address: IpAddr) -> &'static str {
    match address.to_canonical() {
        IpAddr::V4(ip) if !(ip.is_loopback() || ip.is_private() || ip.is_link_local()) => "ipv4",
        IpAddr::V6(ip)
            if !(ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local()) =>
        {
            "ipv6"
        }
        _ => "not_publicly_routable",
    }
}

fn describe_peer(peer: &PeerInfo) -> Value {
    let seconds = |time: Option<Duration>| time.map(|time| json::float(time.as_secs_f64()));
    let height = |height: Option<u32>| height.map_or(-1, i64::from);
    let connection_type = match (&peer.dialled, peer.is_manual) {
        (None, _) => "inbound",
        (_, true) => "manual",
        (_, false) => "outbound-full-relay",
    };
    let mut json = json!({
        "id": peer.id,
        "addr": peer.dialled.clone().unwrap_or_else(|| peer.address.to_string()),
        "addrbind": peer.bound_to,
        "addrlocal": peer.seen_as,
        "network": network_name(peer.address.ip()),
        "services": format!("{:016x}", peer.services.to_u64()),
        "servicesnames": service_names(peer.services),
        "relaytxes": peer.relays_transactions,
        "lastsend": peer.sent.last,
        "lastrecv": peer.received.last,
        "last_transaction": peer.last_transaction,
        "last_block": peer.last_block,
        "bytessent": peer.sent.bytes,
        "bytesrecv": peer.received.bytes,
        "conntime": peer.connected_at,
        "timeoffset": peer.time_offset,
        "pingtime": seconds(peer.ping),
        "minping": seconds(peer.min_ping),
        "pingwait": seconds(peer.ping_wait),
        "version": peer.version,
        "subver": peer.user_agent,
        "inbound": peer.dialled.is_none(),
        "startingheight": peer.start_height,
        "synced_headers": height(peer.synced_headers),
        "synced_blocks": height(peer.synced_blocks),
        "inflight": peer.in_flight,
        "addr_processed": peer.addresses_processed,
        "addr_rate_limited": peer.addresses_refused,
        "bytessent_per_msg": peer.sent.by_command,
        "bytesrecv_per_msg": peer.received.by_command,
        "connection_type": connection_type,
    });
    // What is the same for every peer, because this node has only one way to treat them.
    let fixed = json!({
        "last_inv_sequence": 0,
        "inv_to_send": 0,
        "bip152_hb_to": false,
        "bip152_hb_from": false,
        "presynced_headers": -1,
        "addr_relay_enabled": true,
        "permissions": [],
        "minfeefilter": btc(Amount::ZERO),
        "transport_protocol_type": "v1",
        "session_id": "",
    });
    json::extend(&mut json, fixed);
    if let Value::Object(fields) = &mut json {
        fields.retain(|_, value| !value.is_null());
    }
    json
}

fn setban(ctx: &Context, params: Params) -> RpcResult {
    let subnet = subnet(&params.get::<String>("subnet")?);
    let subnet = subnet.ok_or_else(|| Code::InvalidIpOrSubnet.with("Error: Invalid IP/Subnet"))?;
    match params.get::<String>("command")?.as_str() {
        "add" => {
            let time = u64::try_from(params.get_or("bantime", 0_i64)?).unwrap_or(0);
            let now = ctx.engine.clock.now();
            let until = match params.get_or("absolute", false)? {
                true if time < now => {
                    return Err(
                        Code::InvalidParameter.with("Error: Absolute timestamp is in the past")
                    );
                }
                true => Some(time),
                false => (time > 0).then(|| now.saturating_add(time)),
            };
            let why = "Error: IP/Subnet already banned";
            done(
                ctx.node.net.ban(subnet, until)?,
                Code::NodeAlreadyAdded,
                why,
            )
        }
        "remove" => {
            let why =
                "Error: Unban failed. Requested address/subnet was not previously manually banned.";
            done(ctx.node.net.unban(subnet)?, Code::InvalidIpOrSubnet, why)
        }
        _ => Err(Code::Misc.with(r#"setban takes the command "add" or "remove""#)),
    }
}

fn listbanned(ctx: &Context, _: Params) -> RpcResult {
    let now = ctx.engine.clock.now();
    let mut bans = ctx.node.net.bans();
    bans.sort_by_key(|ban| ban.subnet);
    let described = bans.iter().map(|ban| {
        json!({
            "address": ban.subnet.to_string(),
            "ban_created": ban.created,
            "banned_until": ban.until,
            "ban_duration": ban.until.saturating_sub(ban.created),
            "time_remaining": ban.until.saturating_sub(now),
        })
    });
    Ok(described.collect())
}
