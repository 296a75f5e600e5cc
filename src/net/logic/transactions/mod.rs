//! Transaction relay. Announcements go out at once: on regtest a user is waiting for them.
//! Only those for a peer that is behind with its reading are kept back.

mod announce;
mod fee_filter;
mod fetch;
mod orphans;
mod rejects;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::time::Duration;

use bitcoin::hashes::sha256d;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, BlockHash, Txid, Wtxid};
use tracing::debug;

use super::context::Context;
use super::headers::HeaderManager;
use super::peers::Peer;
use crate::chain::FullBlock;
use crate::config::{NetConfig, Permissions};
use crate::net::job::{Grounds, Job, Relayed, TransactionVerdict};
use crate::net::{Origin, OrphanInfo, PeerId, PeerInfo};
use fee_filter::FeeFilter;
use fetch::release;
use orphans::Orphans;
use rejects::Rejects;

pub struct TransactionManager {
    /// Who has been asked for each.
    requested: HashMap<Name, PeerId>,
    /// Who sent each that the mempool is checking, under both its names.
    checking: HashMap<Name, PeerId>,
    orphans: Orphans,
    rejects: Rejects,
    fee_filter: FeeFilter,
    /// The tip at which the orphans were last tried.
    tip: Option<BlockHash>,
    /// When the requests that are open or deferred are next looked at.
    next_retry: Duration,
    last_rebroadcast: Duration,
    /// Until then, a request for what was last announced may well be on its way.
    fetches_due: Duration,
    peers: BTreeMap<PeerId, PeerState>,
}

/// How a transaction is asked for. The parent of an orphan goes by txid even under BIP339.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Name {
    Txid(Txid),
    Wtxid(Wtxid),
}

impl Name {
    pub fn of(item: &Inventory) -> Option<Self> {
        match *item {
            Inventory::Transaction(txid) | Inventory::WitnessTransaction(txid) => {
                Some(Self::Txid(txid))
            }
            Inventory::WTx(wtxid) => Some(Self::Wtxid(wtxid)),
            _ => None,
        }
    }

    pub fn hash(self) -> sha256d::Hash {
        match self {
            Self::Txid(txid) => txid.to_raw_hash(),
            Self::Wtxid(wtxid) => wtxid.to_raw_hash(),
        }
    }

    fn both(transaction: &Relayed) -> [Self; 2] {
        [Self::Txid(transaction.txid), Self::Wtxid(transaction.wtxid)]
    }

    fn request(self) -> Inventory {
        match self {
            Self::Txid(txid) => Inventory::WitnessTransaction(txid),
            Self::Wtxid(wtxid) => Inventory::WTx(wtxid),
        }
    }
}

#[derive(Default)]
struct PeerState {
    announced: VecDeque<Name>,
    /// Announced, but on their way from another peer, who may yet fail. Each waits until a time.
    deferred: Vec<(Duration, Name)>,
    /// When each was asked of this peer.
    requested: BTreeMap<Name, Duration>,
    /// The jobs that check its transactions.
    jobs: usize,
    /// One of them has been accepted, and orphans have yet to be tried since.
    awaits_orphans: bool,
    /// The time of day when it last sent one that was accepted.
    last_transaction: u64,
    /// Those that it has yet to be told of. `None` unless it wants to be.
    unannounced: Option<Vec<Txid>>,
    /// Those that no peer had fetched when it came. It is told at that time, if none has by then.
    greeting: Option<(Duration, HashSet<Txid>)>,
    /// The mempool's sequence when it was last told.
    announced_sequence: u64,
    /// The least that they must pay (BIP133), in satoshis for 1,000 vbytes.
    fee_filter: u64,
    /// It may have missed some. Bitcoin Core filters out everything until it has a recent block.
    has_lowered_filter: bool,
}

impl TransactionManager {
    pub fn new(config: &NetConfig) -> Self {
        Self {
            requested: HashMap::new(),
            checking: HashMap::new(),
            orphans: Orphans::new(config.max_orphans),
            rejects: Rejects::default(),
            fee_filter: FeeFilter::new(config),
            tip: None,
            next_retry: Duration::ZERO,
            last_rebroadcast: Duration::ZERO,
            fetches_due: Duration::ZERO,
            peers: BTreeMap::new(),
        }
    }

    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, PeerState::default());
    }

    pub fn handshake_done(&mut self, cx: &mut Context, id: PeerId) {
        self.fee_filter.tell(cx, id);
        if cx.peers.get(id).is_some_and(Peer::relays_transactions) {
            self.start_relay(cx, id);
        }
    }

    /// From now on the peer is told of transactions.
    pub fn start_relay(&mut self, cx: &Context, id: PeerId) {
        let Some(state) = self
            .peers
            .get_mut(&id)
            .filter(|it| it.unannounced.is_none())
        else {
            return;
        };
        let pool = cx.engine.mempool.lock();
        state.announced_sequence = pool.sequence();
        state.unannounced = Some(Vec::new());
        state.greeting = Some((self.fetches_due, pool.unbroadcast().clone()));
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        for name in self.peers.remove(&id).unwrap_or_default().requested.keys() {
            release(&mut self.requested, id, name);
        }
        self.orphans.forget_peer(id);
    }

    /// As in Bitcoin Core, those of the kind that was not agreed on are ignored.
    pub fn received_inv(&mut self, cx: &Context, id: PeerId, items: &[Inventory]) {
        let by_wtxid = cx.peers.options(id).relays_by_wtxid;
        let names = items.iter().filter_map(Name::of);
        self.want(
            id,
            names.filter(|name| matches!(name, Name::Wtxid(_)) == by_wtxid),
        );
    }

    /// One that is no amount of money is ignored.
    pub fn received_feefilter(&mut self, id: PeerId, rate: u64) {
        if let Some(state) = self.peers.get_mut(&id)
            && rate <= Amount::MAX_MONEY.to_sat()
        {
            state.has_lowered_filter |= rate < std::mem::replace(&mut state.fee_filter, rate);
        }
    }

    pub fn received_notfound(&mut self, id: PeerId, items: &[Inventory]) {
        (items.iter().filter_map(Name::of)).for_each(|name| self.answered(id, &name));
    }

    pub fn received_tx(&mut self, cx: &mut Context, id: PeerId, transaction: Relayed) {
        for name in Name::both(&transaction) {
            self.answered(id, &name);
        }
        match self.peers.get_mut(&id) {
            Some(state) if self.orphans.contains(&transaction.wtxid) => {
                state.has_orphan(cx, id, transaction.wtxid, &mut self.orphans);
            }
            _ => self.check(cx, id, transaction),
        }
    }

    /// The mempool has given its verdict on a peer's transaction, or on a pair.
    ///
    /// One that pays too little alone is offered again with a child, if the peer has sent one.
    pub fn checked(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        verdicts: Vec<(Relayed, TransactionVerdict)>,
    ) {
        let cheap = match &verdicts[..] {
            [
                (
                    parent,
                    TransactionVerdict::Refused {
                        grounds: Grounds::Fee,
                        ..
                    },
                ),
            ] => Some(parent.clone()),
            _ => None,
        };
        if let Some(state) = self.peers.get_mut(&id) {
            state.jobs -= 1;
        }
        for (transaction, verdict) in verdicts {
            self.take_verdict(cx, id, transaction, verdict);
        }
        if let Some(parent) = cheap
            && let Some(child) = self.orphans.take_child(&parent, id)
        {
            let pair = [parent, child];
            self.begin_job(id, &pair);
            cx.outbox.run(Job::AcceptPair { peer: id, pair });
        }
    }

    fn take_verdict(
        &mut self,
        cx: &Context,
        id: PeerId,
        transaction: Relayed,
        verdict: TransactionVerdict,
    ) {
        let Relayed { txid, wtxid, .. } = transaction;
        for name in Name::both(&transaction) {
            self.checking.remove(&name);
        }
        match verdict {
            TransactionVerdict::Accepted { .. } => {
                if let Some(state) = self.peers.get_mut(&id) {
                    (state.last_transaction, state.awaits_orphans) = (cx.engine.clock.now(), true);
                }
                return;
            }
            TransactionVerdict::Orphan(parents) => return self.keep(cx, id, transaction, parents),
            TransactionVerdict::Refused { tip, grounds } => {
                self.rejects.insert(txid, wtxid, grounds, tip)
            }
            TransactionVerdict::Known => {}
        }
        self.orphans.remove(&wtxid);
        // If the mempool had it, it goes out again. Any other is left out when its turn comes.
        if cx.peers.permits(id, Permissions::FORCE_RELAY) {
            self.relay(txid, Some(id));
        }
    }

    /// Has an orphan wait for its missing `parents`, and asks for them.
    fn keep(&mut self, cx: &Context, id: PeerId, transaction: Relayed, parents: Vec<Txid>) {
        let Relayed { txid, wtxid, .. } = transaction;
        let (is_new, tip) = (
            !self.orphans.contains(&wtxid),
            cx.engine.chain.read().tip().hash,
        );
        // A parent may have come while the verdict was on its way.
        let pool = cx.engine.mempool.lock();
        let (here, missing): (Vec<_>, Vec<_>) = parents.iter().partition(|it| pool.contains(it));
        drop(pool);
        if is_new && self.rejects.rule_out(&missing, tip) {
            debug!("not keeping orphan with rejected parents {txid} (wtxid={wtxid})");
            return self.rejects.insert(txid, wtxid, Grounds::AnyCopy, tip);
        }
        if is_new && !self.peers.contains_key(&id) {
            return;
        }
        // A parent that it had may have left the mempool since.
        let asked = self.orphans.add(transaction, parents, id);
        for parent in here {
            self.orphans.on_parent(parent);
        }
        let unasked = missing.into_iter().filter(|txid| !asked.contains(txid));
        self.want(id, unasked.map(Name::Txid));
        if let Some(state) = self.peers.get_mut(&id) {
            state.has_orphan(cx, id, wtxid, &mut self.orphans);
        }
    }

    /// A transaction has entered the mempool, from a peer or from this node's user.
    pub fn accepted(&mut self, txid: Txid) {
        self.relay(txid, self.checking.get(&Name::Txid(txid)).copied());
        self.orphans.remove_txid(txid);
        self.orphans.on_parent(txid);
    }

    pub fn block_connected(&mut self, block: &FullBlock) {
        let count = self.orphans.remove_outdated(block.block.transactions());
        if count > 0 {
            debug!("Erased {count} orphan transaction(s) included or conflicted by block");
        }
    }

    /// `is_backed_up` says whether a peer has yet to read what it was sent.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        headers: &HeaderManager,
        is_backed_up: impl Fn(PeerId) -> bool,
    ) {
        self.fee_filter.tick(cx);
        self.rebroadcast(cx);
        self.announce(cx, is_backed_up);
        self.retry_orphans(cx);
        self.retry_requests(cx);
        let waiting = self.peers.iter().filter(|(_, s)| !s.announced.is_empty());
        let mut waiting: Vec<_> = waiting.map(|(id, _)| *id).collect();
        // Anyone can open many inbound connections, and withhold a transaction on each in turn.
        waiting.sort_by_key(|id| {
            let is_inbound = cx
                .peers
                .get(*id)
                .is_some_and(|it| it.origin() == Origin::Inbound);
            is_inbound && !cx.peers.permits(*id, Permissions::NO_BAN)
        });
        for id in waiting {
            // They may spend from blocks that the peer has and we do not.
            if !headers.is_ahead(id, &cx.engine.chain.read()) {
                self.request(cx, id);
            }
        }
    }

    /// Whether a transaction from this peer is being checked, or an orphan that it may have freed.
    pub fn has_jobs_for(&self, id: PeerId) -> bool {
        self.peers
            .get(&id)
            .is_some_and(|state| state.jobs > 0 || state.awaits_orphans)
    }

    pub fn orphans(&self) -> Vec<OrphanInfo> {
        self.orphans.list()
    }

    pub fn describe(&self, info: &mut PeerInfo) {
        if let Some(state) = self.peers.get(&info.id) {
            info.last_transaction = state.last_transaction;
            info.unannounced = state.unannounced.as_ref().map_or(0, Vec::len);
            (info.announced_sequence, info.fee_filter) =
                (state.announced_sequence, state.fee_filter);
        }
    }

    fn check(&mut self, cx: &mut Context, peer: PeerId, transaction: Relayed) {
        self.begin_job(peer, std::slice::from_ref(&transaction));
        cx.outbox.run(Job::AcceptTransaction { peer, transaction });
    }

    fn begin_job(&mut self, id: PeerId, transactions: &[Relayed]) {
        if let Some(state) = self.peers.get_mut(&id) {
            state.jobs += 1;
        }
        let names = transactions.iter().flat_map(Name::both);
        self.checking.extend(names.map(|name| (name, id)));
    }

    fn retry_orphans(&mut self, cx: &mut Context) {
        let tip = cx.engine.chain.read().tip().hash;
        if self.tip.replace(tip) != Some(tip) {
            self.orphans.on_new_tip();
        }
        let due = self
            .orphans
            .take_due(|wtxid| self.checking.contains_key(&Name::Wtxid(wtxid)));
        for (id, transaction) in due {
            self.check(cx, id, transaction);
        }
        if !(self.orphans).is_any_pending(|wtxid| self.checking.contains_key(&Name::Wtxid(wtxid))) {
            (self.peers.values_mut()).for_each(|state| state.awaits_orphans = false);
        }
    }
}
