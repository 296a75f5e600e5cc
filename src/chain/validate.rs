//! Validation of a run of blocks against a coin set: the paper's Algorithm 3.
//!
//! Several blocks go through together, so that small ones fill the cores and the vector lanes too.

use std::sync::Arc;

use bitcoin::{BlockHash, OutPoint};
use rayon::prelude::*;
use secureprune_accumulator::{Element, Prime, poe};
use secureprune_bitcoin::transition::Changes;
use secureprune_bitcoin::{Coin, HintedCoin};

use super::spends::{Coins, RunningSet, Spends};
use super::{Chain, FullBlock, Refusal};
use crate::base::Shutdown;
use crate::base::disk::StoreError;
use crate::consensus::{self, BlockError, BlockId, Form, Hints, TxError};

/// A block to validate.
pub struct Task {
    pub id: BlockId,
    pub block: Arc<FullBlock>,
    pub checks: Checks,
}

pub enum Checks {
    Full,
    /// Its scripts are not run, and these hints, if there are any, stand in for the search.
    Buried(Hints),
}

/// A block that has passed, and what it does to the coin set.
pub struct Valid {
    pub id: BlockId,
    pub block: Arc<FullBlock>,
    pub is_skipped: bool,
    pub spent: Vec<HintedCoin>,
    pub added: Vec<HintedCoin>,
    pub spent_primes: Vec<Prime>,
    pub added_primes: Vec<Prime>,
}

pub struct Verdicts {
    /// The blocks that pass, from the first on.
    pub valid: Vec<Valid>,
    /// What is wrong with the next.
    pub refusal: Option<Refusal>,
    /// The blocks whose hints were false. That is not held against the blocks.
    pub false_hints: Vec<BlockHash>,
}

/// A task with its block's S_d and S_a.
struct Candidate {
    id: BlockId,
    block: Arc<FullBlock>,
    is_skipped: bool,
    hints: Hints,
    spent: Vec<OutPoint>,
    added: Vec<Coin>,
}

impl Candidate {
    fn new(form: Form, task: Task) -> Self {
        let FullBlock { block, txids, .. } = &*task.block;
        let Changes {
            spent,
            created: added,
        } = form.committed_changes(block.transactions(), txids, task.id.height);
        let (is_skipped, hints) = match task.checks {
            Checks::Full => (false, Hints::NONE),
            Checks::Buried(hints) => (true, hints),
        };
        Self {
            id: task.id,
            block: task.block,
            is_skipped,
            hints,
            spent,
            added,
        }
    }

    fn has_hints(&self) -> bool {
        self.hints.cover(&self.added)
    }
}

/// Validates `tasks`, whose blocks follow one another from a state with `coins` and `accumulator`.
pub fn validate(
    chain: &Chain,
    tasks: Vec<Task>,
    accumulator: Element,
    coins: impl Coins,
    shutdown: &Shutdown,
) -> Result<Verdicts, StoreError> {
    let run: Vec<Candidate> = tasks
        .into_iter()
        .map(|task| Candidate::new(chain.params.form, task))
        .collect();
    let hinted_primes = || find_primes(chain, &run, Candidate::has_hints, shutdown);
    let check_rules = || check_rules(chain, &run, &coins, shutdown);
    // Waking other threads costs more than a few empty blocks do.
    let (checked, primes) = if run.iter().all(|candidate| candidate.spent.is_empty()) {
        (check_rules(), hinted_primes())
    } else {
        rayon::join(check_rules, hinted_primes)
    };
    let (spends, broken) = checked?;
    let mut primes = primes?;

    let mut valid = proven(&run, &spends, &primes, accumulator);
    // A failing proof may be the hints' fault. One search for the whole run settles that, however
    // many of its hints are false.
    if valid.len() < spends.len() && run[valid.len()].has_hints() {
        let failed = run[valid.len()].id.height;
        primes = find_primes(
            chain,
            &run,
            |it| it.has_hints() && it.id.height < failed,
            shutdown,
        )?;
        valid = proven(&run, &spends, &primes, accumulator);
    }
    let false_hints = shares(&run, &primes).filter(|(it, own)| it.hints.contradict(own));
    Ok(Verdicts {
        false_hints: false_hints
            .map(|(candidate, _)| candidate.id.hash)
            .collect(),
        refusal: match valid.len() < spends.len() {
            true => Some(Refusal::Proof),
            false => broken.map(Refusal::Invalid),
        },
        valid,
    })
}

/// The primes of all the coins that `run` adds: from the hints where `is_hinted`, and else by search.
fn find_primes(
    chain: &Chain,
    run: &[Candidate],
    is_hinted: impl Fn(&Candidate) -> bool,
    shutdown: &Shutdown,
) -> Result<Vec<Prime>, StoreError> {
    let unknown = run.iter().filter(|candidate| !is_hinted(candidate));
    let unknown: Vec<&Coin> = unknown.flat_map(|candidate| &candidate.added).collect();
    let found = chain.primes.find_many_once(&unknown, shutdown)?;
    let (mut found, mut primes) = (found.into_iter(), Vec::new());
    for candidate in run {
        if is_hinted(candidate) {
            primes.extend(candidate.hints.primes(&candidate.added));
        } else {
            primes.extend(found.by_ref().take(candidate.added.len()));
        }
    }
    Ok(primes)
}

/// Each block with its share of the run's `primes`.
fn shares<'a>(
    run: &'a [Candidate],
    mut primes: &'a [Prime],
) -> impl Iterator<Item = (&'a Candidate, &'a [Prime])> {
    run.iter().map(move |candidate| {
        let (own, rest) = primes.split_at(candidate.added.len());
        primes = rest;
        (candidate, own)
    })
}

/// The blocks, from the first on, that have `spends` and carry two passing proofs.
fn proven(
    run: &[Candidate],
    spends: &[Spends],
    primes: &[Prime],
    accumulator: Element,
) -> Vec<Valid> {
    let blocks = shares(run, primes).zip(spends);
    let blocks =
        blocks.map(|((candidate, own), spends)| with_primes(candidate, spends, own, primes));
    let mut valid: Vec<Valid> = blocks.collect();
    valid.truncate(count_proven(&valid, accumulator));
    valid
}

/// Bitcoin's own rules. Returns the spends of the blocks that pass, and the fault of the next.
fn check_rules(
    chain: &Chain,
    run: &[Candidate],
    coins: &impl Coins,
    shutdown: &Shutdown,
) -> Result<(Vec<Spends>, Option<BlockError>), StoreError> {
    let mut set = RunningSet::new(coins);
    let (mut passed, mut broken) = (Vec::with_capacity(run.len()), None);
    for Candidate {
        id, block, added, ..
    } in run
    {
        let transactions = block.block.transactions();
        let checked = set
            .spend(transactions, &block.txids, id.height)?
            .and_then(|spends| {
                let index = chain.read();
                let time_at = |height| index.headers.median_time_at(index.pinned(id.hash), height);
                let (txids, inputs) = (&block.txids, &spends.inputs);
                consensus::block::check_spending(
                    &chain.params,
                    transactions,
                    txids,
                    inputs,
                    id.height,
                    time_at,
                )?;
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
    let bad_script = first_bad_script(chain, run, &passed, shutdown);
    shutdown.check_running()?;
    if let Some((position, error)) = bad_script {
        passed.truncate(position);
        broken = Some(error);
    }
    Ok((passed, broken))
}

/// Once the node is to stop, it passes over the rest, and its answer means nothing.
fn first_bad_script(
    chain: &Chain,
    run: &[Candidate],
    spends: &[Spends],
    shutdown: &Shutdown,
) -> Option<(usize, BlockError)> {
    let mut jobs = Vec::new();
    for (position, (candidate, spends)) in run.iter().zip(spends).enumerate() {
        let (block, index) = (&candidate.block, chain.read());
        // A block that comes back in a reorg has passed before.
        let has_passed = index.is_validated(block.hash) && !index.is_skipped(block.hash);
        if !has_passed && !candidate.is_skipped {
            let transactions = block.block.transactions().iter().zip(&block.txids);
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
        .filter(|_| !shutdown.is_requested())
        .find_map_first(|(position, ((tx, txid), inputs))| {
            let flags = (chain.params.activation).script_flags(run[*position].id.height);
            let failure = chain.scripts.verify_once(tx, inputs, flags).err()?;
            Some((*position, TxError::Script(failure).in_block(**txid)))
        })
}

/// Joins a block's coins with their primes. `own` are those of its S_a, `all` those of the run's.
fn with_primes(candidate: &Candidate, spends: &Spends, own: &[Prime], all: &[Prime]) -> Valid {
    let spent = spends.taken(all);
    let added = candidate.added.iter().cloned().zip(own);
    Valid {
        id: candidate.id,
        block: Arc::clone(&candidate.block),
        is_skipped: candidate.is_skipped,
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
        claims.extend(block.block.claims(&accumulator, spent_primes, added_primes));
        accumulator = block.block.anchor().accumulator();
    }
    poe::verify_all(&claims)
        .into_iter()
        .take_while(|passes| *passes)
        .count()
        / 2
}
