//! Single connections: what each is, and making or using one by hand.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bitcoin::Amount;
use bitcoin::hex::FromHex;

use super::network::{done, service_names};
use crate::api::rpc::prelude::*;
use crate::config::{Network, Reach, is_routable};
use crate::net::{Framing, Origin, PeerId, PeerInfo, Session};

/// The most bytes in the command of a peer message.
const MAX_COMMAND: usize = 12;

pub const METHODS: &[Method] = &[
    Method {
        name: "addconnection",
        params: &[
            required("address", Kind::String),
            required("connection_type", Kind::String),
            required("v2transport", Kind::Bool),
        ],
        about: "Dials once, as if the node had chosen the peer. The type is \"outbound-full-relay\", \
                \"block-relay-only\", \"addr-fetch\" or \"feeler\".",
        run: &addconnection,
    },
    Method {
        name: "getpeerinfo",
        params: &[],
        about: "Each connection: who it is, its traffic and how far it has synced.",
        run: &getpeerinfo,
    },
    Method {
        name: "sendmsgtopeer",
        params: &[
            required("peer_id", Kind::Number),
            required("msg_type", Kind::String),
            required("msg", Kind::String),
        ],
        about: "Sends a peer the message msg_type, with the hex of msg as its payload.",
        run: &sendmsgtopeer,
    },
];

#[derive(Serialize)]
struct AddedConnection {
    address: String,
    connection_type: ConnectionType,
}

fn addconnection(ctx: &Context, params: Params) -> RpcResult<AddedConnection> {
    let origin = match params.get::<String>("connection_type")?.trim() {
        "outbound-full-relay" => Origin::Automatic,
        "block-relay-only" => Origin::BlockRelay,
        "addr-fetch" => Origin::Seed,
        "feeler" => Origin::Feeler,
        _ => return Err(Code::InvalidParameter.with(METHODS[0].help())),
    };
    let framing = Framing::latest(params.get("v2transport")?);
    if framing == Framing::V2 && !ctx.node.config.net.v2_transport {
        let why =
            "Error: Adding v2transport connections requires -v2transport init flag to be set.";
        return Err(Code::InvalidParameter.with(why));
    }
    let address: String = params.get("address")?;
    let has_room = ctx.node.net.add_connection(&address, origin, framing);
    let why = "Error: Already at capacity for specified connection type.";
    done(has_room, Code::ClientCapacityReached, why)?;
    Ok(AddedConnection {
        address,
        connection_type: origin.into(),
    })
}

fn sendmsgtopeer(ctx: &Context, params: Params) -> RpcResult<EmptyObject> {
    let (id, command): (i64, String) = (params.get("peer_id")?, params.get("msg_type")?);
    let why = format!("Error: msg_type too long, max length is {MAX_COMMAND}");
    done(command.len() <= MAX_COMMAND, Code::InvalidParameter, &why)?;
    let payload = Vec::from_hex(&params.get::<String>("msg")?);
    let payload =
        payload.map_err(|_| Code::InvalidParameter.with("Error parsing input for msg"))?;
    let is_sent = (id.try_into()).is_ok_and(|id| ctx.node.net.send(id, command, payload));
    done(is_sent, Code::Misc, "Error: Could not send message to peer")?;
    Ok(EmptyObject {})
}

#[derive(Serialize)]
struct Peer {
    id: PeerId,
    addr: String,
    addrbind: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    addrlocal: Option<SocketAddr>,
    network: &'static str,
    services: Hex,
    servicesnames: Vec<String>,
    relaytxes: bool,
    lastsend: u64,
    lastrecv: u64,
    last_transaction: u64,
    last_block: u64,
    bytessent: u64,
    bytesrecv: u64,
    conntime: u64,
    timeoffset: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pingtime: Option<Float>,
    #[serde(skip_serializing_if = "Option::is_none")]
    minping: Option<Float>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pingwait: Option<Float>,
    version: u32,
    subver: String,
    inbound: bool,
    startingheight: i32,
    /// A height, or -1 if none is known.
    synced_headers: i64,
    synced_blocks: i64,
    inflight: Vec<Height>,
    addr_processed: usize,
    addr_rate_limited: usize,
    bytessent_per_msg: BTreeMap<String, u64>,
    bytesrecv_per_msg: BTreeMap<String, u64>,
    connection_type: ConnectionType,
    last_inv_sequence: u64,
    inv_to_send: usize,
    bip152_hb_to: bool,
    bip152_hb_from: bool,
    presynced_headers: i64,
    addr_relay_enabled: bool,
    permissions: Vec<&'static str>,
    minfeefilter: Btc,
    transport_protocol_type: Transport,
    session_id: Hex,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum ConnectionType {
    Inbound,
    Manual,
    OutboundFullRelay,
    BlockRelayOnly,
    Feeler,
    AddrFetch,
}

impl From<Origin> for ConnectionType {
    fn from(origin: Origin) -> Self {
        match origin {
            Origin::Inbound => Self::Inbound,
            Origin::Manual => Self::Manual,
            Origin::Automatic => Self::OutboundFullRelay,
            Origin::BlockRelay => Self::BlockRelayOnly,
            Origin::Feeler => Self::Feeler,
            Origin::Seed => Self::AddrFetch,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Transport {
    Detecting,
    V1,
    V2,
}

fn getpeerinfo(ctx: &Context, _: Params) -> RpcResult<Vec<Peer>> {
    let (peers, reach) = (ctx.node.net.peers(), &ctx.node.config.net.reach);
    let described = peers.into_iter().map(|peer| describe_peer(peer, reach));
    Ok(described.collect())
}

pub fn network_name(host: IpAddr, reach: &Reach) -> &'static str {
    match reach.network_of(host) {
        Network::Ipv4 | Network::Ipv6 if !is_routable(host) => "not_publicly_routable",
        network => network.name(),
    }
}

fn describe_peer(peer: PeerInfo, reach: &Reach) -> Peer {
    let seconds = |time: Option<Duration>| time.map(|time| Float(time.as_secs_f64()));
    let height = |height: Option<Height>| height.map_or(-1, i64::from);
    let (transport_protocol_type, session_id) = match peer.session {
        Session::Detecting => (Transport::Detecting, Hex(Vec::new())),
        Session::V1 => (Transport::V1, Hex(Vec::new())),
        Session::V2(id) => (Transport::V2, Hex::of(id)),
    };
    Peer {
        id: peer.id,
        addr: peer
            .dialled
            .clone()
            .unwrap_or_else(|| peer.address.to_string()),
        addrbind: peer.bound_to,
        addrlocal: peer.seen_as,
        network: match peer.is_onion {
            true => Network::Onion.name(),
            false => network_name(peer.address.ip(), reach),
        },
        services: Hex::of(peer.services.to_u64().to_be_bytes()),
        servicesnames: service_names(peer.services),
        relaytxes: peer.relays_transactions,
        lastsend: peer.sent.last,
        lastrecv: peer.received.last,
        last_transaction: peer.last_transaction,
        last_block: peer.last_block,
        bytessent: peer.sent.bytes,
        bytesrecv: peer.received.bytes,
        conntime: peer.connected_at,
        timeoffset: peer.time_offset,
        pingtime: seconds(peer.ping),
        minping: seconds(peer.min_ping),
        pingwait: seconds(peer.ping_wait),
        version: peer.version,
        subver: peer.user_agent,
        inbound: peer.dialled.is_none(),
        startingheight: peer.start_height.unwrap_or(-1),
        synced_headers: height(peer.synced_headers),
        synced_blocks: height(peer.synced_blocks),
        inflight: peer.in_flight,
        addr_processed: peer.addresses_processed,
        addr_rate_limited: peer.addresses_refused,
        bytessent_per_msg: peer.sent.by_command,
        bytesrecv_per_msg: peer.received.by_command,
        connection_type: peer.origin.into(),
        last_inv_sequence: peer.announced_sequence,
        inv_to_send: peer.unannounced,
        bip152_hb_from: peer.wants_compact_blocks,
        addr_relay_enabled: peer.relays_addresses,
        permissions: peer.permissions.names(),
        minfeefilter: Amount::from_sat(peer.fee_filter).into(),
        transport_protocol_type,
        session_id,
        bip152_hb_to: peer.pushes_compact_blocks,
        presynced_headers: height(peer.presynced_headers),
    }
}
