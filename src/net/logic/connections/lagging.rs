//! A peer that the node has chosen must keep up with its chain, or give its place to another.
//! The rules are those of Bitcoin Core's `ConsiderEviction`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bitcoin::{BlockHash, Work};

use crate::net::logic::context::Context;
use crate::net::logic::disconnect::DisconnectReason;
use crate::net::logic::headers::{HeaderManager, request_after};
use crate::net::{Origin, PeerId, limits};

/// The first so many to show our tip are never dropped, so that a false chain cannot cost us all.
const SPARED: usize = 4;

#[derive(Default)]
pub struct Lagging {
    spared: BTreeSet<PeerId>,
    behind: BTreeMap<PeerId, Goal>,
}

/// Our tip at the time when a peer was found to be behind.
struct Goal {
    work: Work,
    parent: BlockHash,
    deadline: Duration,
    /// The peer has had its last `getheaders`.
    is_asked: bool,
}

impl Lagging {
    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.spared.remove(&id);
        self.behind.remove(&id);
    }

    pub fn tick(&mut self, cx: &mut Context, headers: &HeaderManager, time: Duration) {
        let chosen = cx.peers.iter().filter(|(id, peer)| {
            matches!(peer.origin(), Origin::Automatic | Origin::BlockRelay)
                && peer.is_ready()
                && !self.spared.contains(id)
        });
        let chosen: Vec<_> = chosen.map(|(id, peer)| (id, peer.origin())).collect();
        for (id, origin) in chosen {
            if !self.keeps_up(cx, headers, id, origin, time) {
                cx.disconnect(id, DisconnectReason::OldChain);
            }
        }
    }

    fn keeps_up(
        &mut self,
        cx: &mut Context,
        headers: &HeaderManager,
        id: PeerId,
        origin: Origin,
        time: Duration,
    ) -> bool {
        let index = cx.engine.chain.read();
        let tip = index.tip_of(index.live());
        let has = |work| {
            headers
                .best(id, &index)
                .is_some_and(|best| best.work >= work)
        };
        if has(tip.work) {
            self.behind.remove(&id);
            if origin == Origin::Automatic && self.spared.len() < SPARED {
                self.spared.insert(id);
            }
            return true;
        }
        match self.behind.get_mut(&id).filter(|goal| !has(goal.work)) {
            None => {
                let goal = Goal {
                    work: tip.work,
                    parent: tip.header.prev_blockhash,
                    deadline: time + limits::CATCH_UP,
                    is_asked: false,
                };
                self.behind.insert(id, goal);
            }
            Some(goal) if time <= goal.deadline => {}
            Some(goal) if goal.is_asked => return false,
            Some(goal) => {
                (goal.is_asked, goal.deadline) = (true, time + limits::LAST_CALL);
                let from = index.headers.get(goal.parent).unwrap_or(tip);
                cx.outbox.send(id, request_after(&index, from));
            }
        }
        true
    }
}
