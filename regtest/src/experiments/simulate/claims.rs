//! The simulation's findings in words, and the paper's claims beside them.

use super::RaceModel::{Nakamoto, Rosenfeld};
use super::Results;
use super::coinprune::{SweepPoint, pass_chance};
use super::odds::binomial_tail;
use super::proof_time::PAPER_COINS;
use super::protocols::Protocols;
use crate::experiments::report::Table;
use crate::experiments::report::units::{
    bytes, count, faster_or_slower, less_or_more, percent, seconds,
};
use crate::harness::Result;

/// The attacker and the risk from which the paper derives its k.
const PAPER_ATTACKER: f64 = 0.45;
const PAPER_RISK: f64 = 1e-4;
/// How often CoinPrune prunes in the paper's one run.
const PAPER_PRUNINGS: u32 = 2;

/// The answer, for the top of the report.
pub(super) fn findings(results: &Results) -> Vec<String> {
    let Protocols {
        bitcoin,
        secureprune,
        ..
    } = &results.protocols;
    vec![
        format!(
            "Storage: over {} blocks, a securePrune node peaks at {} of blocks against Bitcoin's {}: {}. \
             With coins, snapshots and headers counted, it is {}.",
            count(results.parameters.blocks),
            bytes(secureprune.peak_block_bytes),
            bytes(bitcoin.peak_block_bytes),
            block_saving(results),
            counted_saving(results),
        ),
        format!(
            "Joining at the worst moment takes {} against {}: {}. With the snapshot counted and a {} \
             proof time of {}, it is {}.",
            seconds(secureprune.peak_join_seconds),
            seconds(bitcoin.peak_join_seconds),
            join_gain(results),
            results.proof_time.source,
            seconds(results.proof_time.seconds),
            faster_or_slower(
                secureprune.peak_counted_join_seconds,
                bitcoin.peak_counted_join_seconds
            ),
        ),
        format!(
            "CoinPrune, with {} of the hash power withholding, passes {}. Withholding cannot delay securePrune.",
            percent(results.parameters.withholding),
            windows_passed(results),
        ),
    ]
}

pub(super) fn table(results: &Results) -> Result<Table> {
    let Protocols {
        secureprune,
        coinprune,
        ..
    } = &results.protocols;
    let options = results.parameters;
    let k = options.snapshot_confirmations;
    let windows = results.coinprune_windows.len() as u32;
    let failure = 1.0 - pass_chance(options, options.withholding);
    let as_few = binomial_tail(windows, failure, windows.saturating_sub(PAPER_PRUNINGS));
    let rows = [
        (
            "85% less storage than Bitcoin",
            format!(
                "{} in blocks; {} with everything counted",
                block_saving(results),
                counted_saving(results)
            ),
        ),
        (
            "Storage peaks at about 400 MiB",
            format!("{} of blocks", bytes(secureprune.peak_block_bytes)),
        ),
        (
            "Prunes at heights 1000 + 500c",
            format!("At c·Δs + k: {}", heights(&secureprune.pruned_at)),
        ),
        (
            "Joining is significantly faster",
            format!("{} at the worst moment", join_gain(results)),
        ),
        (
            "Proofs take 0.35 s for 100 inputs and outputs",
            format!(
                "{} for {PAPER_COINS} of each ({})",
                seconds(results.proof_time.seconds),
                results.proof_time.source
            ),
        ),
        (
            "CoinPrune prunes only at 3,500 and 7,500",
            format!("At: {}", heights(&coinprune.pruned_at)),
        ),
        (
            "That is, it prunes twice",
            format!("A run with two prunings or fewer has a chance of {as_few:.1e}"),
        ),
        (
            "462 confirmations for q = 0.45, P < 10⁻⁴",
            format!(
                "{} by Nakamoto's formula, {} by Rosenfeld's exact one",
                Nakamoto.confirmations(PAPER_ATTACKER, PAPER_RISK)?,
                Rosenfeld.confirmations(PAPER_ATTACKER, PAPER_RISK)?,
            ),
        ),
        (
            "So k = 500 is enough",
            format!(
                "At k = {k}, the exact risk is {:.1e}",
                Rosenfeld.risk(PAPER_ATTACKER, k)?
            ),
        ),
    ];
    Ok(Table::new(
        ["The paper, at its own parameters", "This run"],
        rows.map(|(claim, ours)| [claim.into(), ours]),
    ))
}

fn block_saving(results: &Results) -> String {
    let Protocols {
        bitcoin,
        secureprune,
        ..
    } = &results.protocols;
    less_or_more(
        secureprune.peak_block_bytes as f64,
        bitcoin.peak_block_bytes as f64,
    )
}

fn counted_saving(results: &Results) -> String {
    let Protocols {
        bitcoin,
        secureprune,
        ..
    } = &results.protocols;
    less_or_more(
        secureprune.peak_counted_bytes as f64,
        bitcoin.peak_counted_bytes as f64,
    )
}

fn join_gain(results: &Results) -> String {
    let Protocols {
        bitcoin,
        secureprune,
        ..
    } = &results.protocols;
    faster_or_slower(secureprune.peak_join_seconds, bitcoin.peak_join_seconds)
}

fn windows_passed(results: &Results) -> String {
    let options = results.parameters;
    let chosen = results
        .withholding_sweep
        .iter()
        .find(|point| point.withholding == options.withholding);
    match chosen.and_then(SweepPoint::pass_rate) {
        None => "no window, since none closes in so short a run".into(),
        Some(rate) => format!(
            "{} of its {} windows in this run, and {} over {} seeds (exact chance: {})",
            results.protocols.coinprune.pruned_at.len(),
            results.coinprune_windows.len(),
            percent(rate),
            count(options.sweep_seeds),
            percent(pass_chance(options, options.withholding)),
        ),
    }
}

/// A list of heights, cut short if it is long.
fn heights(heights: &[u32]) -> String {
    let list = |heights: &[u32]| {
        heights
            .iter()
            .map(u32::to_string)
            .collect::<Vec<_>>()
            .join(", ")
    };
    match heights {
        [] => "no height".into(),
        [.., last] if heights.len() > 9 => format!("{}, …, {last}", list(&heights[..8])),
        _ => list(heights),
    }
}
