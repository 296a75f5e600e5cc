//! `getpeerinfo`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use bitcoin::Amount;

use super::network::service_names;
use crate::api::rpc::prelude::*;
use crate::config::{Network, Reach, is_routable};
use crate::net::{Origin, PeerId, PeerInfo, Session};

pub const METHODS: &[Method] = &[Method {
    name: "getpeerinfo",
    params: &[],
    about: "Each connection: who it is, its traffic and how far it has synced.",
    run: &getpeerinfo,
}];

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
    AddrFetch,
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

fn network_name(peer: &PeerInfo, reach: &Reach) -> &'static str {
    let host = peer.address.ip();
    match reach.network_of(host) {
        _ if peer.is_onion => Network::Onion.name(),
        Network::Ipv4 | Network::Ipv6 if !is_routable(host) => "not_publicly_routable",
        network => network.name(),
    }
}

fn describe_peer(peer: PeerInfo, reach: &Reach) -> Peer {
    let seconds = |time: Option<Duration>| time.map(|time| Float(time.as_secs_f64()));
    let height = |height: Option<Height>| height.map_or(-1, i64::from);
    let connection_type = match peer.origin {
        Origin::Inbound => ConnectionType::Inbound,
        Origin::Manual => ConnectionType::Manual,
        Origin::Automatic => ConnectionType::OutboundFullRelay,
        Origin::Seed => ConnectionType::AddrFetch,
    };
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
        network: network_name(&peer, reach),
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
        connection_type,
        last_inv_sequence: peer.announced_sequence,
        inv_to_send: peer.unannounced,
        bip152_hb_from: peer.wants_compact_blocks,
        addr_relay_enabled: peer.relays_addresses,
        permissions: peer.permissions.names(),
        minfeefilter: Amount::from_sat(peer.fee_filter).into(),
        transport_protocol_type,
        session_id,
        bip152_hb_to: peer.pushes_compact_blocks,
        // The node has no first pass over headers.
        presynced_headers: -1,
    }
}
