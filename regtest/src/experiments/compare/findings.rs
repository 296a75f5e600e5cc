//! The comparison's answer, in words. Each sentence is worded by the figures, whichever way they fall.

use super::Contestant::{
    self, Archive, Audit, CoreAssumeValid, CoreFull, CorePruned, NoAssumeValid, Pruned,
};
use super::grow::BlockCosts;
use super::plan::Moment;
use super::results::Results;
use super::trials::Outcome;
use crate::experiments::report::units::{bytes, count, faster_or_slower, less_or_more, seconds};

pub(super) fn findings(results: &Results) -> Vec<String> {
    let mut findings = vec![disk(results), joining(results), like_for_like(results)];
    findings.extend(super::links::finding(results));
    findings.extend(results.trials.first().map(|trial| {
        let (ours, core) = (verdict(&trial.secureprune), verdict(&trial.core));
        format!("{} securePrune: {ours}. Core: {core}.", trial.question)
    }));
    findings.extend(history(results));
    findings.extend([costs(results), crossovers(results)]);
    findings
}

pub(super) fn verdict(outcome: &Outcome) -> &'static str {
    match outcome.succeeded {
        Some(true) => "Yes",
        Some(false) => "No",
        None => "Not tried",
    }
}

fn disk(results: &Results) -> String {
    let ours = results.worst_disk(Pruned).total;
    let against = |total: &dyn Fn(Contestant) -> u64| {
        let [full, pruned] = [CoreFull, CorePruned].map(total);
        format!(
            "{} than a full Core node ({}), and {} than a pruned one ({})",
            less_or_more(ours as f64, full as f64),
            bytes(full),
            less_or_more(ours as f64, pruned as f64),
            bytes(pruned),
        )
    };
    format!(
        "Disk, every file counted, at the worst moment of the snapshot cycle (height {}): securePrune holds {}. \
         That is {}. Core's size varies from run to run, with the spent coins that its database has yet to drop. \
         With that database compacted, securePrune holds {}.",
        count(results.worst_height),
        bytes(ours),
        against(&|node| results.worst_disk(node).total),
        against(&|node| results.compacted_total(node)),
    )
}

fn joining(results: &Results) -> String {
    let moments = [
        ("worst", results.worst_height),
        ("best", results.best_height),
    ]
    .map(|(moment, height)| {
        let pair = results.join_pairs().find(|(core, _)| core.height == height);
        pair.map(|(core, ours)| {
            format!(
                " At the {moment} moment it takes {} against Core's {}: {}.",
                seconds(ours.seconds),
                seconds(core.seconds),
                faster_or_slower(ours.seconds, core.seconds),
            )
        })
    });
    format!(
        "A newcomer joins from a pruned peer.{}",
        moments.into_iter().flatten().collect::<String>()
    )
}

fn like_for_like(results: &Results) -> String {
    let against = |ours, core| {
        let [ours, core] = [ours, core].map(|node| results.worst_join_seconds(node));
        format!(
            "{} against {}, {}",
            seconds(ours),
            seconds(core),
            faster_or_slower(ours, core)
        )
    };
    format!(
        "Like for like at the worst moment. With `-assumevalid` on both sides: {}. With it off on both: {}.",
        against(Pruned, CoreAssumeValid),
        against(NoAssumeValid, CoreFull),
    )
}

fn history(results: &Results) -> Option<String> {
    let (shares, needed) = (results.shares.as_ref()?, results.parameters.history_share);
    let [audit, sync] = [Audit, Archive].map(|node| results.worst_join_seconds(node));
    let against = |core: u64| less_or_more(shares.disk_bytes as f64, core as f64);
    Some(format!(
        "History, with `-historyshare={needed}`: a node's share of {} of pruned blocks is {}, or {:.3}/K. \
         It holds {} in all: {} than a full Core node, or {} with Core's coins compacted. An empty archive node \
         rebuilds and validates the chain from {needed} such nodes in {}, {:.2}× its time from an archive peer.",
        bytes(shares.pruned_block_bytes),
        bytes(shares.share_bytes),
        shares.share_bytes as f64 * f64::from(needed) / shares.pruned_block_bytes as f64,
        bytes(shares.disk_bytes),
        against(results.worst_disk(CoreFull).total),
        against(results.compacted_total(CoreFull)),
        seconds(audit),
        audit / sync,
    ))
}

fn costs(results: &Results) -> String {
    let BlockCosts {
        core,
        secureprune: ours,
    } = &results.block_costs;
    let size = match ours.median_bytes.saturating_sub(core.median_bytes) {
        0 => "is the same block on both".into(),
        extra => format!("is {} bytes longer", count(extra)),
    };
    format!(
        "Costs, on the {} back end: a block takes {:.2}× Core's time to validate and {:.1}× to mine, and {size}. \
         An archive node takes {:.2}× Core's time to sync from genesis. Mining time grows with the coin set.",
        results.machine.backend,
        ours.median_validate_seconds / core.median_validate_seconds,
        ours.median_mine_seconds / core.median_mine_seconds,
        results.worst_join_seconds(Archive) / results.worst_join_seconds(CoreFull),
    )
}

fn crossovers(results: &Results) -> String {
    let smaller = |core: Contestant| {
        let pairs = results.disk_of(core).zip(results.disk_of(Pruned));
        core_wins(
            pairs.map(|(core, ours)| (core.height, core.total <= ours.total)),
            results.worst_height,
        )
    };
    let worst = results
        .join_pairs()
        .filter(|(core, _)| core.moment == Moment::Worst);
    let faster = worst.map(|(core, ours)| (core.height, core.seconds <= ours.seconds));
    format!(
        "Where Core wins: a full node is smaller {}, a pruned one is smaller {}, and a newcomer is faster {}.",
        smaller(CoreFull),
        smaller(CorePruned),
        core_wins(faster, results.worst_height),
    )
}

/// Words the last height at which Core won. A win at the last worst moment is one to the end.
fn core_wins(samples: impl Iterator<Item = (u32, bool)>, worst_height: u32) -> String {
    match samples.filter(|(_, won)| *won).last() {
        None => "at no height measured".into(),
        Some((height, _)) if height >= worst_height => "even at the end of this run".into(),
        Some((height, _)) => format!("as late as height {}", count(height)),
    }
}

#[cfg(test)]
mod tests {
    use super::core_wins;

    #[test]
    fn the_crossover_is_cores_last_win() {
        let worded = |wins: [bool; 4]| core_wins([10, 20, 30, 40].into_iter().zip(wins), 40);
        assert_eq!(worded([true, false, true, false]), "as late as height 30");
        assert_eq!(worded([false; 4]), "at no height measured");
        assert_eq!(
            worded([false, false, false, true]),
            "even at the end of this run"
        );
    }
}
