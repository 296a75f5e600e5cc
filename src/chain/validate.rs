//! Validation of a run of blocks against a coin set: the paper's Algorithm 3.
//!
//! Several blocks go through together, so that small ones fill the cores and the vector lanes too.

use std::sync::Arc;

use bitcoin::OutPoint;
use rayon::prelude::*;
use secureprune_accumulator::{Element, Prime, poe};
use secureprune_bitcoin::{Coin, HintedCoin, transition};

use super::spends::{Coins, RunningSet, Spends};
use super::{BlockId, Chain, FullBlock, Refusal};
use crate::rules::{self, BlockError};
use crate::store::StoreError;

/// A block that has passed every rule, and what it does to the coin set.
pub struct Valid {
    pub id: BlockId,
    pub block: Arc<FullBlock>,
    pub spent: Vec<HintedCoin>,
    pub added: Vec<HintedCoin>,
    pub spent_primes: Vec<Prime>,
    pub added_primes: Vec<Prime>,
}

/// A block and its S_d and S_a.
struct Candidate {
    id: BlockId,
    block: Arc<FullBlock>,
    spent: Vec<OutPoint>,
    added: Vec<Coin>,
}

/// Validates `blocks`, which follow one another from a state with `coins` and `accumulator`.
/// Returns those that pass, and what is wrong with the next.
pub fn validate(
    chain: &Chain,
    blocks: Vec<(BlockId, Arc<FullBlock>)>,
    accumulator: Element,
    coins: impl Coins,
) -> Result<(Vec<Valid>, Option<Refusal>), StoreError> {
    let run: Vec<Candidate> = (blocks.into_iter())
        .map(|(id, block)| {
            let (spent, added) = block.lists(id.height);
            Candidate {
                id,
                block,
                spent,
                added,
            }
        })
        .collect();
    let find_primes = || {
        chain
            .primes
            .find_once(run.iter().flat_map(|candidate| &candidate.added))
    };
    let check_rules = || check_rules(chain, &run, &coins);
    // Waking other threads costs more than a few empty blocks do.
    let (checked, primes) = if run.iter().all(|candidate| candidate.spent.is_empty()) {
        (check_rules(), find_primes())
    } else {
        rayon::join(check_rules, find_primes)
    };
    let (spends, broken) = checked?;

    let mut valid = Vec::with_capacity(spends.len());
    let mut unclaimed = primes.as_slice();
    for (candidate, spends) in run.into_iter().zip(spends) {
        let (own, rest) = unclaimed.split_at(candidate.added.len());
        unclaimed = rest;
        valid.push(with_primes(candidate, spends, own, &primes));
    }
    let proven = count_proven(&valid, accumulator);
    if proven < valid.len() {
        valid.truncate(proven);
        return Ok((valid, Some(Refusal::Proof)));
    }
    Ok((valid, broken.map(Refusal::Invalid)))
}

/// Bitcoin's own rules. Returns the spends of the blocks that pass, and the fault of the next.
fn check_rules(
    chain: &Chain,
    run: &[Candidate],
    coins: &impl Coins,
) -> Result<(Vec<Spends>, Option<BlockError>), StoreError> {
    let mut set = RunningSet::new(coins);
    let (mut passed, mut broken) = (Vec::with_capacity(run.len()), None);
    for Candidate {
        id, block, added, ..
    } in run
    {
        let transactions = &block.block.transactions;
        let checked = set
            .spend(transactions, &block.txids, id.height)?
            .and_then(|spends| {
                let index = chain.read();
                let time_at = |height| index.headers.median_time_at(index.pinned(id.hash), height);
                let (txids, inputs) = (&block.txids, &spends.inputs);
                rules::block::check_spending(transactions, txids, inputs, id.height, time_at)?;
                Ok(spends)
            });
        match checked {
            Ok(spends) => passed.push(spends),
            Err(error) => {
                broken = Some(error);
                break;
            }
        }
        set.add(added);
    }
    if let Some((position, error)) = first_bad_script(chain, run, &passed) {
        passed.truncate(position);
        broken = Some(error);
    }
    Ok((passed, broken))
}

fn first_bad_script(
    chain: &Chain,
    run: &[Candidate],
    spends: &[Spends],
) -> Option<(usize, BlockError)> {
    let mut jobs = Vec::new();
    for (position, (Candidate { block, .. }, spends)) in run.iter().zip(spends).enumerate() {
        // A block that comes back in a reorg has passed before.
        if !chain.read().is_validated(block.hash) {
            let transactions = block.block.transactions.iter().zip(&block.txids);
            jobs.extend(
                transactions
                    .zip(&spends.inputs)
                    .skip(1)
                    .map(|job| (position, job)),
            );
        }
    }
    jobs.par_iter()
        .with_max_len(4)
        .find_map_first(|(position, ((tx, txid), inputs))| {
            let error = chain.scripts.verify_once(tx, inputs).err()?;
            Some((*position, error.in_block(**txid)))
        })
}

/// Joins a block's coins with their primes. `own` are those of its S_a, `all` those of the run's.
fn with_primes(candidate: Candidate, spends: Spends, own: &[Prime], all: &[Prime]) -> Valid {
    let spent = spends.taken(all);
    let added = candidate.added.into_iter().zip(own);
    Valid {
        id: candidate.id,
        block: candidate.block,
        spent_primes: spent.iter().map(HintedCoin::prime).collect(),
        added_primes: own.to_vec(),
        spent,
        added: added
            .map(|(coin, prime)| HintedCoin {
                coin,
                hint: prime.hint(),
            })
            .collect(),
    }
}

/// How many of the blocks, from the first on, carry two passing proofs.
fn count_proven(blocks: &[Valid], mut accumulator: Element) -> usize {
    let mut claims = Vec::with_capacity(2 * blocks.len());
    for Valid {
        block,
        spent_primes,
        added_primes,
        ..
    } in blocks
    {
        claims.extend(transition::claims(
            &block.block,
            &accumulator,
            spent_primes,
            added_primes,
        ));
        accumulator = block.block.header.accumulator;
    }
    poe::verify_all(&claims)
        .into_iter()
        .take_while(|passes| *passes)
        .count()
        / 2
}
