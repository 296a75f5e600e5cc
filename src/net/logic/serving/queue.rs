//! The requests of one peer that wait for an answer.

use std::collections::VecDeque;

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, GetHeadersMessage};
use rand::Rng;
use secureprune_bitcoin::coinproof;
use secureprune_bitcoin::message::Message;

use crate::net::job::Wanted;
use crate::net::limits;

/// The most requests that one job is given.
const BATCH: usize = 256;

pub enum Request {
    Ping(u64),
    SnapList,
    Headers(GetHeadersMessage),
    Blocks(GetBlocksMessage),
    /// An announcement that must not overtake a compact block.
    News(Box<Message>),
    CoinProof(coinproof::Request),
    Stored(Wanted),
}

impl From<Wanted> for Request {
    fn from(wanted: Wanted) -> Self {
        Self::Stored(wanted)
    }
}

impl Request {
    pub fn compact_block(block: BlockHash, rng: &mut impl Rng) -> Self {
        let nonce = rng.r#gen();
        Self::Stored(Wanted::Compact { block, nonce })
    }

    /// Which of [`Queue::counts`] it goes under, and the limit of that.
    fn class(&self) -> (usize, usize) {
        match self {
            Self::Stored(
                Wanted::Item(_)
                | Wanted::Compact { .. }
                | Wanted::FilteredBlock { .. }
                | Wanted::Hints(_),
            )
            | Self::News(_) => (0, limits::QUEUED_ITEMS),
            Self::CoinProof(_) => (1, limits::QUEUED_COIN_PROOFS),
            Self::Stored(Wanted::Transactions(_)) => (3, limits::QUEUED_BLOCK_PARTS),
            _ => (2, limits::QUEUED_REQUESTS),
        }
    }
}

#[derive(Default)]
pub struct Queue {
    requests: VecDeque<Request>,
    counts: [usize; 4],
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// False if too many of its kind are waiting.
    pub fn push(&mut self, request: Request) -> bool {
        let (class, limit) = request.class();
        let has_room = self.counts[class] < limit;
        if has_room {
            self.counts[class] += 1;
            self.requests.push_back(request);
        }
        has_room
    }

    pub fn pop(&mut self) -> Option<Request> {
        let request = self.requests.pop_front();
        request.inspect(|request| self.counts[request.class().0] -= 1)
    }

    pub fn put_back(&mut self, request: Request) {
        self.counts[request.class().0] += 1;
        self.requests.push_front(request);
    }

    /// `first`, and those after it that need the same kind of job.
    pub fn batch(&mut self, first: Wanted) -> VecDeque<Wanted> {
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
