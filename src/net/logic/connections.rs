//! The life of a connection: admission, handshake, pings and the end.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, ServiceFlags};
use rand::Rng;
use secureprune_bitcoin::message::{MAX_USER_AGENT, Message, PROTOCOL_VERSION};
use tracing::{debug, info, warn};

use super::dialler::Dialler;
use super::{Action, Blame, Cause, Link, Logic, Peer};
use crate::net::bans::Bans;
use crate::net::{PeerId, PeerInfo, limits};

/// The first version with `sendheaders`.
const OLDEST_VERSION: u32 = 70012;

/// Who is let in.
pub struct Gate {
    is_active: bool,
    bans: Bans,
    /// Hosts that have lied, and until when they are refused. Loopback is never among them: there
    /// the honest peers share the liar's address.
    discouraged: BTreeMap<IpAddr, Duration>,
}

impl Gate {
    pub fn new(is_active: bool, bans: Bans) -> Self {
        Self {
            is_active,
            bans,
            discouraged: BTreeMap::new(),
        }
    }
}

/// What the user can see and change.
impl Logic {
    pub fn services(&self) -> ServiceFlags {
        match self.engine.chain.read().active().first_held() {
            0 => ServiceFlags::WITNESS | ServiceFlags::NETWORK,
            _ => ServiceFlags::WITNESS,
        }
    }

    /// In the form of BIP14.
    pub fn user_agent(&self) -> String {
        let mut agent = format!("/securePrune:{}", env!("CARGO_PKG_VERSION"));
        let mut comments = self.settings.net.user_agent_comments.join("; ");
        // The configuration admits only ASCII here.
        comments.truncate(MAX_USER_AGENT - agent.len() - 3);
        if !comments.is_empty() {
            agent += &format!("({comments})");
        }
        agent + "/"
    }

    pub fn describe_peers(&self) -> Vec<PeerInfo> {
        let index = self.engine.chain.read();
        self.peers
            .iter()
            .map(|(id, peer)| peer.describe(*id, &index, self.now))
            .collect()
    }

    pub fn dialler(&mut self) -> &mut Dialler {
        &mut self.dialler
    }

    /// Whether a dial of `name` has yet to succeed or fail.
    pub fn is_dialling(&self, name: &str) -> bool {
        let is_connected = |peer: &Peer| peer.link.dialled.as_deref() == Some(name);
        self.gate.is_active
            && self.dialler.is_taken_up(name)
            && !self.peers.values().any(is_connected)
    }

    pub fn ping_all(&mut self) {
        self.peers
            .values_mut()
            .for_each(|peer| peer.ping.next = self.now);
    }

    /// Drops the peers that `is_meant` picks, and says whether there were any.
    pub fn disconnect(&mut self, is_meant: impl Fn(PeerId, &Link) -> bool) -> bool {
        let meant = self
            .peers
            .iter()
            .filter(|(id, peer)| is_meant(**id, &peer.link));
        let meant: Vec<_> = meant.map(|(id, _)| *id).collect();
        meant
            .iter()
            .for_each(|id| self.drop_peer(*id, &Cause::User));
        !meant.is_empty()
    }

    pub fn is_active(&self) -> bool {
        self.gate.is_active
    }

    pub fn set_active(&mut self, is_active: bool) {
        self.gate.is_active = is_active;
        self.drop_peers(|_| (!is_active).then_some(Cause::Inactive));
    }

    /// The bans in force.
    pub fn bans(&self) -> Bans {
        self.gate.bans.at(self.engine.clock.now())
    }

    /// The time of day, and the length of a ban that names none.
    pub fn default_ban(&self) -> (u64, u64) {
        (self.engine.clock.now(), self.settings.net.ban_time)
    }

    /// Replaces the bans, and drops the peers that a new one covers.
    pub fn set_bans(&mut self, bans: Bans) {
        let (old, now) = (
            std::mem::replace(&mut self.gate.bans, bans.clone()),
            self.engine.clock.now(),
        );
        self.drop_peers(|peer| {
            let host = peer.link.address.ip();
            (bans.covers(host, now) && !old.covers(host, now)).then_some(Cause::Banned)
        });
    }
}

impl Logic {
    pub(super) fn dial(&mut self) {
        if self.gate.is_active {
            self.choose_address();
            self.actions.extend(
                self.dialler
                    .take_due(self.now)
                    .into_iter()
                    .map(Action::Dial),
            );
        }
    }

    pub(super) fn on_dial_failed(&mut self, target: &str, why: &str) {
        if self.dialler.ended(target, Blame::Nobody, self.now) {
            info!("Cannot connect to {target:?}: {why}");
        }
        if let Ok(address) = target.parse() {
            self.rest_address(address, Blame::Nobody);
        }
    }

    pub(super) fn on_connected(&mut self, id: PeerId, link: Link) {
        let is_dialled = link.dialled.is_some();
        let is_manual = link
            .dialled
            .as_ref()
            .is_some_and(|name| self.dialler.is_manual(name));
        let refusal = if !self.gate.is_active {
            Some(Cause::Inactive)
        } else if is_manual {
            None
        } else if self.is_refused(link.address.ip()) {
            Some(Cause::Banned)
        } else {
            (self.is_full() && !self.evict()).then_some(Cause::Full)
        };
        let mut peer = Peer::new(link, is_manual, self.rng.r#gen(), self.now);
        peer.times.connected = self.engine.clock.now();
        // Connecting again must not put a peer ahead of those that have stayed.
        peer.claims.spent = self.join.handicap;
        let lapses = self.peers.values().map(|other| other.debt.lapses);
        peer.debt.lapses = lapses.max().unwrap_or(0);
        self.peers.insert(id, peer);
        match refusal {
            Some(cause) => self.drop_peer(id, &cause),
            None if is_dialled => self.send_version(id),
            None => {}
        }
    }

    pub(super) fn is_refused(&self, host: IpAddr) -> bool {
        self.gate.bans.covers(host, self.engine.clock.now())
            || self
                .gate
                .discouraged
                .get(&host)
                .is_some_and(|until| self.now < *until)
    }

    /// The connections that the user asks for do not count.
    pub(super) fn is_full(&self) -> bool {
        let counted = self.peers.values().filter(|peer| !peer.is_manual);
        counted.count() >= self.settings.net.max_connections
    }

    /// Frees the place of a connection that is late with its handshake, if there is one.
    fn evict(&mut self) -> bool {
        let idle = self.peers.iter().find(|(_, peer)| {
            !peer.is_ready && !peer.is_manual && self.now > peer.opened + self.patience.answer()
        });
        let idle = idle.map(|(id, _)| *id);
        idle.inspect(|id| self.drop_peer(*id, &Cause::NoHandshake))
            .is_some()
    }

    fn send_version(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get(&id) else {
            return;
        };
        let services = self.services();
        let version = VersionMessage {
            version: PROTOCOL_VERSION,
            services,
            timestamp: self.engine.clock.now() as i64,
            receiver: Address::new(&peer.link.address, ServiceFlags::NONE),
            sender: Address::new(&(Ipv4Addr::UNSPECIFIED, 0).into(), services),
            nonce: peer.nonce,
            user_agent: self.user_agent(),
            start_height: self.engine.chain.read().live().tip().height as i32,
            relay: true,
        };
        self.send(id, Message::Version(version));
    }

    pub(super) fn on_version(&mut self, id: PeerId, version: VersionMessage) -> Result<(), Cause> {
        let ours = self
            .peers
            .iter()
            .find(|(other, peer)| **other != id && peer.nonce == version.nonce);
        if let Some(other) = ours
            .filter(|(_, peer)| !peer.is_ready)
            .map(|(other, _)| *other)
        {
            self.drop_peer(other, &Cause::Ourselves);
            return Err(Cause::Ourselves);
        }
        let Some(peer) = self
            .peers
            .get_mut(&id)
            .filter(|peer| peer.version.is_none())
        else {
            return Ok(());
        };
        if version.version < OLDEST_VERSION {
            return Err(Cause::Obsolete(version.version));
        }
        peer.times.offset = version
            .timestamp
            .saturating_sub(self.engine.clock.now() as i64);
        peer.version = Some(version);
        if peer.link.dialled.is_none() {
            self.send_version(id);
        }
        self.send(id, Message::Verack);
        Ok(())
    }

    pub(super) fn on_verack(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        if peer.version.is_none() || std::mem::replace(&mut peer.is_ready, true) {
            return;
        }
        let (address, dialled) = (peer.link.address, peer.link.dialled.clone());
        self.send(id, Message::SendHeaders);
        // Asked in this order, what the peer holds is known by the time that its headers are.
        self.send(id, Message::GetSnapList);
        self.ask_for_headers(id);
        self.announce_unbroadcast(id);
        if let Some(name) = dialled {
            info!("Connected to peer {id} ({address})");
            self.dialler.reached(&name);
            self.greet_with_addresses(id);
        } else {
            debug!("Accepted peer {id} ({address})");
        }
    }

    /// Drops the peers whose time is up, and pings those that are due.
    pub(super) fn check_peers(&mut self) {
        let (now, patience) = (self.now, self.patience);
        self.drop_peers(|peer| {
            if !peer.is_ready {
                (now > peer.opened + patience.stall()).then_some(Cause::NoHandshake)
            } else if peer
                .ping
                .open
                .is_some_and(|(_, sent)| now > sent + limits::PING_TIMEOUT)
            {
                Some(Cause::NoPong)
            } else if peer.service.is_blocked(now, patience) {
                Some(Cause::NotReading)
            } else {
                peer.debt.stalled_on(now, patience).map(Cause::Stalled)
            }
        });
        for (id, peer) in &mut self.peers {
            let is_due = now >= peer.ping.next || peer.debt.needs_probe(now);
            if peer.is_ready && peer.ping.open.is_none() && is_due {
                let nonce = self.rng.r#gen();
                (peer.ping.open, peer.ping.next) =
                    (Some((nonce, now)), now + limits::PING_INTERVAL);
                self.actions.push(Action::Send(*id, Message::Ping(nonce)));
            }
        }
    }

    pub(super) fn drop_peer(&mut self, id: PeerId, cause: &Cause) {
        let Some(peer) = self.peers.remove(&id) else {
            return;
        };
        self.actions.push(Action::Disconnect(id, cause.clone()));
        let (address, blame) = (peer.link.address, cause.blame());
        // What merely knocks on the port must not be able to fill the log.
        match blame {
            _ if !peer.is_ready && !peer.is_manual => {}
            Blame::Liar | Blame::Useless => warn!("Dropped peer {id} ({address}): {cause}"),
            _ if peer.is_ready && peer.is_manual => info!("Closed peer {id} ({address}): {cause}"),
            _ => {}
        }
        if let Some(name) = &peer.link.dialled {
            self.dialler.ended(name, blame, self.now);
            self.rest_address(address, blame);
        }
        if blame == Blame::Liar && !address.ip().is_loopback() {
            let discouraged = &mut self.gate.discouraged;
            discouraged.retain(|_, until| self.now < *until);
            if discouraged.len() < limits::DISCOURAGED_HOSTS {
                discouraged.insert(address.ip(), self.now + limits::SHUN_LIAR);
            }
        }
        if peer.headers.has_any() && matches!(blame, Blame::Liar | Blame::Useless) {
            self.headers.review_soon();
        }
        if peer.headers.has_any() {
            self.blocks.strays.count_soon();
        }
        self.join.handicap = self.join.handicap.max(peer.claims.spent);
        self.leases
            .on_disconnect(id, self.now + self.patience.grace());
        self.relay.forget_peer(id, &peer.transactions);
    }
}
