//! The report: real nodes beside the model, and what each difference is made of.

use super::measure::Kind::{self, Archive, Pruned};
use super::options::WARM_UP;
use super::{Results, by_height, costs};
use crate::experiments::report::units::{
    bytes, count, faster_or_slower, less_or_more, percent, seconds,
};
use crate::experiments::report::{HEIGHT_AXIS, Page, Plot, Table};
use crate::experiments::simulate::Costs;
use crate::harness::Result;

/// One part of a cost at the last height.
struct Part {
    name: &'static str,
    real: f64,
    model: f64,
    why: &'static str,
}

/// A cost of one kind of node, by its parts.
struct Account {
    parts: Vec<Part>,
    unit: fn(f64) -> String,
}

pub(super) fn build(results: &Results) -> Result<Page> {
    let mut page = Page::new(
        "The securePrune paper's experiment, on real nodes",
        findings(results),
    );
    page.text(setting(results));
    page.heading("Storage");
    let held = results
        .storage()
        .map(|row| (row.node, row.height, row.bytes as f64 / 1e6));
    let plot = Plot::lines("All data held by one node", HEIGHT_AXIS, "Storage (MB)");
    let plot = beside(plot, results, held.collect(), |it| {
        it.counted_bytes as f64 / 1e6
    });
    page.figure(
        "storage",
        &plot,
        "Every file of a real node, and the model with everything counted.",
    )?;
    tables(&mut page, results, storage);
    page.heading("Joining");
    let times = results
        .joins
        .iter()
        .map(|row| (row.node, row.height, row.seconds));
    let plot = Plot::lines("Time for a newcomer to join", HEIGHT_AXIS, "Time (s)");
    let plot = beside(plot, results, times.collect(), |it| it.counted_join_seconds);
    page.figure(
        "join",
        &plot,
        "Each real point is one newcomer, with one peer.",
    )?;
    tables(&mut page, results, joining);
    page.end_summary();
    method(&mut page, results);
    Ok(page)
}

/// Plots the `real` points of both kinds, each with the model's line.
fn beside(
    mut plot: Plot,
    results: &Results,
    real: Vec<(Kind, u32, f64)>,
    model: fn(&Costs) -> f64,
) -> Plot {
    for (kind, real_name, model_name) in [
        (Archive, "Archive, real", "Archive, model"),
        (Pruned, "Pruned, real", "Pruned, model"),
    ] {
        let points = real.iter().filter(|point| point.0 == kind);
        plot.add(
            real_name,
            points.map(|&(_, height, value)| (height.into(), value)),
        );
        let values = by_height(&results.model, kind).iter().map(model);
        plot.add(model_name, (1..).map(f64::from).zip(values));
    }
    plot
}

fn storage(results: &Results, kind: Kind) -> Account {
    let height = results.parameters.blocks;
    let real = &results.measured.disk[&(kind, height)];
    let model = costs(&results.model, kind, height).parts;
    let blocks = match kind {
        Archive => {
            "The model's first 100 blocks are full and the real ones empty. A real node also holds proofs, and forks that have lost."
        }
        Pruned => {
            "Both follow the same rule for pruning. A real node also holds the blocks of forks that have lost."
        }
    };
    let snapshots = match kind {
        Archive => "The model's full node makes none. Ours serves them.",
        Pruned => {
            "The model's coins take 64 bytes, and grow from height 0 instead of from the first payments."
        }
    };
    let parts = [
        ("Blocks", real.blocks, model.block_bytes, blocks),
        (
            "Undo data",
            real.undo,
            0,
            "The model leaves out the spent coins that a node keeps for a reorg.",
        ),
        (
            "Coins",
            real.coins,
            model.coin_bytes,
            "A database has a log, and spent rows that it has yet to drop.",
        ),
        ("Snapshots", real.snapshots, model.snapshot_bytes, snapshots),
        (
            "Headers",
            real.headers,
            model.header_bytes,
            "The model counts only those of pruned blocks.",
        ),
        (
            "The rest",
            real.prover + real.other,
            0,
            "The model has no logs, and no table for proving.",
        ),
    ];
    let parts = parts.map(|(name, real, model, why)| Part {
        name,
        real: real as f64,
        model: model as f64,
        why,
    });
    Account {
        parts: parts.into(),
        unit: |size| bytes(size as u64),
    }
}

fn joining(results: &Results, kind: Kind) -> Account {
    let (height, link) = (results.parameters.blocks, results.parameters.link);
    let real = &results.measured.joins[&(kind, height)];
    let model = costs(&results.model, kind, height);
    let transfer = link
        .bandwidth()
        .map(|it| it.time_for(real.bytes_downloaded));
    let transfer = transfer.unwrap_or_default().as_secs_f64();
    let parts = vec![
        Part {
            name: "Bytes over the bandwidth",
            real: transfer,
            model: model.parts.transfer_seconds,
            why: match kind {
                Archive => "The real chain's first 100 blocks are empty.",
                Pruned => {
                    "Both fetch the same blocks. A real newcomer adds hints, and the two snapshots differ in size."
                }
            },
        },
        Part {
            name: "Waiting and checking",
            real: (real.seconds - transfer).max(0.0),
            model: model.counted_join_seconds - model.parts.transfer_seconds,
            why: "The model waits one delay for each block, and checks it only then. A real node waits a few \
                  round trips in all, and checks blocks while the next ones come.",
        },
    ];
    Account {
        parts,
        unit: seconds,
    }
}

impl Account {
    fn real(&self) -> f64 {
        self.parts.iter().map(|part| part.real).sum()
    }

    fn model(&self) -> f64 {
        self.parts.iter().map(|part| part.model).sum()
    }

    /// The totals, and the part that differs most.
    fn verdict(&self) -> String {
        let (real, model, unit) = (self.real(), self.model(), self.unit);
        let gap = |part: &&Part| (part.real - part.model).abs();
        let widest = self.parts.iter().max_by(|a, b| gap(a).total_cmp(&gap(b)));
        let widest = widest.map(
            |Part {
                 name,
                 real,
                 model,
                 why,
             }| {
                let name = name.to_lowercase();
                format!(
                    " The widest gap is in {name}, {} against {}. {why}",
                    unit(*real),
                    unit(*model)
                )
            },
        );
        format!(
            "{}, which is {} than the model's {}.{}",
            unit(real),
            less_or_more(real, model),
            unit(model),
            widest.unwrap_or_default()
        )
    }
}

fn tables(page: &mut Page, results: &Results, account: fn(&Results, Kind) -> Account) {
    for (kind, name) in [(Pruned, "Pruned"), (Archive, "Archive")] {
        let account = account(results, kind);
        let row = |name: &str, real, model, why: &str| {
            [
                name.into(),
                (account.unit)(real),
                (account.unit)(model),
                why.into(),
            ]
        };
        let parts = account
            .parts
            .iter()
            .map(|it| row(it.name, it.real, it.model, it.why));
        let title = format!("{name}, at height {}", count(results.parameters.blocks));
        page.table(Table::new(
            [&title, "Real", "Model", "Why they differ"],
            parts.chain([row("Total", account.real(), account.model(), "")]),
        ));
    }
}

fn findings(results: &Results) -> Vec<String> {
    let [full_disk, disk] = Kind::BOTH.map(|kind| storage(results, kind));
    let [full_join, join] = Kind::BOTH.map(|kind| joining(results, kind));
    let (real, model, blocks) = (
        &results.real_network,
        &results.model_network,
        results.parameters.blocks,
    );
    let rate = |stale: u32, kept: u32| percent(f64::from(stale) / f64::from(stale + kept));
    vec![
        format!(
            "At height {}, a pruned node holds {} than an archive node, and its newcomer is {}. \
             The model says {}, and {}.",
            count(blocks),
            less_or_more(disk.real(), full_disk.real()),
            faster_or_slower(join.real(), full_join.real()),
            less_or_more(disk.model(), full_disk.model()),
            faster_or_slower(join.model(), full_join.model()),
        ),
        format!("The pruned node holds {}", disk.verdict()),
        format!("Its newcomer takes {}", join.verdict()),
        format!(
            "A block reaches that node in {} on average, and {} of the blocks are stale. The model says {}, and {}. \
             There each node has a processor of its own and each peer the whole bandwidth. Here {} nodes share {} cores, \
             a node's peers share its link, and one block is mined at a time.",
            seconds(real.mean_delay_seconds),
            rate(real.stale_blocks, blocks - WARM_UP),
            seconds(model.mean_delay_seconds),
            rate(model.stale_blocks, blocks),
            results.parameters.nodes,
            results.cores,
        ),
    ]
}

fn setting(results: &Results) -> String {
    let options = &results.parameters;
    format!(
        "{} nodes with {} random peers each, on links of {}. {} of them mine a block about every {}, with {} payments \
         from height {} on; Δs = {}, k = {}, seed {}. {} cores of {}. The run took {}.",
        options.nodes,
        options.peers,
        options.link,
        options.miners,
        seconds(options.block_interval_seconds),
        count(options.payments),
        WARM_UP + 1,
        options.snapshot_interval,
        options.snapshot_confirmations,
        options.seed,
        results.cores,
        results.cpu.as_deref().unwrap_or("an unknown processor"),
        seconds(results.run_seconds),
    )
}

fn method(page: &mut Page, results: &Results) {
    let model = &results.model_parameters;
    page.heading("Method");
    page.points([
        "The miners have the model's shares of the hash power, and each mines on the tip that it has at that moment. \
         So forks arise from the delays alone. Payments go straight to the miner, and reach the others in its block."
            .into(),
        "Two nodes that do not mine are watched. The archive node stands for the paper's Bitcoin. There is no real \
         CoinPrune to run."
            .into(),
        "Mining pauses while a newcomer is timed, from the order to connect until it has validated the tip. \
         Its coins must then be those of its peer."
            .into(),
        format!(
            "The model is that of `simulate`, with these settings and two measurements. `b` is {}, the mean block with \
             payments. `R_v` is {:.1} Mbps, from the median time that a lone node takes for such a block, proofs included.",
            bytes(model.block_bytes.into()),
            model.validation_mbps,
        ),
    ]);
}
