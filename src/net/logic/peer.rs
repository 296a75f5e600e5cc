//! What is known of one connection.

use std::net::SocketAddr;
use std::time::Duration;

use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message_network::VersionMessage;

use super::debt::{Debt, Item};
use super::{addresses, headers, offers, serve, transactions};
use crate::chain::Index;
use crate::net::PeerId;
use crate::net::report::{PeerInfo, Traffic};

/// The two ends of a connection.
#[derive(Debug, Clone)]
pub struct Link {
    pub address: SocketAddr,
    pub bound_to: SocketAddr,
    /// The `host[:port]` that we dialled; `None` for an inbound peer.
    pub dialled: Option<String>,
}

pub struct Peer {
    pub link: Link,
    /// The user asked for this connection.
    pub is_manual: bool,
    pub opened: Duration,
    pub times: TimesOfDay,
    /// The nonce in our `version`.
    pub nonce: u64,
    pub version: Option<VersionMessage>,
    /// The handshake is done.
    pub is_ready: bool,
    pub ping: Ping,
    pub debt: Debt,
    /// How often it has denied a block that it claims.
    pub denials: u32,
    /// Its blocks and transactions that are being looked at.
    pub jobs: usize,
    pub gossip: addresses::Gossip,
    pub headers: headers::PeerHeaders,
    pub claims: offers::Claims,
    pub service: serve::Service,
    pub transactions: transactions::PeerTransactions,
}

/// Seconds since 1970, for reports only.
#[derive(Default)]
pub struct TimesOfDay {
    pub connected: u64,
    /// How far the peer's clock is ahead of ours.
    pub offset: i64,
    pub last_block: u64,
    pub last_transaction: u64,
}

#[derive(Default)]
pub struct Ping {
    /// The nonce of the ping that is not answered yet, and when it was sent.
    pub open: Option<(u64, Duration)>,
    pub next: Duration,
    last: Option<Duration>,
    least: Option<Duration>,
}

impl Peer {
    pub fn new(link: Link, is_manual: bool, nonce: u64, opened: Duration) -> Self {
        Self {
            link,
            is_manual,
            opened,
            times: TimesOfDay::default(),
            nonce,
            version: None,
            is_ready: false,
            ping: Ping::default(),
            debt: Debt::default(),
            denials: 0,
            jobs: 0,
            gossip: Default::default(),
            headers: Default::default(),
            claims: Default::default(),
            service: Default::default(),
            transactions: Default::default(),
        }
    }

    pub fn relays_transactions(&self) -> bool {
        self.version.as_ref().is_some_and(|version| version.relay)
    }

    pub fn on_pong(&mut self, nonce: u64, now: Duration) {
        if let Some((_, sent)) = self.ping.open.take_if(|(open, _)| *open == nonce) {
            let time = now - sent;
            self.ping.last = Some(time);
            self.ping.least = Some(self.ping.least.map_or(time, |least| least.min(time)));
            self.debt.overtake_before(sent);
        }
    }

    /// All but the traffic, which the transport counts.
    pub fn describe(&self, id: PeerId, index: &Index, now: Duration) -> PeerInfo {
        let version = self.version.as_ref();
        let best = self.headers.best(index);
        let height = |item| match item {
            Item::Block(hash) => index.headers.get(hash).map(|entry| entry.height),
            _ => None,
        };
        PeerInfo {
            id,
            address: self.link.address,
            bound_to: self.link.bound_to,
            seen_as: version.and_then(|version| version.receiver.socket_addr().ok()),
            dialled: self.link.dialled.clone(),
            is_manual: self.is_manual,
            connected_at: self.times.connected,
            version: version.map_or(0, |version| version.version),
            services: version.map_or(ServiceFlags::NONE, |version| version.services),
            user_agent: version.map_or(String::new(), |version| printable(&version.user_agent)),
            start_height: version.map_or(0, |version| version.start_height),
            time_offset: self.times.offset,
            relays_transactions: self.relays_transactions(),
            synced_headers: best.map(|best| best.height),
            synced_blocks: best.map(|best| index.headers.fork(best, index.tip()).height),
            in_flight: self.debt.open().filter_map(height).collect(),
            last_block: self.times.last_block,
            last_transaction: self.times.last_transaction,
            ping: self.ping.last,
            min_ping: self.ping.least,
            ping_wait: self.ping.open.map(|(_, sent)| now - sent),
            addresses_processed: self.gossip.processed,
            addresses_refused: self.gossip.refused,
            sent: Traffic::default(),
            received: Traffic::default(),
        }
    }
}

/// Leaves out the characters that Bitcoin Core does, since callers print this.
fn printable(user_agent: &str) -> String {
    let is_safe = |c: &char| c.is_ascii_alphanumeric() || " .,;-_/:?@()".contains(*c);
    user_agent.chars().filter(is_safe).collect()
}
