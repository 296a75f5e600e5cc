//! What goes into the logic, and what comes out.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use bitcoin::{BlockHash, Txid};
use secureprune_bitcoin::message::Message;

use super::{DisconnectReason, Link};
use crate::chain::{FullBlock, Refusal};
use crate::engine::Event;
use crate::net::job::{Job, Outcome};
use crate::net::{Framing, Origin, PeerId};

pub enum Input {
    Connected(PeerId, Link),
    /// The target, and why.
    DialFailed(String, String),
    Closed(PeerId, DisconnectReason),
    Message(PeerId, Message),
    /// So many bytes have come of a message that takes long. 0 says that it is whole.
    Arriving(PeerId, usize),
    /// Answers [`Action::Flush`].
    Flushed(PeerId),
    Done(Outcome),
    /// The states, the snapshots held or the first block held may have changed.
    EngineChanged,
    BlockConnected(Arc<FullBlock>),
    BlockRefused(BlockHash, Refusal),
    FalseHints(BlockHash),
    TransactionAccepted(Txid),
    /// Says nothing. It wakes the logic's thread, after another thread has changed something.
    Wake,
    /// Is answered once all earlier inputs have been handled.
    Barrier(Sender<()>),
}

impl Input {
    /// What `event` means to the network, if anything.
    pub fn from_event(event: &Event) -> Option<Self> {
        match event {
            Event::StatesChanged | Event::SnapshotsChanged => Some(Self::EngineChanged),
            Event::BlockConnected { block, .. } => Some(Self::BlockConnected(Arc::clone(block))),
            Event::BlockRefused { hash, refusal } => {
                Some(Self::BlockRefused(*hash, refusal.clone()))
            }
            Event::FalseHints(hash) => Some(Self::FalseHints(*hash)),
            Event::TransactionAccepted(entry) => Some(Self::TransactionAccepted(entry.txid)),
            Event::TransactionResubmitted(txid) => Some(Self::TransactionAccepted(*txid)),
            _ => None,
        }
    }
}

/// A connection to make.
pub struct Dial {
    /// `host[:port]`.
    pub target: String,
    pub origin: Origin,
    pub framing: Framing,
}

pub enum Action {
    /// Leads to [`Input::Connected`] or [`Input::DialFailed`].
    Dial(Dial),
    Send(PeerId, Message),
    /// Report when the peer has taken all that was sent to it.
    Flush(PeerId),
    Disconnect(PeerId, DisconnectReason),
    /// Leads to [`Input::Done`].
    Run(Job),
}

/// The actions that have yet to be carried out, in order.
#[derive(Default)]
pub struct Outbox(Vec<Action>);

impl Outbox {
    pub fn push(&mut self, action: Action) {
        self.0.push(action);
    }

    pub fn send(&mut self, id: PeerId, message: Message) {
        self.push(Action::Send(id, message));
    }

    pub fn run(&mut self, job: Job) {
        self.push(Action::Run(job));
    }

    pub fn take(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.0)
    }
}
