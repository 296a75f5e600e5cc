//! What the user can see and change.

use bitcoin::p2p::ServiceFlags;
use secureprune_bitcoin::message::Message;

use super::availability::Availability;
use super::connections::Dialler;
use super::history::HistoryManager;
use super::{Dial, DisconnectReason, Link, Logic, services};
use crate::net::bans::Bans;
use crate::net::report::{
    HistoryReport, KnownAddress, LocalAddress, OrphanInfo, Progress, UploadTarget,
};
use crate::net::{PeerId, PeerInfo};

impl Logic {
    pub fn services(&self) -> ServiceFlags {
        services::local_services(&self.cx)
    }

    pub fn user_agent(&self) -> String {
        self.connections.user_agent().to_owned()
    }

    /// All but the traffic, which the transport counts.
    pub fn describe_peers(&self) -> Vec<PeerInfo> {
        let index = self.cx.engine.chain.read();
        let peers = self.cx.peers.iter().map(|(id, peer)| {
            let mut info = peer.describe(id, &index);
            self.connections.describe(&mut info, peer.link(), &self.cx);
            self.addresses.describe(&mut info);
            self.headers.describe(&mut info, &index);
            self.blocks.describe(&mut info);
            self.compact.describe(&mut info);
            self.transactions.describe(&mut info);
            info
        });
        peers.collect()
    }

    pub fn upload_target(&self) -> UploadTarget {
        self.serving.upload_target(&self.cx)
    }

    pub fn local_addresses(&self) -> Vec<LocalAddress> {
        self.addresses.local_addresses(&self.cx)
    }

    pub fn known_addresses(&self) -> Vec<KnownAddress> {
        self.addresses.known()
    }

    pub fn orphans(&self) -> Vec<OrphanInfo> {
        self.transactions.orphans()
    }

    pub fn time_offset(&self) -> i64 {
        self.connections.time_offset()
    }

    pub fn progress(&self) -> Option<Progress> {
        self.join.progress().cloned()
    }

    /// Plans, without waiting to hear of what the caller has just seen the engine do.
    pub fn plan_afresh(&mut self) {
        self.history.engine_changed();
        self.plan();
    }

    pub fn history_report(&self) -> HistoryReport {
        (self.history).report(&self.cx, Availability::new(&self.headers, &self.offers))
    }

    pub fn has_shares(&self) -> bool {
        self.history.has_shares(&self.cx)
    }

    pub fn history(&self) -> &HistoryManager {
        &self.history
    }

    pub fn history_mut(&mut self) -> &mut HistoryManager {
        &mut self.history
    }

    pub fn dialler(&mut self) -> &mut Dialler {
        self.connections.dialler_mut()
    }

    /// False if there is no room for a connection of its kind.
    pub fn add_connection(&mut self, dial: Dial) -> bool {
        self.connections.add(dial)
    }

    /// False unless the peer has finished the handshake.
    pub fn send(&mut self, id: PeerId, message: Message) -> bool {
        let is_ready = self.cx.peers.get(id).is_some_and(|peer| peer.is_ready());
        if is_ready {
            self.cx.outbox.send(id, message);
        }
        is_ready
    }

    /// Whether a dial of `name` has yet to succeed or fail.
    pub fn is_dialling(&self, name: &str) -> bool {
        self.connections.is_dialling(&self.cx, name)
    }

    pub fn ping_all(&mut self) {
        self.connections.ping_all();
    }

    /// Drops the peers that `is_meant` picks, and says whether there were any.
    pub fn disconnect(&mut self, is_meant: impl Fn(PeerId, &Link) -> bool) -> bool {
        let count = self.cx.disconnect_where(|_, id, peer| {
            is_meant(id, peer.link()).then_some(DisconnectReason::User)
        });
        self.report_disconnects();
        count > 0
    }

    pub fn is_active(&self) -> bool {
        self.connections.is_active()
    }

    pub fn set_active(&mut self, is_active: bool) {
        self.connections.set_active(&mut self.cx, is_active);
        self.report_disconnects();
    }

    /// The bans in force.
    pub fn bans(&self) -> Bans {
        self.connections.bans().at(self.cx.engine.clock.now())
    }

    /// The time of day, and the length of a ban that names none.
    pub fn default_ban(&self) -> (u64, u64) {
        (self.cx.engine.clock.now(), self.connections.ban_time())
    }

    pub fn set_bans(&mut self, bans: Bans) {
        self.connections.set_bans(&mut self.cx, bans);
        self.report_disconnects();
    }
}
