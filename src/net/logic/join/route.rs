//! Which chain to try, by which snapshot, and whose turn it is: the choices of `docs/joining.md`,
//! under "The steps", "Joining again" and "Peers that lie".
//!
//! Each peer proposes one way along each chain that has more work than ours. The best proposal
//! wins, and all peers that can help with it do. Nothing here changes anything.

use std::cmp::Reverse;

use bitcoin::{BlockHash, Work};
use secureprune_bitcoin::message::Offer;

use super::View;
use crate::config::Prune;
use crate::consensus::{BlockId, Entry, Height};
use crate::net::PeerId;
use crate::net::logic::history::Stranded;
use crate::net::logic::offers::block_of;
use crate::net::logic::services::is_stock_network;

/// A stock node can never offer a snapshot. So its blocks go ahead of one on offer only once that has
/// had more than this many turns.
const STOCK_HANDICAP: u32 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// Validate every block, as an empty node may.
    Genesis,
    /// Fetch and verify this snapshot.
    Snapshot(Offer),
    /// Stage genesis, to validate a chain that forks below our snapshot and has no later one.
    Replay,
    /// Go on from the staged state.
    Tail,
}

impl Way {
    pub fn offer(self) -> Option<Offer> {
        match self {
            Self::Snapshot(offer) => Some(offer),
            Self::Genesis | Self::Replay | Self::Tail => None,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Route {
    pub way: Way,
    pub tip: BlockHash,
    /// The chain has k headers after the snapshot, or the way needs none.
    pub is_confirmed: bool,
}

/// Why there is no way along a chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    Headers,
    /// The peers that claim the block at this height have not sent it.
    Withheld(Height),
    /// No peer claims the block at this height.
    Pruned(Height),
    /// It forks at this height, below our snapshot.
    DeepFork(Height),
}

/// What can be done about the peers' chains.
#[derive(Default)]
pub struct Survey {
    /// For each chain that the live state can follow, the blocks that it needs next.
    pub blocks: Vec<Vec<BlockId>>,
    /// The first block that it lacks of each chain, whether a peer holds that or not.
    pub needed: Vec<BlockId>,
    /// The chains for which shares are the only way.
    pub stranded: Vec<Stranded>,
    pub route: Option<Route>,
    /// Some peer can take the staged state further, or has its tip.
    pub has_tail: bool,
    /// What stands in the way of the best chain that the live state cannot follow.
    pub obstacle: Option<Obstacle>,
}

/// The order of proposals; the least wins.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// The proposer, or all the peers whose tip this is, are late.
    is_late: bool,
    /// The staged state is at the chain's tip, so there is nothing to fetch.
    is_idle: bool,
    /// How many turns the proposer has had.
    turns: u32,
    work: Reverse<Work>,
    is_unconfirmed: bool,
    is_from_genesis: bool,
    is_started: Reverse<bool>,
    /// The newest of confirmed snapshots, and the oldest of others.
    age: i64,
    supporters: Reverse<usize>,
    bytes: u64,
    is_current: Reverse<bool>,
}

/// One chain with more work than the live state.
struct Candidate<'a> {
    view: View<'a>,
    tip: &'a Entry,
    /// The first block that the live state lacks, if it can follow this chain at all.
    next_live: Option<BlockId>,
    /// The staged state, if it can follow this chain.
    staged: Option<Staged>,
    /// Unconfirmed snapshots are of interest, since no better chain has one staged.
    takes_unconfirmed: bool,
}

#[derive(Clone, Copy)]
struct Staged {
    next: Option<BlockId>,
    /// The last block that it shares with the chain.
    reached: Height,
    is_confirmed: bool,
}

impl Survey {
    pub fn take(view: View) -> Self {
        let index = view.index;
        let tips = view.available.headers.better_tips(index);
        let staged = index.staged();
        let backed =
            staged.filter(|s| tips.iter().any(|tip| index.headers.contains(tip, s.base())));
        let backed_work = backed.map(|staged| index.tip_of(staged).work);

        let mut survey = Self::default();
        let mut best: Option<(Rank, Route)> = None;
        for tip in tips {
            let missing = view.blocks.missing_for(index, index.live(), tip);
            // A replay is only for what the live state cannot reach.
            let staged = staged.filter(|_| !index.is_replaying() || missing.is_none());
            let chain = Candidate {
                view,
                tip,
                next_live: missing
                    .as_ref()
                    .and_then(|missing| missing.first().copied()),
                staged: staged.and_then(|staged| {
                    Some(Staged {
                        next: view
                            .blocks
                            .missing_for(index, staged, tip)?
                            .first()
                            .copied(),
                        reached: index.headers.fork(index.tip_of(staged), tip).height,
                        is_confirmed: is_confirmed(view, staged.base().height, tip),
                    })
                }),
                takes_unconfirmed: backed_work.is_none_or(|work| tip.work > work),
            };
            survey.needed.extend(chain.next_live);
            let obstacle = chain.obstacle(missing.is_some());
            survey.obstacle = survey.obstacle.or(obstacle);
            if chain.needs_shares(obstacle) {
                let blocks = missing.clone().unwrap_or_default();
                let tip = tip.id();
                survey.stranded.push(Stranded { tip, blocks });
            }
            if !chain.is_joining() && matches!(obstacle, None | Some(Obstacle::Withheld(_))) {
                survey.blocks.extend(missing);
            }
            for peer in view.cx.peers.ready() {
                let Some(route) = chain.proposal(peer, obstacle) else {
                    continue;
                };
                survey.has_tail |= route.way == Way::Tail;
                let rank = chain.rank(peer, route);
                if best.as_ref().is_none_or(|(best, _)| rank < *best) {
                    best = Some((rank, route));
                }
            }
        }
        survey.route = best.map(|(_, route)| route);
        survey
    }
}

fn is_confirmed(view: View, height: Height, tip: &Entry) -> bool {
    (view.cx.engine.settings.retention).is_confirmed(height.to_u32(), tip.height.to_u32())
}

impl Candidate<'_> {
    /// The node has no block yet, so it picks one way instead of following every chain.
    fn is_joining(&self) -> bool {
        self.view.index.live().tip().height == Height::GENESIS
            && self.view.cx.engine.settings.prune != Prune::Archive
    }

    fn may_take_snapshots(&self) -> bool {
        let is_pruning = self.view.cx.engine.settings.prune != Prune::Archive;
        self.is_joining() || is_pruning && self.view.join.may_rejoin
    }

    /// Whether no snapshot will do, and no peer sends the next block. That holds while the blocks before
    /// it are being validated too, so that fetching and validating overlap.
    fn needs_shares(&self, obstacle: Option<Obstacle>) -> bool {
        let is_pruned = |next| !self.view.cx.peers.ready().any(|it| self.holds(it, next));
        !self.may_take_snapshots()
            && (matches!(obstacle, Some(Obstacle::Withheld(_)))
                || self.next_live.is_some_and(is_pruned))
    }

    /// The peers whose tip this is.
    fn backers(&self) -> impl Iterator<Item = PeerId> {
        let tips = self.view.available.headers.tips(self.view.index);
        tips.filter_map(|(id, best)| (best.hash == self.tip.hash).then_some(id))
    }

    fn is_late(&self, peer: PeerId) -> bool {
        self.view.cx.is_late(peer)
    }

    /// A stock peer's claim moves up with its tip, but it still has what it was just asked for.
    fn holds(&self, peer: PeerId, block: BlockId) -> bool {
        let peers = &self.view.cx.peers;
        self.view.available.has_block(peer, self.view.index, block)
            || peers.is_stock(peer) && peers.owes_block(peer, block.hash)
    }

    /// Whether the live state has long needed `next`.
    fn is_overdue(&self, next: BlockId) -> bool {
        let (cx, since) = (self.view.cx, self.view.join.needed_since.get(&next.hash));
        since.is_some_and(|since| cx.now > *since + cx.timeouts.grace())
    }

    /// Whether the blocks before `next` have more work than the live state, and so will be validated.
    fn is_ahead_before(&self, next: BlockId) -> bool {
        let index = self.view.index;
        let parent = index.headers.ancestor(self.tip, next.height - 1);
        parent.is_some_and(|parent| parent.work > index.tip_of(index.live()).work)
    }

    /// What keeps the live state from following this chain block by block.
    fn obstacle(&self, is_reachable: bool) -> Option<Obstacle> {
        let live = self.view.index.tip_of(self.view.index.live());
        let is_partial = self
            .backers()
            .all(|peer| self.view.available.headers.has_more(peer));
        let obstacle = match self.next_live {
            _ if self.is_joining() && is_partial => Obstacle::Headers,
            _ if !is_reachable => {
                Obstacle::DeepFork(self.view.index.headers.fork(live, self.tip).height)
            }
            None => return None,
            // The blocks before it may yet turn out to be invalid.
            Some(next) if self.is_ahead_before(next) && self.view.blocks.is_busy() => {
                return None;
            }
            Some(next) => {
                let cx = self.view.cx;
                let holders = cx.peers.ready().filter(|peer| self.holds(*peer, next));
                let is_overdue = self.is_overdue(next);
                match holders.map(|peer| is_overdue || self.is_late(peer)).min() {
                    Some(false) => return None,
                    Some(true) => return Some(Obstacle::Withheld(next.height)),
                    None => Obstacle::Pruned(next.height),
                }
            }
        };
        Some(if is_partial {
            Obstacle::Headers
        } else {
            obstacle
        })
    }

    /// The way that `peer` would take us along this chain.
    fn proposal(&self, peer: PeerId, obstacle: Option<Obstacle>) -> Option<Route> {
        let route = |way, is_confirmed| Route {
            way,
            tip: self.tip.hash,
            is_confirmed,
        };
        let holds = |next: Option<BlockId>| next.is_none_or(|next| self.holds(peer, next));
        let tail = self.staged.filter(|staged| holds(staged.next));
        let tail = tail.map(|staged| route(Way::Tail, staged.is_confirmed));
        // A peer that claims our next block is to send it, and cannot make us take a snapshot instead.
        let is_stuck = obstacle.is_some() && !self.next_live.is_some_and(|b| self.holds(peer, b));
        if tail.is_some_and(|tail| tail.is_confirmed) && !self.view.index.is_replaying()
            || obstacle == Some(Obstacle::Headers)
            || !self.may_take_snapshots()
            || !(self.is_joining() || is_stuck)
        {
            return tail;
        }
        let pick = |confirmed| {
            let offers = self.view.available.offers.of(peer).iter().filter(|offer| {
                is_confirmed(self.view, Height::new(offer.height), self.tip) == confirmed
                    && self.is_usable(peer, offer, confirmed)
            });
            let best = offers.min_by_key(|o| {
                (
                    Reverse(self.is_started(o)),
                    age(Height::new(o.height), confirmed),
                )
            });
            best.map(|offer| route(Way::Snapshot(*offer), confirmed))
        };
        // A stock node that happens to answer first must not decide against a snapshot.
        let is_early = self.view.cx.peers.is_stock(peer)
            && self.view.join.awaits_offers
            && self.next_live.is_some_and(|next| !self.is_overdue(next));
        let genesis = (self.is_joining() && holds(self.next_live) && !is_early)
            .then(|| route(Way::Genesis, true));
        let replay = self
            .may_replay(peer, obstacle)
            .then(|| route(Way::Replay, true));
        (pick(true).or(genesis).or(tail).or(replay)).or_else(|| pick(false))
    }

    /// In the header form the other chain soon has a snapshot. A chain of plain blocks never does.
    fn may_replay(&self, peer: PeerId, obstacle: Option<Obstacle>) -> bool {
        let (cx, index) = (self.view.cx, self.view.index);
        let first = index.headers.ancestor(self.tip, Height::new(1));
        is_stock_network(&cx.engine)
            && matches!(obstacle, Some(Obstacle::DeepFork(_)))
            && index.staged().is_none()
            && self.backers().any(|backer| backer == peer)
            && first.is_some_and(|first| self.holds(peer, first.id()))
    }

    fn is_usable(&self, peer: PeerId, offer: &Offer, is_confirmed: bool) -> bool {
        let block = block_of(offer);
        let improves = match self.staged {
            Some(staged) => {
                Height::new(offer.height) > staged.reached || is_confirmed && !staged.is_confirmed
            }
            None => is_confirmed || self.takes_unconfirmed,
        };
        improves
            && self.view.available.first_block(peer, self.view.index)
                <= Height::new(offer.height) + 1
            && self.view.index.headers.contains(self.tip, block)
            && self.view.index.check_stage(block).is_ok()
            && !self.view.join.downloads.is_too_large(offer.manifest)
    }

    /// A newer snapshot does not displace one that is being fetched, or was before a restart.
    fn is_started(&self, offer: &Offer) -> bool {
        match self.view.join.offer() {
            Some(current) => current.block_hash == offer.block_hash,
            None => self.view.join.downloads.is_on_disk(offer.manifest),
        }
    }

    fn rank(&self, peer: PeerId, route: Route) -> Rank {
        let (view, offer) = (self.view, route.way.offer());
        let is_at_tip = self
            .staged
            .is_some_and(|staged| staged.reached == self.tip.height);
        let supporters = |offer| view.available.offers.sources(offer).count();
        let is_from_genesis = match route.way {
            Way::Genesis | Way::Replay => true,
            Way::Tail => view.index.is_replaying(),
            Way::Snapshot(_) => false,
        };
        let handicap = match is_from_genesis && view.cx.peers.is_stock(peer) {
            true => STOCK_HANDICAP,
            false => 0,
        };
        Rank {
            is_late: self.is_late(peer) || self.backers().all(|peer| self.is_late(peer)),
            is_idle: route.way == Way::Tail && is_at_tip && !route.is_confirmed,
            turns: view.join.turns.taken(peer, view.cx.timeouts) + handicap,
            work: Reverse(self.tip.work),
            is_unconfirmed: !route.is_confirmed,
            is_from_genesis,
            is_started: Reverse(offer.is_none_or(|offer| self.is_started(&offer))),
            age: offer.map_or(i64::MIN, |offer| {
                age(Height::new(offer.height), route.is_confirmed)
            }),
            supporters: Reverse(offer.map_or(0, supporters)),
            bytes: offer.map_or(0, |offer| offer.bytes),
            is_current: Reverse(view.join.phase.way() == Some(route.way)),
        }
    }
}

fn age(height: Height, is_confirmed: bool) -> i64 {
    if is_confirmed {
        -i64::from(height)
    } else {
        height.into()
    }
}
