//! The life of a connection: dialling, admission, the handshake, pings and timeouts.

mod dialler;
mod eviction;
mod handshake;
mod lagging;
mod ping;
mod time_offsets;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rand::Rng;
use secureprune_bitcoin::message::Message;
use tracing::{debug, info, warn};

pub use dialler::{Dialler, redial_delay};

use super::context::{Context, Disconnected};
use super::disconnect::{Blame, DisconnectReason};
use super::headers::HeaderManager;
use super::{Action, Dial, Link};
use crate::config::{NetConfig, Permissions, Whitelist};
use crate::net::bans::Bans;
use crate::net::{Origin, PeerId, PeerInfo, limits};
use eviction::Candidate;
use lagging::Lagging;
use ping::Ping;
use time_offsets::TimeOffsets;

pub struct ConnectionManager {
    is_active: bool,
    max_connections: usize,
    whitelist: Whitelist,
    onion_binds: Vec<SocketAddr>,
    /// `-peertimeout`.
    handshake_timeout: Option<Duration>,
    is_blocks_only: bool,
    logs_addresses: bool,
    /// Keeps peers from knowing which address groups are safe from eviction.
    group_salt: u64,
    time_offsets: TimeOffsets,
    user_agent: String,
    bans: Bans,
    ban_time: u64,
    /// Hosts that have lied, and until when they are refused. Loopback is never among them: there
    /// the honest peers share the liar's address.
    discouraged: BTreeMap<IpAddr, Duration>,
    dialler: Dialler,
    lagging: Lagging,
    peers: BTreeMap<PeerId, Connection>,
}

struct Connection {
    opened: Duration,
    /// The same by [`ConnectionManager::timer`].
    timer_start: Duration,
    /// The same in seconds since 1970, for reports.
    connected_at: u64,
    /// How many seconds the peer's clock is ahead of ours, for reports.
    time_offset: i64,
    /// The nonce in our `version`.
    nonce: u64,
    ping: Ping,
}

impl ConnectionManager {
    pub fn new(config: &NetConfig, bans: Bans, group_salt: u64) -> Self {
        Self {
            is_active: config.active,
            max_connections: config.max_connections,
            whitelist: config.whitelist.clone(),
            onion_binds: config.onion_binds.clone(),
            handshake_timeout: config.handshake_timeout,
            is_blocks_only: config.blocks_only,
            logs_addresses: config.log_addresses,
            group_salt,
            time_offsets: TimeOffsets::default(),
            user_agent: config.user_agent(),
            bans,
            ban_time: config.ban_time,
            discouraged: BTreeMap::new(),
            dialler: Dialler::new(config),
            lagging: Lagging::default(),
            peers: BTreeMap::new(),
        }
    }

    /// Adds the peer to the table. One that is refused is disconnected from there like any other.
    ///
    /// `others` describes the peers so far. It is needed only if the node [is full](Self::is_full).
    pub fn peer_connected(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        link: Link,
        others: &[PeerInfo],
    ) {
        let (host, dialled) = (link.address.ip(), link.dialled.as_deref());
        let origin = dialled.map_or(Origin::Inbound, |name| self.dialler.origin(name));
        let permissions = match link.listener {
            Some(bind) => {
                let host = (!self.onion_binds.contains(&bind)).then_some(host);
                self.whitelist.for_inbound(host, bind)
            }
            None if origin == Origin::Manual && !link.is_hidden() => {
                self.whitelist.for_manual(host)
            }
            None => Permissions::NONE,
        };
        debug!("Added connection peer={id}");
        let refusal = if !self.is_active {
            Some(DisconnectReason::Inactive)
        } else if origin == Origin::Manual {
            None
        } else if self.is_refused(cx, host) && !permissions.has(Permissions::NO_BAN) {
            debug!("Connection of {} dropped (banned)", self.name(id, &link));
            Some(DisconnectReason::Banned)
        } else {
            (self.is_full(cx) && !self.evict(cx, origin, others)).then_some(DisconnectReason::Full)
        };
        let connection = Connection {
            opened: cx.now,
            timer_start: self.timer(cx),
            connected_at: cx.engine.clock.now(),
            time_offset: 0,
            nonce: cx.rng.r#gen(),
            ping: Ping::default(),
        };
        self.peers.insert(id, connection);
        cx.peers.insert(id, link, origin, permissions);
        match refusal {
            Some(reason) => cx.disconnect(id, reason),
            None if origin != Origin::Inbound => self.send_version(cx, id),
            None => {}
        }
    }

    pub fn peer_disconnected(&mut self, cx: &Context, gone: &Disconnected) {
        let Disconnected { id, peer, reason } = gone;
        self.peers.remove(id);
        self.lagging.peer_disconnected(*id);
        let (address, blame) = (peer.link().address, reason.blame());
        let name = self.name(*id, peer.link());
        // A v1 node hangs up on a key, or waits in vain for the rest of what it takes for a frame.
        if matches!(
            reason,
            DisconnectReason::OnlyV1 | DisconnectReason::NoHandshake
        ) && !peer.has_version()
            && (peer.link().dialled.as_ref()).is_some_and(|target| self.dialler.fall_back(target))
        {
            return debug!("retrying with v1 transport protocol for peer={id}");
        }
        // A port scan must not be able to fill the log.
        match blame {
            _ if !peer.is_ready() && !peer.is_manual() => {}
            Blame::Liar | Blame::Useless => warn!("Dropped {name}: {reason}"),
            _ if peer.is_ready() && peer.is_manual() => {
                info!("Closed {name}: {reason}");
            }
            _ => {}
        }
        if let Some(name) = &peer.link().dialled {
            self.dialler.ended(name, blame, cx.now);
        }
        if blame == Blame::Liar && !address.ip().is_loopback() && !peer.link().is_hidden() {
            self.discouraged.retain(|_, until| cx.now < *until);
            if self.discouraged.len() < limits::DISCOURAGED_HOSTS {
                let until = cx.now + limits::DISCOURAGEMENT;
                self.discouraged.insert(address.ip(), until);
            }
        }
    }

    pub fn received_pong(&mut self, cx: &mut Context, id: PeerId, nonce: Option<u64>) {
        let time = self.timer(cx);
        if let Some(connection) = self.peers.get_mut(&id)
            && let Some(sent) = connection.ping.received_pong(id, nonce, time)
            && let Some(in_flight) = cx.peers.in_flight(id)
        {
            in_flight.overtake_before(sent);
        }
    }

    /// Drops the peers whose time is up, and pings those that are due.
    pub fn tick(&mut self, cx: &mut Context, is_not_reading: impl Fn(&Context, PeerId) -> bool) {
        let (now, time, timeouts) = (cx.now, self.timer(cx), cx.timeouts);
        cx.disconnect_where(|cx, id, peer| {
            let connection = self.peers.get(&id)?;
            let age = time.saturating_sub(connection.timer_start);
            if !peer.is_ready() {
                let is_over = age > self.handshake_timeout.unwrap_or(timeouts.stall());
                is_over.then_some(DisconnectReason::NoHandshake)
            } else if let Some(wait) = connection.ping.overdue(time)
                && Some(age) > self.handshake_timeout
            {
                Some(DisconnectReason::NoPong(wait))
            } else if is_not_reading(cx, id) {
                Some(DisconnectReason::NotReading)
            } else {
                let item = peer.in_flight.stalled_on(now, timeouts);
                item.map(DisconnectReason::Stalled)
            }
        });
        for (id, Connection { ping, .. }) in &mut self.peers {
            if let Some(peer) = cx.peers.get(*id).filter(|peer| peer.is_ready())
                && ping.is_due(time, peer.in_flight.needs_ping(now))
            {
                let nonce = cx.rng.gen_range(1..=u64::MAX);
                ping.sent(nonce, time, now);
                cx.outbox.send(*id, Message::Ping(nonce));
            }
        }
    }

    /// Drops the peers that the node has chosen, and whose chains stay behind its own.
    pub fn check_chains(&mut self, cx: &mut Context, headers: &HeaderManager) {
        let time = self.timer(cx);
        self.lagging.tick(cx, headers, time);
    }

    /// Has a connection made as if the node had chosen it. False if there is no room for its kind.
    pub fn add(&mut self, dial: Dial) -> bool {
        let of_kind = self.dialler.count(|origin| origin == dial.origin);
        let all = self.dialler.count(|origin| origin != Origin::Manual);
        let has_room = all < limits::CHOSEN_PEERS.min(self.max_connections)
            && match dial.origin {
                Origin::Automatic => of_kind < limits::AUTOMATIC_PEERS,
                Origin::BlockRelay => of_kind < limits::BLOCK_RELAY_PEERS,
                _ => true,
            };
        if has_room && self.is_active {
            self.dialler.try_chosen(dial);
        }
        has_room
    }

    /// Dials the targets that are due, and the one that the node has `chosen`.
    pub fn dial(&mut self, cx: &mut Context, chosen: Option<Dial>) {
        if !self.is_active {
            return;
        }
        if let Some(dial) = chosen {
            self.dialler.try_chosen(dial);
        }
        for dial in self.dialler.take_due(cx.now) {
            cx.outbox.push(Action::Dial(dial));
        }
    }

    pub fn dial_failed(&mut self, cx: &Context, target: &str, why: &str) {
        match self.dialler.ended(target, Blame::Nobody, cx.now) {
            true if self.logs_addresses => info!("Cannot connect to {target:?}: {why}"),
            true => info!("Cannot connect to a peer: {why}"),
            false => {}
        }
    }

    /// Whether there is room for a connection to an address that the node chooses itself. Inbound
    /// peers only borrow these places.
    pub fn has_automatic_slot(&self) -> bool {
        let is_counted = |origin| matches!(origin, Origin::Automatic | Origin::Seed);
        self.is_active
            && self.dialler.count(is_counted) < limits::AUTOMATIC_PEERS
            && self.dialler.count(|origin| origin != Origin::Manual) < self.max_connections
    }

    /// The connections that the user asks for do not count.
    pub fn is_full(&self, cx: &Context) -> bool {
        let counted = cx.peers.iter().filter(|(_, peer)| !peer.is_manual());
        counted.count() >= self.max_connections
    }

    /// Whether the peer has been told that it may send transactions.
    pub fn takes_transactions(&self, cx: &Context, id: PeerId) -> bool {
        !cx.peers.is_for_blocks_only(id)
            && (!self.is_blocks_only || cx.peers.permits(id, Permissions::RELAY))
    }

    pub fn time_offset(&self) -> i64 {
        self.time_offsets.median()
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

    /// Whether any dial has yet to fail, or to finish its handshake.
    pub fn is_connecting(&self, cx: &Context) -> bool {
        let peers = cx.peers.iter();
        let reached = peers.filter(|(_, peer)| peer.is_ready() && peer.link().dialled.is_some());
        self.dialler.busy() > reached.count()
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

    pub fn ping_all(&mut self) {
        for connection in self.peers.values_mut() {
            connection.ping.hasten();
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
            let is_new =
                peer.link().is_banned(&self.bans, now) && !peer.link().is_banned(&old, now);
            is_new.then_some(DisconnectReason::Banned)
        });
    }

    pub fn describe(&self, info: &mut PeerInfo, link: &Link, cx: &Context) {
        info.is_onion |= link
            .listener
            .is_some_and(|bind| self.onion_binds.contains(&bind));
        if let Some(connection) = self.peers.get(&info.id) {
            info.connected_at = connection.connected_at;
            info.time_offset = connection.time_offset;
            connection.ping.describe(info, self.timer(cx));
        }
    }

    /// The time for handshakes, pings and lagging chains. With `-peertimeout` it follows `setmocktime`,
    /// as in Bitcoin Core. Without that flag to hold timeouts off, a jump would drop sound peers.
    fn timer(&self, cx: &Context) -> Duration {
        match self.handshake_timeout {
            Some(_) => cx.mockable_now(),
            None => cx.now,
        }
    }

    fn is_refused(&self, cx: &Context, host: IpAddr) -> bool {
        self.bans.covers(host, cx.engine.clock.now())
            || (self.discouraged.get(&host)).is_some_and(|until| cx.now < *until)
    }

    /// How the log speaks of a peer.
    fn name(&self, id: PeerId, link: &Link) -> String {
        match &link.dialled {
            _ if !self.logs_addresses => format!("peer {id}"),
            Some(target) if link.is_hidden() => format!("peer {id} ({target})"),
            _ => format!("peer {id} ({})", link.address),
        }
    }

    /// Frees the place of an inbound peer for a connection of `origin`, if one can be had.
    fn evict(&self, cx: &mut Context, origin: Origin, others: &[PeerInfo]) -> bool {
        let inbound = others.iter().filter(|info| {
            info.origin == Origin::Inbound && !info.permissions.has(Permissions::NO_BAN)
        });
        let candidates = inbound.filter_map(|info| {
            let is_late = cx.now > self.peers.get(&info.id)?.opened + cx.timeouts.answer();
            let is_ready = cx.peers.get(info.id)?.is_ready();
            Some(Candidate::new(info, is_ready, is_late, self.group_salt))
        });
        let candidates: Vec<_> = candidates.collect();
        let borrower = candidates.last().filter(|_| origin != Origin::Inbound);
        let victim = eviction::choose(&candidates).or(borrower.map(|youngest| youngest.id));
        victim
            .inspect(|id| cx.disconnect(*id, DisconnectReason::Evicted))
            .is_some()
    }
}
