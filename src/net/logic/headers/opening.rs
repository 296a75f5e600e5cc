//! The first `getheaders` to each peer.
//!
//! While our best header is old, every stock node would send the same long chain. So they take
//! turns, as in Bitcoin Core. Unlike there, one that claims more blocks than we have never waits long.

use std::cmp::Reverse;
use std::time::Duration;

use tracing::{debug, info};

use super::{HeaderManager, PeerState, parent_of};
use crate::config::Permissions;
use crate::net::PeerId;
use crate::net::logic::context::Context;
use crate::net::logic::peers::Peer;
use crate::net::logic::{DisconnectReason, services};

/// In seconds. A header that is younger leaves few to fetch.
const RECENT: u64 = 24 * 60 * 60;
/// The seconds that a peer has to answer, and the age of our best header that adds one more.
const PATIENCE: u64 = 15 * 60;
const AGE_PER_SECOND: u64 = 600_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Turn {
    /// It takes no turns.
    #[default]
    Free,
    Waiting {
        /// It has let a turn go by.
        has_failed: bool,
    },
    Taken {
        since: Duration,
        /// The time of day by which it must answer.
        deadline: u64,
    },
}

impl PeerState {
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.turn, Turn::Waiting { .. })
    }
}

impl HeaderManager {
    /// Asks a new peer where it stands, now or in its turn. One that has to be
    /// [fed](crate::net::logic::feeding) cannot wait.
    pub fn request(&mut self, cx: &mut Context, id: PeerId) {
        let may_wait = (cx.peers.get(id))
            .is_some_and(|it| it.is_stock_node() && services::serves_blocks(it.our_services()));
        match self.peers.get_mut(&id) {
            Some(state) if may_wait && best_age(cx) > RECENT => {
                state.turn = Turn::Waiting { has_failed: false };
                self.take_turns(cx);
            }
            _ => self.open(cx, id, Turn::Free),
        }
    }

    pub(super) fn take_turns(&mut self, cx: &mut Context) {
        if self.peers.values().all(|state| state.turn == Turn::Free) {
            return;
        }
        let age = best_age(cx);
        if age <= RECENT {
            for id in Vec::from_iter(self.peers.keys().copied()) {
                match self.peers.get_mut(&id) {
                    Some(state) if !state.is_waiting() => state.turn = Turn::Free,
                    _ => self.open(cx, id, Turn::Free),
                }
            }
            return;
        }
        self.end_overdue_turns(cx);
        if let Some(id) = self.next_in_turn(cx) {
            let deadline = (cx.engine.clock.now()).saturating_add(PATIENCE + age / AGE_PER_SECOND);
            let since = cx.now;
            self.open(cx, id, Turn::Taken { since, deadline });
        }
    }

    fn next_in_turn(&self, cx: &Context) -> Option<PeerId> {
        let (mut is_any_taken, mut waiting) = (false, Vec::new());
        for (id, peer) in cx.peers.iter() {
            let Some(state) = self.peers.get(&id) else {
                continue;
            };
            match state.turn {
                Turn::Free => {}
                Turn::Waiting { has_failed } => {
                    waiting.push((has_failed, Reverse(peer.start_height()), id));
                }
                Turn::Taken { since, .. } => {
                    let is_sending = !state.has_answered || state.resume_at.is_some();
                    if is_sending && cx.now < since + cx.timeouts.answer() {
                        return None;
                    }
                    is_any_taken = true;
                }
            }
        }
        let (_, Reverse(claimed), id) = waiting.into_iter().min()?;
        let height = cx.engine.chain.read().live().tip().height;
        (!is_any_taken || i64::from(claimed) > i64::from(height)).then_some(id)
    }

    /// A peer that has never answered goes, but only if there is a more trusted one to ask.
    fn end_overdue_turns(&mut self, cx: &mut Context) {
        let time_of_day = cx.engine.clock.now();
        for (&id, state) in &mut self.peers {
            let is_alternative = |(other, peer): (PeerId, &Peer)| {
                let is_trusted =
                    peer.link().dialled.is_some() || cx.peers.permits(other, Permissions::NO_BAN);
                other != id && is_trusted && peer.is_ready() && peer.is_stock_node()
            };
            if !matches!(state.turn, Turn::Taken { deadline, .. } if time_of_day > deadline)
                || state.has_answered
                || !cx.peers.iter().any(is_alternative)
            {
                continue;
            }
            state.turn = Turn::Waiting { has_failed: true };
            if cx.peers.permits(id, Permissions::NO_BAN) {
                info!("Timeout downloading headers from noban peer, not disconnecting peer={id}");
            } else {
                info!("Timeout downloading headers, disconnecting peer={id}");
                cx.disconnect(id, DisconnectReason::NoHeaders);
            }
        }
    }

    /// A stock node is spared the headers that we have above our tip.
    fn open(&mut self, cx: &mut Context, id: PeerId, turn: Turn) {
        let is_high = cx.peers.is_stock(id) && {
            let index = cx.engine.chain.read();
            let (best, tip) = (index.headers.best(), index.live().tip());
            best.height > tip.height && index.headers.contains(best, tip)
        };
        let height = self.ask(cx, id, |index| match is_high {
            true => parent_of(index, index.headers.best()),
            false => parent_of(index, index.tip_of(index.live())),
        });
        if let (Some(state), Some(height)) = (self.peers.get_mut(&id), height) {
            debug!("initial getheaders ({height}) to peer={id}");
            (state.is_asked_high, state.turn) = (is_high, turn);
        }
    }
}

/// In seconds.
fn best_age(cx: &Context) -> u64 {
    let time = cx.engine.chain.read().headers.best().header.time;
    cx.engine.clock.now().saturating_sub(time.into())
}
