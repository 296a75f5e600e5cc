//! A seeded simulation: real engines and the real [`Logic`](super::logic::Logic) in one thread, on a
//! clock of its own, over links that are slow, break and lead to liars.
//!
//! `SECUREPRUNE_SEEDS=7` runs one seed and prints every node's log; `SECUREPRUNE_SEEDS=0..5000` runs a range.

mod audit;
mod false_holder;
mod history;
mod host;
mod liar;
mod scenario;
mod wire;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;
use std::thread;

use parking_lot::Mutex;
use tracing::level_filters::LevelFilter;

use crate::consensus::Form;
use audit::{Case, Tally};

const SEEDS_VARIABLE: &str = "SECUREPRUNE_SEEDS";
const SEEDS: Range<u64> = 0..300;
const HISTORY_SEEDS: Range<u64> = 0..24;

/// The seeds that the user has asked for.
fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var(SEEDS_VARIABLE).ok()?;
    let number = |part: &str| -> u64 {
        part.parse()
            .unwrap_or_else(|_| panic!("{SEEDS_VARIABLE} must be N or N..M, not {text:?}"))
    };
    Some(match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

/// Runs `seeds` on all cores, and returns what happened in them.
fn run_all(run: fn(u64, Form) -> Tally, seeds: Range<u64>, form: Form) -> Tally {
    let level = match seeds.end.saturating_sub(seeds.start) {
        1 => LevelFilter::DEBUG,
        _ => LevelFilter::OFF,
    };
    let seeds = Mutex::new(seeds);
    let (total, failed) = (Mutex::new(Tally::default()), Mutex::new(Vec::new()));
    let work = || {
        let log = tracing_subscriber::fmt().with_max_level(level);
        let log = log.without_time().with_target(false).with_test_writer();
        let _logging = tracing::subscriber::set_default(log.finish());
        while let Some(seed) = { seeds.lock().next() } {
            match catch_unwind(|| run(seed, form)) {
                Ok(tally) => total.lock().absorb(tally),
                Err(_) => {
                    eprintln!("Seed {seed} failed; see its log with {SEEDS_VARIABLE}={seed}");
                    failed.lock().push(seed);
                }
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let failed = failed.into_inner();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    total.into_inner()
}

/// Runs the seeds that the user has asked for, or else the `usual` ones, whose tally must pass `check`.
fn run_chosen(
    run: fn(u64, Form) -> Tally,
    usual: Range<u64>,
    form: Form,
    check: impl FnOnce(&Tally),
) {
    let chosen = chosen_seeds();
    let tally = run_all(run, chosen.clone().unwrap_or(usual), form);
    println!("{tally}");
    if chosen.is_none() {
        check(&tally);
    }
}

#[test]
fn every_network_of_the_header_form_converges_and_prunes_safely() {
    converge_and_prune(Form::Header);
}

#[test]
fn every_network_of_the_coinbase_form_converges_and_prunes_safely() {
    converge_and_prune(Form::Coinbase);
}

fn converge_and_prune(form: Form) {
    run_chosen(scenario::run, SEEDS, form, Tally::assert_all_happened);
}

#[test]
fn history_of_the_header_form_outlasts_churn_and_liars() {
    keep_history(Form::Header);
}

#[test]
fn history_of_the_coinbase_form_outlasts_churn_and_liars() {
    keep_history(Form::Coinbase);
}

fn keep_history(form: Form) {
    use Case::{LiarDropped, Restart, ShareBackfilled, ShareRepaired, ShareReplaced};
    let cases = [
        LiarDropped,
        Restart,
        ShareBackfilled,
        ShareRepaired,
        ShareReplaced,
    ];
    run_chosen(history::run, HISTORY_SEEDS, form, |tally| {
        tally.assert_happened(&cases)
    });
}

#[test]
fn a_seed_runs_the_same_way_twice() {
    for form in Form::ALL {
        for run in [scenario::run, history::run] {
            assert_eq!(run_all(run, 1..3, form), run_all(run, 1..3, form));
        }
    }
}
