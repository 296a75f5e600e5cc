//! The network, as RPC sees and steers it.

use std::path::PathBuf;

use bitcoin::p2p::ServiceFlags;
use secureprune_bitcoin::message::Message;

use super::PeerId;
use super::bans::{Ban, BanFileError, Bans, Subnet};
use super::driver::Driver;
use super::logic::{Dial, Logic};
use super::report::{
    Framing, HistoryReport, KnownAddress, LocalAddress, Origin, OrphanInfo, PeerInfo, Progress,
    Totals, UploadTarget,
};
use crate::consensus::BlockId;

/// Pruned blocks cannot be had. Where any shares are on offer, this says what they lack.
pub struct Shortage(pub Option<String>);

/// A running network. Every method blocks, most of them briefly.
pub struct Handle {
    driver: Driver,
    ban_file: PathBuf,
}

impl Handle {
    pub(super) fn new(driver: Driver, ban_file: PathBuf) -> Self {
        Self { driver, ban_file }
    }

    /// Closes every port and connection, drops the jobs that wait, and joins those that are running.
    /// The engine cuts the long ones short once a stop is requested.
    pub fn shutdown(&self) {
        self.driver.stop();
    }

    /// Waits until the network has taken in every block and transaction that the engine has so far.
    pub fn flush(&self) {
        self.driver.flush();
    }

    pub fn services(&self) -> ServiceFlags {
        self.driver.read(Logic::services)
    }

    pub fn user_agent(&self) -> String {
        self.driver.read(Logic::user_agent)
    }

    /// Every connection, oldest first.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let mut peers = self.driver.read(Logic::describe_peers);
        for peer in &mut peers {
            self.driver.transport().describe(peer);
        }
        peers
    }

    pub fn totals(&self) -> Totals {
        self.driver.transport().totals()
    }

    pub fn upload_target(&self) -> UploadTarget {
        self.driver.change(|logic| {
            logic.set_bytes_sent(self.totals().sent);
            logic.upload_target()
        })
    }

    pub fn local_addresses(&self) -> Vec<LocalAddress> {
        self.driver.read(Logic::local_addresses)
    }

    /// The addresses of other nodes that this one has heard of.
    pub fn known_addresses(&self) -> Vec<KnownAddress> {
        self.driver.read(Logic::known_addresses)
    }

    /// Those that a block or a transaction has just settled are left out.
    pub fn orphans(&self) -> Vec<OrphanInfo> {
        self.flush();
        self.driver.read(Logic::orphans)
    }

    /// How many seconds the clocks of the peers that we have dialled are ahead of ours.
    pub fn time_offset(&self) -> i64 {
        self.driver.read(Logic::time_offset)
    }

    /// `None` unless the node is joining, or knows of a better chain that it cannot reach.
    pub fn join_progress(&self) -> Option<Progress> {
        self.driver.change(|logic| {
            // The answer must not lag behind a state that the caller has just seen.
            logic.plan();
            logic.progress()
        })
    }

    pub fn history(&self) -> HistoryReport {
        self.driver.change(|logic| {
            logic.plan_afresh();
            logic.history_report()
        })
    }

    /// Begins to fetch a block, first from `peer`. False if too many are awaited.
    pub fn fetch_block(&self, block: BlockId, peer: PeerId) -> bool {
        (self.driver).change(|logic| logic.history_mut().fetch_block(block, peer))
    }

    /// Waits until the pruned `blocks` are restored, or the wait `is_cancelled`. The caller pins them.
    pub fn restore(
        &self,
        blocks: &[BlockId],
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<(), Shortage> {
        let key = (self.driver).change(|logic| logic.history_mut().start_rescan(blocks.to_vec()));
        self.driver.wait_while(|logic| {
            let errand = logic.history().errand(key);
            errand.is_some_and(|it| it.waiting_for.is_none()) && !is_cancelled()
        });
        self.driver.change(|logic| {
            let errand = logic.history().errand(key);
            logic.history_mut().end(key);
            errand.map_or(Ok(()), |it| {
                Err(Shortage(it.waiting_for.filter(|_| logic.has_shares())))
            })
        })
    }

    /// Pings every peer.
    pub fn ping(&self) {
        self.driver.change(Logic::ping_all);
    }

    /// Keeps a connection to `host[:port]` from now on. False if it was added before, in any spelling.
    pub fn add_node(&self, target: &str, framing: Framing) -> bool {
        self.driver
            .change(|logic| logic.dialler().add(target, framing))
    }

    /// Undoes [`Self::add_node`], and leaves the connection open. False if it was not added.
    pub fn remove_node(&self, target: &str) -> bool {
        self.driver.change(|logic| logic.dialler().remove(target))
    }

    /// Dials `host[:port]` once, unless the network is off. As in Bitcoin Core, it returns when the
    /// socket is open or the dial has failed.
    pub fn try_node(&self, target: &str, framing: Framing) {
        if self.is_active() {
            self.driver
                .change(|logic| logic.dialler().try_once(target, framing));
            self.driver.wait_while(|logic| logic.is_dialling(target));
        }
    }

    /// As [`Self::try_node`], but as if the node had chosen the peer for the purpose of `origin`.
    /// False if there is no room for another such.
    pub fn add_connection(&self, target: &str, origin: Origin, framing: Framing) -> bool {
        let dial = Dial {
            target: target.to_owned(),
            origin,
            framing,
        };
        let has_room = self.driver.change(|logic| logic.add_connection(dial));
        self.driver
            .wait_while(|logic| has_room && logic.is_dialling(target));
        has_room
    }

    /// Sends any bytes as a message. False unless the peer has finished the handshake.
    pub fn send(&self, id: PeerId, command: String, payload: Vec<u8>) -> bool {
        let message = Message::Unknown { command, payload };
        self.driver.change(|logic| logic.send(id, message))
    }

    /// Those of `-addnode` and [`Self::add_node`], in the order of adding.
    pub fn added_nodes(&self) -> Vec<String> {
        self.driver.change(|logic| logic.dialler().added())
    }

    /// False if there is no such peer.
    pub fn disconnect(&self, id: PeerId) -> bool {
        self.driver
            .change(|logic| logic.disconnect(|peer, _| peer == id))
    }

    /// Disconnects the peer that has this address, or was dialled by this name.
    pub fn disconnect_address(&self, name: &str) -> bool {
        self.driver.change(|logic| {
            logic.disconnect(|_, link| {
                name.parse() == Ok(link.address) || link.dialled.as_deref() == Some(name)
            })
        })
    }

    pub fn is_active(&self) -> bool {
        self.driver.read(Logic::is_active)
    }

    /// While the network is not active, it has no connections.
    pub fn set_active(&self, is_active: bool) {
        self.driver.change(|logic| logic.set_active(is_active));
    }

    /// The bans in force.
    pub fn bans(&self) -> Vec<Ban> {
        self.driver.read(|logic| logic.bans().list().to_vec())
    }

    /// Bans `subnet` until a time, or for `-bantime`. False if it is banned already.
    pub fn ban(&self, subnet: Subnet, until: Option<u64>) -> Result<bool, BanFileError> {
        let (created, length) = self.driver.read(Logic::default_ban);
        let until = until.unwrap_or(created.saturating_add(length));
        self.change_bans(|bans| {
            bans.add(Ban {
                subnet,
                created,
                until,
            })
        })
    }

    /// False if `subnet` itself is not banned.
    pub fn unban(&self, subnet: &Subnet) -> Result<bool, BanFileError> {
        self.change_bans(|bans| bans.remove(subnet))
    }

    pub fn clear_bans(&self) -> Result<(), BanFileError> {
        self.change_bans(|bans| *bans = Bans::default())
    }

    /// The change takes effect only once it is saved.
    fn change_bans<T>(&self, change: impl FnOnce(&mut Bans) -> T) -> Result<T, BanFileError> {
        self.driver.change(|logic| {
            let mut bans = logic.bans();
            let outcome = change(&mut bans);
            bans.save(&self.ban_file)?;
            logic.set_bans(bans);
            Ok(outcome)
        })
    }
}
