//! The life of a connection: dialling, admission, the handshake, pings and timeouts.

mod dialler;
mod ping;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, ServiceFlags};
use rand::Rng;
use secureprune_bitcoin::message::{MAX_USER_AGENT, Message, PROTOCOL_VERSION};
use tracing::{debug, info, warn};

pub use dialler::{Dialler, redial_delay};

use super::context::{Context, Disconnected};
use super::disconnect::{Blame, DisconnectReason};
use super::{Action, Link};
use crate::config::NetConfig;
use crate::engine::Engine;
use crate::net::bans::Bans;
use crate::net::{PeerId, PeerInfo, limits};
use ping::Ping;

use crate::consensus::Height;

/// The first version with `sendheaders`.
const OLDEST_VERSION: u32 = 70012;

pub struct ConnectionManager {
    is_active: bool,
    max_connections: usize,
    user_agent: String,
    bans: Bans,
    ban_time: u64,
    /// Hosts that have lied, and until when they are refused. Loopback is never among them: there
    /// the honest peers share the liar's address.
    discouraged: BTreeMap<IpAddr, Duration>,
    dialler: Dialler,
    peers: BTreeMap<PeerId, Connection>,
}

struct Connection {
    opened: Duration,
    /// The same in seconds since 1970, for reports.
    connected_at: u64,
    /// How many seconds the peer's clock is ahead of ours, for reports.
    time_offset: i64,
    /// The nonce in our `version`.
    nonce: u64,
    ping: Ping,
}

pub fn local_services(engine: &Engine) -> ServiceFlags {
    match engine.chain.read().active().first_held() {
        Height::GENESIS => ServiceFlags::WITNESS | ServiceFlags::NETWORK,
        _ => ServiceFlags::WITNESS,
    }
}

/// In the form of BIP14.
fn user_agent(comments: &[String]) -> String {
    let mut agent = format!("/securePrune:{}", env!("CARGO_PKG_VERSION"));
    let mut comments = comments.join("; ");
    // The configuration admits only ASCII here.
    comments.truncate(MAX_USER_AGENT - agent.len() - 3);
    if !comments.is_empty() {
        agent += &format!("({comments})");
    }
    agent + "/"
}

impl ConnectionManager {
    pub fn new(config: &NetConfig, bans: Bans) -> Self {
        Self {
            is_active: config.active,
            max_connections: config.max_connections,
            user_agent: user_agent(&config.user_agent_comments),
            bans,
            ban_time: config.ban_time,
            discouraged: BTreeMap::new(),
            dialler: Dialler::new(config),
            peers: BTreeMap::new(),
        }
    }

    /// Adds the peer to the table. One that is refused is disconnected from there like any other.
    pub fn peer_connected(&mut self, cx: &mut Context, id: PeerId, link: Link) {
        let dialled = link.dialled.as_deref();
        let is_outbound = dialled.is_some();
        let is_manual = dialled.is_some_and(|name| self.dialler.is_manual(name));
        let refusal = if !self.is_active {
            Some(DisconnectReason::Inactive)
        } else if is_manual {
            None
        } else if self.is_refused(cx, link.address.ip()) {
            Some(DisconnectReason::Banned)
        } else {
            (self.is_full(cx) && !self.evict(cx)).then_some(DisconnectReason::Full)
        };
        let connection = Connection {
            opened: cx.now,
            connected_at: cx.engine.clock.now(),
            time_offset: 0,
            nonce: cx.rng.r#gen(),
            ping: Ping::default(),
        };
        self.peers.insert(id, connection);
        cx.peers.insert(id, link, is_manual);
        match refusal {
            Some(reason) => cx.disconnect(id, reason),
            None if is_outbound => self.send_version(cx, id),
            None => {}
        }
    }

    pub fn peer_disconnected(&mut self, cx: &Context, gone: &Disconnected) {
        let Disconnected { id, peer, reason } = gone;
        self.peers.remove(id);
        let (address, blame) = (peer.link().address, reason.blame());
        // A port scan must not be able to fill the log.
        match blame {
            _ if !peer.is_ready() && !peer.is_manual() => {}
            Blame::Liar | Blame::Useless => warn!("Dropped peer {id} ({address}): {reason}"),
            _ if peer.is_ready() && peer.is_manual() => {
                info!("Closed peer {id} ({address}): {reason}");
            }
            _ => {}
        }
        if let Some(name) = &peer.link().dialled {
            self.dialler.ended(name, blame, cx.now);
        }
        if blame == Blame::Liar && !address.ip().is_loopback() {
            self.discouraged.retain(|_, until| cx.now < *until);
            if self.discouraged.len() < limits::DISCOURAGED_HOSTS {
                let until = cx.now + limits::DISCOURAGEMENT;
                self.discouraged.insert(address.ip(), until);
            }
        }
    }

    pub fn received_version(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        version: VersionMessage,
    ) -> Result<(), DisconnectReason> {
        let mut others = self.peers.iter().filter(|(other, _)| **other != id);
        if let Some((&other, _)) = others.find(|(_, ours)| ours.nonce == version.nonce)
            && cx.peers.get(other).is_some_and(|peer| !peer.is_ready())
        {
            cx.disconnect(other, DisconnectReason::Ourselves);
            return Err(DisconnectReason::Ourselves);
        }
        let peer = cx.peers.get_mut(id).filter(|peer| !peer.has_version());
        let (Some(peer), Some(connection)) = (peer, self.peers.get_mut(&id)) else {
            return Ok(());
        };
        if version.version < OLDEST_VERSION {
            return Err(DisconnectReason::Obsolete(version.version));
        }
        connection.time_offset = (version.timestamp).saturating_sub(cx.engine.clock.now() as i64);
        peer.set_version(version);
        if peer.link().dialled.is_none() {
            self.send_version(cx, id);
        }
        cx.outbox.send(id, Message::Verack);
        Ok(())
    }

    /// Says whether this has finished the handshake.
    pub fn received_verack(&mut self, cx: &mut Context, id: PeerId) -> bool {
        let Some(peer) = cx.peers.get_mut(id) else {
            return false;
        };
        if !peer.finish_handshake() {
            return false;
        }
        let address = peer.link().address;
        if let Some(name) = &peer.link().dialled {
            info!("Connected to peer {id} ({address})");
            self.dialler.reached(name);
        } else {
            debug!("Accepted peer {id} ({address})");
        }
        true
    }

    pub fn received_pong(&mut self, cx: &mut Context, id: PeerId, nonce: u64) {
        if let Some(connection) = self.peers.get_mut(&id)
            && let Some(sent) = connection.ping.received_pong(nonce, cx.now)
            && let Some(in_flight) = cx.peers.in_flight(id)
        {
            in_flight.overtake_before(sent);
        }
    }

    /// Drops the peers whose time is up, and pings those that are due.
    pub fn tick(&mut self, cx: &mut Context, is_not_reading: impl Fn(&Context, PeerId) -> bool) {
        let (now, timeouts) = (cx.now, cx.timeouts);
        cx.disconnect_where(|cx, id, peer| {
            let connection = self.peers.get(&id)?;
            if !peer.is_ready() {
                let is_over = now > connection.opened + timeouts.stall();
                is_over.then_some(DisconnectReason::NoHandshake)
            } else if connection.ping.has_timed_out(now) {
                Some(DisconnectReason::NoPong)
            } else if is_not_reading(cx, id) {
                Some(DisconnectReason::NotReading)
            } else {
                let item = peer.in_flight.stalled_on(now, timeouts);
                item.map(DisconnectReason::Stalled)
            }
        });
        for (id, Connection { ping, .. }) in &mut self.peers {
            if let Some(peer) = cx.peers.get(*id).filter(|peer| peer.is_ready())
                && ping.is_due(now, peer.in_flight.needs_ping(now))
            {
                let nonce = cx.rng.r#gen();
                ping.sent(nonce, now);
                cx.outbox.send(*id, Message::Ping(nonce));
            }
        }
    }

    /// Dials the targets that are due, and the `automatic` address that the node has chosen.
    pub fn dial(&mut self, cx: &mut Context, automatic: Option<SocketAddr>) {
        if !self.is_active {
            return;
        }
        if let Some(address) = automatic {
            self.dialler.try_automatic(address.to_string());
        }
        for target in self.dialler.take_due(cx.now) {
            cx.outbox.push(Action::Dial(target));
        }
    }

    pub fn dial_failed(&mut self, cx: &Context, target: &str, why: &str) {
        if self.dialler.ended(target, Blame::Nobody, cx.now) {
            info!("Cannot connect to {target:?}: {why}");
        }
    }

    /// Whether there is room for a connection to an address that the node chooses itself.
    pub fn has_automatic_slot(&self, cx: &Context) -> bool {
        self.is_active && self.dialler.automatic() < limits::AUTOMATIC_PEERS && !self.is_full(cx)
    }

    /// Whether `address` is not refused, not a target already, and not connected.
    pub fn may_dial(&self, cx: &Context, address: SocketAddr) -> bool {
        !self.is_refused(cx, address.ip())
            && !self.dialler.knows(&address.to_string())
            && (cx.peers.iter()).all(|(_, peer)| peer.link().address != address)
    }

    /// Whether a dial of `name` has yet to succeed or fail.
    pub fn is_dialling(&self, cx: &Context, name: &str) -> bool {
        let mut links = cx.peers.iter().map(|(_, peer)| peer.link());
        self.is_active
            && self.dialler.is_due_or_busy(name)
            && !links.any(|link| link.dialled.as_deref() == Some(name))
    }

    pub fn dialler(&self) -> &Dialler {
        &self.dialler
    }

    pub fn dialler_mut(&mut self) -> &mut Dialler {
        &mut self.dialler
    }

    pub fn user_agent(&self) -> &str {
        &self.user_agent
    }

    pub fn ping_all(&mut self, now: Duration) {
        for connection in self.peers.values_mut() {
            connection.ping.schedule(now);
        }
    }

    pub fn is_active(&self) -> bool {
        self.is_active
    }

    pub fn set_active(&mut self, cx: &mut Context, is_active: bool) {
        self.is_active = is_active;
        cx.disconnect_where(|_, _, _| (!is_active).then_some(DisconnectReason::Inactive));
    }

    /// Some may have ended.
    pub fn bans(&self) -> &Bans {
        &self.bans
    }

    /// `-bantime`, in seconds.
    pub fn ban_time(&self) -> u64 {
        self.ban_time
    }

    /// Replaces the bans, and drops the peers that a new one covers.
    pub fn set_bans(&mut self, cx: &mut Context, bans: Bans) {
        let (old, now) = (
            std::mem::replace(&mut self.bans, bans),
            cx.engine.clock.now(),
        );
        cx.disconnect_where(|_, _, peer| {
            let host = peer.link().address.ip();
            let is_new = self.bans.covers(host, now) && !old.covers(host, now);
            is_new.then_some(DisconnectReason::Banned)
        });
    }

    pub fn describe(&self, info: &mut PeerInfo, now: Duration) {
        if let Some(connection) = self.peers.get(&info.id) {
            info.connected_at = connection.connected_at;
            info.time_offset = connection.time_offset;
            connection.ping.describe(info, now);
        }
    }

    fn is_refused(&self, cx: &Context, host: IpAddr) -> bool {
        self.bans.covers(host, cx.engine.clock.now())
            || (self.discouraged.get(&host)).is_some_and(|until| cx.now < *until)
    }

    /// The connections that the user asks for do not count.
    fn is_full(&self, cx: &Context) -> bool {
        let counted = cx.peers.iter().filter(|(_, peer)| !peer.is_manual());
        counted.count() >= self.max_connections
    }

    /// Frees the slot of a connection that is late with its handshake, if there is one.
    fn evict(&self, cx: &mut Context) -> bool {
        let is_late = |connection: &Connection| cx.now > connection.opened + cx.timeouts.answer();
        let idle = cx.peers.iter().find(|(id, peer)| {
            !peer.is_ready() && !peer.is_manual() && self.peers.get(id).is_some_and(is_late)
        });
        let Some((id, _)) = idle else {
            return false;
        };
        cx.disconnect(id, DisconnectReason::NoHandshake);
        true
    }

    fn send_version(&self, cx: &mut Context, id: PeerId) {
        let (Some(peer), Some(connection)) = (cx.peers.get(id), self.peers.get(&id)) else {
            return;
        };
        let services = local_services(&cx.engine);
        let version = VersionMessage {
            version: PROTOCOL_VERSION,
            services,
            timestamp: cx.engine.clock.now() as i64,
            receiver: Address::new(&peer.link().address, ServiceFlags::NONE),
            sender: Address::new(&(Ipv4Addr::UNSPECIFIED, 0).into(), services),
            nonce: connection.nonce,
            user_agent: self.user_agent.clone(),
            start_height: cx
                .engine
                .chain
                .read()
                .live()
                .tip()
                .height
                .to_u32()
                .cast_signed(),
            relay: true,
        };
        cx.outbox.send(id, Message::Version(version));
    }
}
