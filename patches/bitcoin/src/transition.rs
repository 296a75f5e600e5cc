//! How a block moves the accumulator: which coins leave and enter, and the two proofs of that.
//!
//! ```text
//! parent's accumulator  ◄── spent primes ──  A′  ── created primes ──►  block's accumulator
//! ```

use std::collections::HashSet;

use bitcoin::{OutPoint, Transaction, Txid};
use secureprune_accumulator::poe::{self, Claim};
use secureprune_accumulator::{Element, Prime};

use crate::block::Block;
use crate::coin::{Coin, is_coin};

/// The net effect of a block on the coin set. A coin made and spent inside it is in neither list.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Changes {
    /// S_d: the older coins that it spends, in input order.
    pub spent: Vec<OutPoint>,
    /// S_a: the coins that it leaves, in output order.
    pub created: Vec<Coin>,
}

impl Changes {
    /// The changes of the block at `height`, whose transactions have these `txids`.
    ///
    /// No rule is checked. A spend of a later transaction's output, or a second spend of an
    /// output made here, is listed in `spent`, where looking it up will fail.
    pub fn of(transactions: &[Transaction], txids: &[Txid], height: u32) -> Self {
        let mut changes = Self::default();
        let mut unspent = HashSet::new();
        for (transaction, &txid) in transactions.iter().zip(txids) {
            let is_coinbase = transaction.is_coinbase();
            if !is_coinbase {
                let inputs = transaction.input.iter().map(|input| input.previous_output);
                changes
                    .spent
                    .extend(inputs.filter(|outpoint| !unspent.remove(outpoint)));
            }
            for (vout, output) in (0..).zip(&transaction.output) {
                if is_coin(&output.script_pubkey) {
                    let (outpoint, output) = (OutPoint { txid, vout }, output.clone());
                    unspent.insert(outpoint);
                    changes.created.push(Coin {
                        outpoint,
                        height,
                        is_coinbase,
                        output,
                    });
                }
            }
        }
        changes
            .created
            .retain(|coin| unspent.contains(&coin.outpoint));
        changes
    }
}

/// Which of a block's proofs fails. Either makes the block *mutated*, never invalid: a relay can
/// spoil a proof, and that looks the same as a wrong accumulator in the header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ProofError {
    /// A′ and the spent coins are not shown to give the parent's accumulator.
    #[error("the deletion proof fails")]
    Delete,
    /// A′ and the created coins are not shown to give the header's accumulator.
    #[error("the addition proof fails")]
    Add,
}

/// The block's two claims, deletion first, so that [`poe::verify_all`] can check many blocks at once.
///
/// `previous` is the parent's accumulator. `spent` and `created` are the primes of [`Changes`], in
/// order. Those of `created` must come from [`Coin::primes`]: a miner can commit to a factor that is
/// not the coin's prime, and only the search shows that. A peer's hints will do only where the block's
/// accumulator is trusted already, as a joiner trusts one that k blocks bury.
pub fn claims<'a>(
    block: &Block,
    previous: &Element,
    spent: &'a [Prime],
    created: &'a [Prime],
) -> [Claim<'a>; 2] {
    block.transition().claims(previous, spent, created)
}

/// Checks one block's [`claims`].
///
/// # Errors
/// If either proof fails.
pub fn verify(
    block: &Block,
    previous: &Element,
    spent: &[Prime],
    created: &[Prime],
) -> Result<(), ProofError> {
    match poe::verify_all(&claims(block, previous, spent, created))[..] {
        [true, true] => Ok(()),
        [true, _] => Err(ProofError::Add),
        _ => Err(ProofError::Delete),
    }
}
