//! The comparison's report.

use super::Contestant::{self, CoreFull, CorePruned, Pruned};
use super::field::{FAIR_TO_CORE, UNENCRYPTED};
use super::findings::{findings, verdict};
use super::grow::{BlockCost, BlockTimes};
use super::plan::Moment;
use super::results::Results;
use super::trials::Outcome;
use crate::experiments::report::units::{bytes, count, faster_or_slower, seconds};
use crate::experiments::report::{
    ASSUMEVALID_DEPTH, CORE_KEPT_BLOCKS, HEIGHT_AXIS, Page, Plot, Table, median,
};
use crate::harness::{Commitment, Result};

/// Block times are plotted as the medians of about this many stretches of the chain.
const STRETCHES: usize = 50;
const NOT_MEASURED: &str = "–";

pub(super) fn build(results: &Results) -> Result<Page> {
    let mut page = Page::new("securePrune beside Bitcoin Core", findings(results));
    page.text(setting(results));
    disk(&mut page, results)?;
    joining(&mut page, results)?;
    super::links::section(&mut page, results);
    costs(&mut page, results)?;
    trials(&mut page, results);
    page.end_summary();
    method(&mut page, results);
    Ok(page)
}

fn setting(results: &Results) -> String {
    let (options, machine) = (results.parameters, &results.machine);
    let load = machine
        .load_average
        .map(|load| format!(", load {load:.1} at the start"));
    format!(
        "The {} form: {} blocks, with {} two-in, two-out payments in each from height {}; Δs = {}, k = {}, seed {}. \
         All nodes ended with the same {} coins. Bitcoin Core `{}`; the {} back end; {} cores of {}{}. The run took {}.",
        options.commitment,
        count(options.blocks),
        count(options.payments),
        options.first_payment_height(),
        options.snapshot_interval,
        options.snapshot_confirmations,
        options.seed,
        count(results.coins.count),
        machine.core_version,
        machine.backend,
        machine.cores,
        machine.cpu.as_deref().unwrap_or("an unknown processor"),
        load.unwrap_or_default(),
        seconds(results.run_seconds),
    )
}

fn disk(page: &mut Page, results: &Results) -> Result<()> {
    let megabytes = |height: u32, bytes: u64| (f64::from(height), bytes as f64 / 1e6);
    page.heading("Disk");
    let mut totals = Plot::lines("Disk use, every file counted", HEIGHT_AXIS, "Disk (MB)");
    for node in Contestant::RESIDENTS {
        totals.add(
            node.name(),
            results
                .disk_of(node)
                .map(|sample| megabytes(sample.height, sample.total)),
        );
    }
    page.figure(
        "storage",
        &totals,
        format!("A pruned Core node always keeps {CORE_KEPT_BLOCKS} blocks. A pruned securePrune node keeps from k + 1 to Δs + k."),
    )?;
    page.text(format!(
        "At the worst moment, height {}:",
        count(results.worst_height)
    ));
    let samples = Contestant::RESIDENTS.map(|node| results.worst_disk(node));
    let row = |name: &str, cells: [u64; 4]| {
        let [a, b, c, d] = cells.map(bytes);
        [name.into(), a, b, c, d]
    };
    let parts = samples[0].parts().into_iter().enumerate();
    let parts =
        parts.map(|(index, (name, _))| row(name, samples.map(|sample| sample.parts()[index].1)));
    let [a, b, c, d] = Contestant::RESIDENTS.map(Contestant::name);
    page.table(Table::new(
        ["Part", a, b, c, d],
        parts.chain([
            row("Total", samples.map(|sample| sample.total)),
            row(
                "Total, with Core's coins compacted",
                Contestant::RESIDENTS.map(|node| results.compacted_total(node)),
            ),
        ]),
    ));
    for (file, node) in [("parts-secureprune", Pruned), ("parts-core", CorePruned)] {
        let mut plot = Plot::stack(
            format!("{}: what is on disk", node.name()),
            HEIGHT_AXIS,
            "Disk (MB)",
        );
        for (index, (name, _)) in samples[0].parts().into_iter().enumerate() {
            plot.add(
                name,
                results
                    .disk_of(node)
                    .map(|sample| megabytes(sample.height, sample.parts()[index].1)),
            );
        }
        page.figure(file, &plot, "The bands lie in the order of the legend. `disk.csv` has this split for all four nodes.")?;
    }
    Ok(())
}

fn joining(page: &mut Page, results: &Results) -> Result<()> {
    page.heading("A newcomer");
    let headline = [results.worst_height, results.best_height].into_iter();
    let joins = headline.flat_map(|height| {
        results
            .joins
            .iter()
            .filter(move |join| join.height == height)
    });
    page.table(Table::new(
        [
            "Newcomer",
            "Moment",
            "Height",
            "Time",
            "Range",
            "CPU",
            "Downloaded",
            "Peak memory",
        ],
        joins.map(|join| {
            [
                join.node.name().into(),
                if join.moment == Moment::Best {
                    "best"
                } else {
                    "worst"
                }
                .into(),
                count(join.height),
                seconds(join.seconds),
                format!("{:.2}–{:.2} s", join.fastest_seconds, join.slowest_seconds),
                join.cpu_seconds.map_or(NOT_MEASURED.into(), seconds),
                bytes(join.bytes_downloaded),
                join.peak_memory_bytes.map_or(NOT_MEASURED.into(), bytes),
            ]
        }),
    ));
    let skipped = results.worst_height.saturating_sub(ASSUMEVALID_DEPTH);
    page.text(format!(
        "Each row is the median of {}. Core's `-assumevalid` skips nothing within {} blocks of the tip, so here it skips the scripts of {}. \
         Our pruned newcomer skips the scripts and the search for primes in all but the last {} blocks, unless it has `-assumevalid=0`.",
        results.parameters.repeats,
        count(ASSUMEVALID_DEPTH),
        if skipped == 0 { "no block".into() } else { format!("the first {} blocks", count(skipped)) },
        count(results.parameters.snapshot_confirmations),
    ));
    let mut plot = Plot::lines("Time to join at the worst moments", HEIGHT_AXIS, "Time (s)");
    for node in [CoreFull, Pruned] {
        let worst = results
            .joins_of(node)
            .filter(|join| join.moment == Moment::Worst);
        plot.add(
            node.name(),
            worst.map(|join| (f64::from(join.height), join.seconds)),
        );
    }
    page.figure("join", &plot, "Points before the last are single runs.")?;
    let worst = results
        .join_pairs()
        .filter(|(core, _)| core.moment == Moment::Worst);
    page.table(Table::new(
        [
            "Worst moment",
            "Core join",
            "Our join",
            "We are",
            "Core full disk",
            "Our disk",
        ],
        worst.map(|(core, ours)| {
            let disk = |node| {
                results
                    .disk_of(node)
                    .find(|sample| sample.height == core.height)
            };
            let [full, pruned] = [CoreFull, Pruned]
                .map(|node| disk(node).map_or(NOT_MEASURED.into(), |s| bytes(s.total)));
            let ratio = faster_or_slower(ours.seconds, core.seconds);
            [
                count(core.height),
                seconds(core.seconds),
                seconds(ours.seconds),
                ratio,
                full,
                pruned,
            ]
        }),
    ));
    Ok(())
}

fn costs(page: &mut Page, results: &Results) -> Result<()> {
    page.heading("What a block costs");
    let row = |name: &str, of: fn(&BlockCost) -> Option<f64>, unit: fn(f64) -> String| {
        let (core, ours) = (
            of(&results.block_costs.core)?,
            of(&results.block_costs.secureprune)?,
        );
        (core > 0.0).then(|| {
            [
                name.into(),
                unit(core),
                unit(ours),
                format!("{:.2}×", ours / core),
            ]
        })
    };
    let rows = [
        row(
            "Time to validate (median)",
            |cost| Some(cost.median_validate_seconds),
            seconds,
        ),
        row(
            "CPU to validate, with snapshot work (mean)",
            |cost| cost.mean_validate_cpu_seconds,
            seconds,
        ),
        row(
            "Time to mine (median)",
            |cost| Some(cost.median_mine_seconds),
            seconds,
        ),
        row(
            "Size (median)",
            |cost| Some(cost.median_bytes as f64),
            |size| format!("{} B", count(size as u64)),
        ),
    ];
    page.table(Table::new(
        ["A block of payments", "Core", "securePrune", "Ratio"],
        rows.into_iter().flatten(),
    ));
    let mut plot = Plot::lines("Time for one block", HEIGHT_AXIS, "Time (ms)");
    let mut add = |name, time: fn(&BlockTimes) -> f64| {
        let stretches = results
            .by_block
            .chunks(results.by_block.len().div_ceil(STRETCHES));
        plot.add(
            name,
            stretches.map(|blocks| {
                (
                    f64::from(blocks[0].height),
                    1e3 * median(blocks.iter().map(time)),
                )
            }),
        );
    };
    add("Core validates", |block| block.core_validate_seconds);
    add("Core mines", |block| block.core_mine_seconds);
    add("securePrune validates", |block| {
        block.secureprune_validate_seconds
    });
    add("securePrune mines", |block| block.secureprune_mine_seconds);
    page.figure(
        "block-times",
        &plot,
        "Medians over short stretches of the chain. On regtest, proof of work takes no time.",
    )
}

fn trials(page: &mut Page, results: &Results) {
    let cell = |outcome: &Outcome| format!("{}. {}", verdict(outcome), outcome.detail);
    page.heading("By trying it");
    page.table(Table::new(
        ["Question", "Core", "securePrune"],
        results.trials.iter().map(|trial| {
            [
                trial.question.into(),
                cell(&trial.core),
                cell(&trial.secureprune),
            ]
        }),
    ));
}

fn method(page: &mut Page, results: &Results) {
    let (blocks, trust) = match results.parameters.commitment {
        Commitment::Header => (
            "the same transactions, coinbase included, under a header of its own",
            "",
        ),
        Commitment::Coinbase => (
            "the very same blocks, so it too stores and downloads their commitments, though it does not check them",
            " Stock miners do not check commitments, so in this form it trusts that most of the hash power enforces the rule.",
        ),
    };
    page.heading("Method");
    page.points([
        format!(
            "Our pruned node mines every block, so its disk includes a prover's table. Core gets {blocks}. \
             At the end every node's coins had the MuHash `{}`.",
            results.coins.muhash,
        ),
        format!(
            "Both programs run with `{UNENCRYPTED}`, and Core with `{}`. Its pruned node has `-prune=1 -fastprune`, and is told to \
             `pruneblockchain` before each weighing.",
            FAIR_TO_CORE.join(" "),
        ),
        "Disk is the length of every file, logs included. Space that Core allocates ahead is not counted; \
         space that we reserve is. The compacted size of Core's coins is that of a node that synced the same chain \
         and restarted with `-forcecompactdb`. Ours are never compacted for a weighing. 1 MB is 10⁶ bytes."
            .into(),
        "Validation is a `submitblock` call to Core's full node or our archive node, neither of which has seen \
         the transactions. Mining is `generateblock`. One node works at a time."
            .into(),
        "A newcomer is timed from the order to connect until it has validated the tip. It has one peer, on \
         loopback: Core's full node, our pruned node, or, for an archive newcomer, our archive node."
            .into(),
        "The node with shares is handed every block too, and mines none. For the sync from shares, K − 1 more \
         join by snapshot and make their own. The newcomer has those K as its peers, all on this machine."
            .into(),
        format!("The guarantees differ. Core's newcomer checks every block since genesis. Ours checks the snapshot against \
         the headers, the proofs of every block after it and the last k blocks in full, and trusts that most of the hash power did not build k blocks on an \
         invalid state.{trust}"),
    ]);
}
