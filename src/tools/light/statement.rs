//! What a coin proof lets the light client say.

use bitcoin::BlockHash;
use secureprune_bitcoin::Coin;
use secureprune_bitcoin::coinproof::ProofError;
use secureprune_bitcoin::form::{CoinProof, Form};

use super::watch_list::WatchList;
use crate::consensus::{BlockId, HeaderTree};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Unspent,
    /// Absent, and shown unspent at this earlier block of the same chain.
    Spent {
        unspent_at: BlockId,
    },
    /// Absent, and for all that is known it never existed on this chain.
    Absent,
}

/// What holds for one coin at one block. It says nothing of later blocks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Statement {
    pub coin: Coin,
    pub status: Status,
    pub block: BlockId,
}

/// Why a proof gives no statement.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error(transparent)]
    False(#[from] ProofError),
    #[error("the proof's block {0} is not among the known headers")]
    UnknownBlock(BlockHash),
    #[error("the proof's block {0} is not on the best chain")]
    OffChain(BlockHash),
}

/// The confirmations of `block`, counting itself, if it is on the best chain.
pub fn confirmations(tree: &HeaderTree, block: BlockId) -> Result<u32, Rejection> {
    let best = tree.best();
    let count = tree
        .contains(best, block)
        .then(|| best.height - block.height + 1);
    count.ok_or(Rejection::OffChain(block.hash))
}

/// Checks `proof` against the best chain, which has this `form`, and gives a statement for each of its coins.
pub fn judge(
    proof: &CoinProof,
    form: Form,
    tree: &HeaderTree,
    watch_list: &WatchList,
) -> Result<Vec<Statement>, Rejection> {
    let hash = proof.verify_in(form)?;
    let block = tree.get(hash).ok_or(Rejection::UnknownBlock(hash))?.id();
    confirmations(tree, block)?;
    let status = match proof {
        CoinProof::Unspent(_) => Status::Unspent,
        // Any made-up variant of a real coin is absent, so the whole coin must match.
        CoinProof::Absent(absent) => match watch_list.seen_by(tree, absent.coin.outpoint, hash) {
            Some((seen, unspent_at)) if seen == absent.coin => Status::Spent { unspent_at },
            _ => Status::Absent,
        },
    };
    Ok(proof
        .coins()
        .iter()
        .map(|coin| Statement {
            coin: coin.clone(),
            status,
            block,
        })
        .collect())
}
