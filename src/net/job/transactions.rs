//! Offering a peer's transactions to the mempool.

use std::sync::Arc;

use bitcoin::{BlockHash, Transaction, Txid, Wtxid};
use tracing::debug;

use crate::base::disk::StoreError;
use crate::consensus::TxError;
use crate::engine::Engine;
use crate::engine::packages::Outcome;
use crate::mempool::{AcceptOptions, Entry, Reject};
use crate::net::PeerId;

/// A transaction from a peer, with its two names.
#[derive(Clone)]
pub struct Relayed {
    pub txid: Txid,
    pub wtxid: Wtxid,
    pub tx: Arc<Transaction>,
}

impl From<Transaction> for Relayed {
    fn from(tx: Transaction) -> Self {
        Self {
            txid: tx.compute_txid(),
            wtxid: tx.compute_wtxid(),
            tx: Arc::new(tx),
        }
    }
}

pub enum TransactionVerdict {
    /// It has pushed out those that spent the same coins.
    Accepted { replaced: Vec<Relayed> },
    /// The mempool has it.
    Known,
    /// Many refusals depend on the tip, which honest peers need not share. So none is an offence.
    Refused { tip: BlockHash, grounds: Grounds },
    /// It spends from these, which are not known.
    Orphan(Vec<Txid>),
}

/// How far a refusal reaches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grounds {
    /// A child may yet pay for it.
    Fee,
    /// It may pass with another witness.
    ThisCopy,
    /// Neither would help.
    AnyCopy,
}

type Checked = (Relayed, TransactionVerdict);

pub fn check(engine: &Engine, peer: PeerId, relayed: Relayed) -> Result<Checked, StoreError> {
    let tip = engine.chain.read().tip().hash;
    let rivals = rivals(engine, &relayed);
    let accepted = engine.accept_transaction(Arc::clone(&relayed.tx), AcceptOptions::default());
    judge(peer, relayed, accepted.map(|_| rivals), tip)
}

pub fn check_pair(
    engine: &Engine,
    peer: PeerId,
    pair: [Relayed; 2],
) -> Result<Vec<Checked>, StoreError> {
    let tip = engine.chain.read().tip().hash;
    let rivals = pair.each_ref().map(|it| rivals(engine, it));
    let submission = engine.submit_package(&pair.each_ref().map(|it| Arc::clone(&it.tx)), None)?;
    let mut outcomes = submission.outcomes.into_iter();
    let judge = |(relayed, rivals): (Relayed, _)| {
        let result = match outcomes.next() {
            Some(Outcome::Added { .. }) => Ok(rivals),
            Some(Outcome::Known(entry)) => Err(Reject::InMempool {
                same_witness: entry.wtxid == relayed.wtxid,
            }),
            Some(Outcome::Refused(reject)) => Err(reject),
            // They make no package, so each stands as it does alone.
            None => return check(engine, peer, relayed),
        };
        judge(peer, relayed, result, tip)
    };
    pair.into_iter().zip(rivals).map(judge).collect()
}

/// Those in the mempool that spend the same coins.
fn rivals(engine: &Engine, relayed: &Relayed) -> Vec<Relayed> {
    let pool = engine.mempool.lock();
    let inputs = relayed.tx.input.iter();
    let rivals = inputs.filter_map(|input| pool.get(&pool.spender(&input.previous_output)?));
    let relayed = |rival: &Entry| Relayed {
        txid: rival.txid,
        wtxid: rival.wtxid,
        tx: Arc::clone(&rival.tx),
    };
    rivals.map(relayed).collect()
}

/// `result` has what the transaction has replaced, or why it was refused at `tip`.
fn judge(
    peer: PeerId,
    relayed: Relayed,
    result: Result<Vec<Relayed>, Reject>,
    tip: BlockHash,
) -> Result<Checked, StoreError> {
    let Relayed { txid, wtxid, .. } = relayed;
    let reject = match result {
        Ok(replaced) => {
            debug!("peer={peer}: accepted {txid} (wtxid={wtxid})");
            return Ok((relayed, TransactionVerdict::Accepted { replaced }));
        }
        Err(Reject::Store(fault)) => return Err(fault),
        Err(Reject::InMempool { same_witness: true }) => {
            return Ok((relayed, TransactionVerdict::Known));
        }
        Err(reject) => reject,
    };
    debug!("{txid} (wtxid={wtxid}) from peer={peer} was not accepted: {reject}");
    let grounds = match reject {
        Reject::MissingInputs(inputs) => {
            let mut parents: Vec<_> = inputs.iter().map(|input| input.txid).collect();
            parents.sort_unstable();
            parents.dedup();
            return Ok((relayed, TransactionVerdict::Orphan(parents)));
        }
        Reject::Invalid(TxError::Script(_)) => Grounds::ThisCopy,
        Reject::Invalid(_) | Reject::Coinbase => Grounds::AnyCopy,
        _ if reject.may_pass_in_package() => Grounds::Fee,
        _ => Grounds::ThisCopy,
    };
    Ok((relayed, TransactionVerdict::Refused { tip, grounds }))
}
