//! Validation of a run of blocks against a coin set: the paper's Algorithm 3.
//!
//! Several blocks go through together, so that small ones fill the cores and the vector lanes too.

use std::sync::Arc;

use bitcoin::{BlockHash, OutPoint};
use rayon::prelude::*;
use secureprune_accumulator::{Element, Prime, poe};
use secureprune_bitcoin::coinbase::Backlog;
use secureprune_bitcoin::form::Effect;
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
    spent_primes: Vec<Prime>,
    added_primes: Vec<Prime>,
    /// How many of the first coins added wait for a later commitment in any case.
    deferred: usize,
}

impl Valid {
    pub fn effect(&self) -> Effect<'_> {
        let (deferred, created) = self.added_primes.split_at(self.deferred);
        Effect {
            commits: self.block.block.commits(),
            spent: &self.spent_primes,
            deferred,
            created,
        }
    }
}

/// What a run of blocks starts from.
pub struct Start<'a, C> {
    pub coins: C,
    /// That of the last committing block.
    pub accumulator: Element,
    /// It is read only if a block of the run commits.
    pub backlog: &'a Backlog,
}

pub struct Verdicts {
    /// The blocks that pass, from the first on.
    pub valid: Vec<Valid>,
    /// What is wrong with the next.
    pub refusal: Option<Refusal>,
    /// The blocks whose hints were false. That is not held against the blocks.
    pub false_hints: Vec<BlockHash>,
}

/// A task with what its block spends and adds.
struct Candidate {
    id: BlockId,
    block: Arc<FullBlock>,
    is_skipped: bool,
    hints: Hints,
    spent: Vec<OutPoint>,
    added: Vec<Coin>,
    deferred: usize,
}

impl Candidate {
    fn new(form: Form, task: Task) -> Self {
        let Changes {
            spent,
            created: added,
        } = task.block.changes(task.id.height);
        let (is_skipped, hints) = match task.checks {
            Checks::Full => (false, Hints::NONE),
            Checks::Buried(hints) => (true, hints),
        };
        Self {
            id: task.id,
            block: task.block,
            is_skipped,
            hints,
            deferred: form.deferred(&added),
            spent,
            added,
        }
    }

    /// A hint stands in for the search only where the block's own proof would show it false.
    fn has_hints(&self) -> bool {
        self.hints.cover(&self.added) && self.block.block.commits()
    }
}

/// Validates `tasks`, whose blocks follow one another from `start`.
pub fn validate(
    chain: &Chain,
    tasks: Vec<Task>,
    start: Start<'_, impl Coins>,
    shutdown: &Shutdown,
) -> Result<Verdicts, StoreError> {
    let form = chain.params.form;
    let run: Vec<Candidate> = tasks
        .into_iter()
        .map(|task| Candidate::new(form, task))
        .collect();
    let hinted_primes = || find_primes(chain, &run, Candidate::has_hints, shutdown);
    let check_rules = || check_rules(chain, &run, &start.coins, shutdown);
    // Waking other threads costs more than a few empty blocks do.
    let (checked, primes) = if run.iter().all(|candidate| candidate.spent.is_empty()) {
        (check_rules(), hinted_primes())
    } else {
        rayon::join(check_rules, hinted_primes)
    };
    let (spends, broken) = checked?;
    let mut primes = primes?;

    let mut valid = proven(form, &run, &spends, &primes, &start);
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
        valid = proven(form, &run, &spends, &primes, &start);
    }
    let false_hints = shares(&run, &primes).filter(|(it, own)| it.hints.contradict(own));
    Ok(Verdicts {
        false_hints: false_hints
            .map(|(candidate, _)| candidate.id.hash)
            .collect(),
        refusal: match valid.len() < spends.len() {
            true => Some(Refusal::of_proofs(form)),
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
    let searched = |candidate: &Candidate| match is_hinted(candidate) {
        true => candidate.deferred,
        false => candidate.added.len(),
    };
    let unknown = run.iter().flat_map(|it| &it.added[..searched(it)]);
    let unknown: Vec<&Coin> = unknown.collect();
    let found = chain.primes.find_many_once(&unknown, shutdown)?;
    let (mut found, mut primes) = (found.into_iter(), Vec::new());
    for candidate in run {
        let searched = searched(candidate);
        primes.extend(found.by_ref().take(searched));
        if searched < candidate.added.len() {
            primes.extend(candidate.hints.primes(&candidate.added).skip(searched));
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

/// The blocks, from the first on, that have `spends` and no failing proof.
fn proven<C>(
    form: Form,
    run: &[Candidate],
    spends: &[Spends],
    primes: &[Prime],
    start: &Start<'_, C>,
) -> Vec<Valid> {
    let blocks = shares(run, primes).zip(spends);
    let blocks =
        blocks.map(|((candidate, own), spends)| with_primes(candidate, spends, own, primes));
    let mut valid: Vec<Valid> = blocks.collect();
    valid.truncate(count_proven(form, &valid, start));
    valid
}

/// Bitcoin's own rules. Returns the spends of the blocks that pass, and the fault of the next.
fn check_rules(
    chain: &Chain,
    run: &[Candidate],
    coins: &impl Coins,
    shutdown: &Shutdown,
) -> Result<(Vec<Spends>, Option<BlockError>), StoreError> {
    let mut set = RunningSet::new(&chain.params, coins);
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

/// Joins a block's coins with their primes. `own` are those of its new coins, `all` those of the run's.
fn with_primes(candidate: &Candidate, spends: &Spends, own: &[Prime], all: &[Prime]) -> Valid {
    let spent = spends.taken(all);
    let added = candidate.added.iter().cloned().zip(own);
    Valid {
        id: candidate.id,
        block: Arc::clone(&candidate.block),
        is_skipped: candidate.is_skipped,
        spent_primes: spent.iter().map(HintedCoin::prime).collect(),
        added_primes: own.to_vec(),
        deferred: candidate.deferred,
        spent,
        added: added
            .map(|(coin, prime)| HintedCoin {
                coin,
                hint: prime.hint(),
            })
            .collect(),
    }
}

/// How many of the blocks, from the first on, are plain or carry two passing proofs.
fn count_proven<C>(form: Form, blocks: &[Valid], start: &Start<'_, C>) -> usize {
    let Some(last) = blocks.iter().rposition(|it| it.block.block.commits()) else {
        return blocks.len();
    };
    let mut backlog = start.backlog.clone();
    let steps = (blocks[..=last].iter().enumerate())
        .filter_map(|(position, block)| Some((position, form.step(&mut backlog, block.effect())?)));
    let steps: Vec<_> = steps.collect();
    let (mut accumulator, mut claims) = (start.accumulator, Vec::with_capacity(2 * steps.len()));
    for (position, step) in &steps {
        let Some(transition) = blocks[*position].block.block.transition() else {
            break;
        };
        claims.extend(transition.claims(&accumulator, &step.spent, &step.added));
        accumulator = transition.accumulator;
    }
    let passing = poe::verify_all(&claims).into_iter().take_while(|it| *it);
    (steps.get(passing.count() / 2)).map_or(blocks.len(), |(position, _)| *position)
}
