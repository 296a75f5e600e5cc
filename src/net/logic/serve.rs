//! Answering a peer's requests: in order, and no faster than it reads.

use std::collections::VecDeque;
use std::time::Duration;

use bitcoin::p2p::message_blockdata::GetHeadersMessage;
use secureprune_bitcoin::coinproof;
use secureprune_bitcoin::message::Message;

use super::{Action, Cause, Logic};
use crate::net::PeerId;
use crate::net::job::{self, Job, Wanted};
use crate::net::limits::{self, Patience};

/// The most requests that one job is given.
const BATCH: usize = 256;

pub enum Request {
    Ping(u64),
    SnapList,
    Headers(GetHeadersMessage),
    CoinProof(coinproof::Request),
    Stored(Wanted),
}

impl From<Wanted> for Request {
    fn from(wanted: Wanted) -> Self {
        Self::Stored(wanted)
    }
}

impl Request {
    /// Which of [`Service::counts`] it goes under, and the limit of that.
    fn class(&self) -> (usize, usize) {
        match self {
            Self::Stored(Wanted::Item(_) | Wanted::Hints(_)) => (0, limits::QUEUED_ITEMS),
            Self::CoinProof(_) => (1, limits::QUEUED_COIN_PROOFS),
            _ => (2, limits::QUEUED_REQUESTS),
        }
    }
}

/// The requests of one peer.
#[derive(Default)]
pub struct Service {
    queue: VecDeque<Request>,
    counts: [usize; 3],
    /// A job is finding the next answers.
    is_busy: bool,
    /// The bytes of answers since the socket was last known to have taken them all.
    unflushed: usize,
    /// When we began to wait for the socket.
    flushing_since: Option<Duration>,
    /// Pongs wait for the peer's earlier blocks and transactions, so a ping serves as a barrier.
    pongs: Vec<u64>,
}

impl Service {
    pub fn push(&mut self, request: Request) -> Result<(), Cause> {
        let (class, limit) = request.class();
        if self.counts[class] >= limit || self.pongs.len() >= limits::QUEUED_REQUESTS {
            return Err(Cause::TooManyRequests);
        }
        self.counts[class] += 1;
        self.queue.push_back(request);
        Ok(())
    }

    /// Whether the peer reads our answers more slowly than a lease allows, and has for long.
    pub fn is_blocked(&self, now: Duration, patience: Patience) -> bool {
        let allowed = patience.stall() + patience.lease_renewal(self.unflushed);
        self.flushing_since
            .is_some_and(|since| now > since + allowed)
    }

    fn pop(&mut self) -> Option<Request> {
        self.queue
            .pop_front()
            .inspect(|request| self.counts[request.class().0] -= 1)
    }

    fn put_back(&mut self, request: Request) {
        self.counts[request.class().0] += 1;
        self.queue.push_front(request);
    }

    /// `first`, and those after it that need the same kind of job.
    fn batch(&mut self, first: Wanted) -> VecDeque<Wanted> {
        let mut batch = VecDeque::from([first]);
        while batch.len() < BATCH {
            match self.pop() {
                Some(Request::Stored(wanted)) => batch.push_back(wanted),
                other => {
                    other.into_iter().for_each(|request| self.put_back(request));
                    break;
                }
            }
        }
        batch
    }
}

/// Bounds the rate of coin proofs. A request past it waits, since a refusal would read as "no such coin".
#[derive(Default)]
pub struct Throttle {
    /// When the proofs made so far will have been paid for.
    paid_at: Duration,
    /// Who has a proof in the making. One at a time keeps a slow prover from building up a queue.
    making_for: Option<PeerId>,
    /// The peer that had the last one, after which the others have their turn.
    last: PeerId,
}

impl Throttle {
    fn admit(&mut self, id: PeerId, now: Duration) -> bool {
        let cost = Duration::from_secs(1) / limits::COIN_PROOFS_PER_SECOND;
        let is_free =
            self.making_for.is_none() && self.paid_at < now + cost * limits::COIN_PROOF_BURST;
        if is_free {
            *self = Self {
                paid_at: self.paid_at.max(now) + cost,
                making_for: Some(id),
                last: id,
            };
        }
        is_free
    }
}

impl Logic {
    pub(super) fn serve_peers(&mut self) {
        let waiting = self
            .ready()
            .filter(|(_, p)| !p.service.queue.is_empty() || !p.service.pongs.is_empty());
        let mut waiting: Vec<_> = waiting.map(|(id, _)| id).collect();
        waiting.sort_by_key(|id| *id <= self.coin_proofs.last);
        for id in waiting {
            while self.serve_next(id).is_some() {}
            if let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.jobs == 0) {
                let pongs = std::mem::take(&mut peer.service.pongs);
                pongs
                    .into_iter()
                    .for_each(|nonce| self.reply(id, Message::Pong(nonce)));
            }
        }
    }

    /// Takes up the peer's next request. `None` if there is none, or it has to wait.
    fn serve_next(&mut self, id: PeerId) -> Option<()> {
        let peer = self.peers.get_mut(&id)?;
        let service = &mut peer.service;
        if service.is_busy || service.flushing_since.is_some() {
            return None;
        }
        match service.pop()? {
            Request::Ping(nonce) => service.pongs.push(nonce),
            Request::SnapList => self.reply(id, Message::SnapList(self.offers.list())),
            Request::Headers(request) => {
                let headers = peer.headers.answer(&self.engine.chain.read(), &request);
                self.reply(id, Message::Headers(headers));
            }
            Request::CoinProof(_) if !self.settings.net.peer_coin_proofs => {
                self.reply(id, Message::CoinProof(None));
            }
            Request::CoinProof(request) if self.coin_proofs.admit(id, self.now) => {
                service.is_busy = true;
                self.run(Job::ProveCoins { peer: id, request });
            }
            request @ Request::CoinProof(_) => {
                service.put_back(request);
                return None;
            }
            Request::Stored(first) => {
                service.is_busy = true;
                let items = service.batch(first);
                self.run(Job::Serve { peer: id, items });
            }
        }
        Some(())
    }

    pub(super) fn on_served(&mut self, id: PeerId, replies: Vec<Message>, rest: VecDeque<Wanted>) {
        self.coin_proofs.making_for.take_if(|peer| *peer == id);
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        peer.service.is_busy = false;
        rest.into_iter()
            .rev()
            .for_each(|wanted| peer.service.put_back(wanted.into()));
        for reply in replies {
            if matches!(reply, Message::NotFound(_) | Message::NoSnapshot(_)) {
                // The peer must hear that we have pruned it first, or it would take this for a lie.
                self.offers.mark_stale();
                self.refresh_list();
            }
            self.renew_lease(id, &reply);
            self.reply(id, reply);
        }
    }

    pub(super) fn on_flushed(&mut self, id: PeerId) {
        if let Some(peer) = self.peers.get_mut(&id) {
            (peer.service.unflushed, peer.service.flushing_since) = (0, None);
        }
    }

    fn reply(&mut self, id: PeerId, message: Message) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        let service = &mut peer.service;
        service.unflushed += job::reply_size(&message);
        self.actions.push(Action::Send(id, message));
        if service.unflushed >= limits::REPLY_BYTES && service.flushing_since.is_none() {
            service.flushing_since = Some(self.now);
            self.actions.push(Action::Flush(id));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coin_proofs_come_in_a_burst_and_then_at_the_rate() {
        let mut throttle = Throttle::default();
        let mut admitted = |second| {
            let admit = || {
                throttle.making_for = None;
                throttle.admit(0, Duration::from_secs(second))
            };
            std::iter::repeat_with(admit)
                .take_while(|is_admitted| *is_admitted)
                .count() as u32
        };
        assert_eq!(admitted(0), limits::COIN_PROOF_BURST);
        assert_eq!(admitted(1), limits::COIN_PROOFS_PER_SECOND);
        assert_eq!(admitted(1_000), limits::COIN_PROOF_BURST);
    }
}
