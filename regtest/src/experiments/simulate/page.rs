//! The simulation's report.

use super::proof_time::PAPER_COINS;
use super::protocols::{COIN_BYTES, Costs, Outcome};
use super::{Results, claims};
use crate::experiments::report::units::{bytes, count, percent, seconds};
use crate::experiments::report::{HEIGHT_AXIS, Page, Plot, Table};
use crate::harness::Result;

/// A line is drawn through about this many stretches of the chain.
const STRETCHES: usize = 400;

pub(super) fn build(results: &Results) -> Result<Page> {
    let mut page = Page::new(
        "The securePrune paper's experiment, simulated",
        claims::findings(results),
    );
    page.table(peaks(results));
    page.heading("The paper's claims");
    page.table(claims::table(results)?);
    page.end_summary();
    by_the_paper(&mut page, results)?;
    counted(&mut page, results)?;
    withholding(&mut page, results)?;
    other_designs(&mut page, results);
    method(&mut page, results);
    Ok(page)
}

fn named<'a>(results: &'a Results) -> [(&'static str, &'a Outcome); 3] {
    let protocols = &results.protocols;
    [
        ("Bitcoin", &protocols.bitcoin),
        ("CoinPrune", &protocols.coinprune),
        ("securePrune", &protocols.secureprune),
    ]
}

fn peaks(results: &Results) -> Table {
    Table::new(
        [
            "Protocol",
            "Peak blocks",
            "Peak, all counted",
            "Worst join",
            "Worst join, all counted",
            "Prunings",
        ],
        named(results).map(|(name, outcome)| {
            [
                name.into(),
                bytes(outcome.peak_block_bytes),
                bytes(outcome.peak_counted_bytes),
                seconds(outcome.peak_join_seconds),
                seconds(outcome.peak_counted_join_seconds),
                outcome.pruned_at.len().to_string(),
            ]
        }),
    )
}

/// Plots one cost of every protocol. Each stretch keeps its highest and lowest point, so that no
/// peak is lost.
fn over_height(
    results: &Results,
    title: &str,
    y_axis: &'static str,
    cost: fn(&Costs) -> f64,
) -> Plot {
    let mut plot = Plot::lines(title, HEIGHT_AXIS, y_axis);
    for (name, outcome) in named(results) {
        let points: Vec<_> = (1..)
            .map(f64::from)
            .zip(outcome.by_height.iter().map(cost))
            .collect();
        let extremes = points
            .chunks(points.len().div_ceil(STRETCHES))
            .flat_map(|stretch| {
                let low = stretch
                    .iter()
                    .fold(stretch[0], |a, &b| if b.1 < a.1 { b } else { a });
                let high = stretch
                    .iter()
                    .fold(stretch[0], |a, &b| if b.1 > a.1 { b } else { a });
                if low.0 <= high.0 {
                    [low, high]
                } else {
                    [high, low]
                }
            });
        plot.add(name, extremes);
    }
    plot
}

fn by_the_paper(page: &mut Page, results: &Results) -> Result<()> {
    page.heading("By the paper's formulas");
    page.figure(
        "storage",
        &over_height(results, "Blocks held by one node", "Storage (MB)", |c| {
            c.block_bytes as f64 / 1e6
        }),
        "Blocks held, times the block size. CoinPrune matches securePrune until a window fails.",
    )?;
    page.figure(
        "join",
        &over_height(
            results,
            "Time for a newcomer to join",
            "Time (hours)",
            |c| c.join_seconds / 3_600.0,
        ),
        "`n·(b/R + T_p) + n·b/R_v` for the n blocks after the last accepted snapshot, and \
         `n·T_proofs` more for securePrune. Method, below, gives the values.",
    )
}

fn counted(page: &mut Page, results: &Results) -> Result<()> {
    page.heading("With everything counted");
    page.text(format!(
        "The paper counts blocks only. Here every node also holds its coins, and pruning nodes hold old \
         headers and snapshots. A securePrune block is 1,024 bytes longer. The paper gives no coin set, so we \
         assume that it grows by {} coins of {COIN_BYTES} bytes in each block.",
        count(results.parameters.growth),
    ));
    page.figure(
        "storage-counted",
        &over_height(results, "All data held by one node", "Storage (MB)", |c| {
            c.counted_bytes as f64 / 1e6
        }),
        "Blocks, headers, coins, the accepted snapshot and up to two that wait.",
    )?;
    let hours = |costs: &Costs| costs.counted_join_seconds / 3_600.0;
    page.figure(
        "join-counted",
        &over_height(
            results,
            "Time to join, snapshot included",
            "Time (hours)",
            hours,
        ),
        format!(
            "Headers and the snapshot are fetched and checked at the same rates as blocks. \
             `T_proofs` is {} ({}).",
            seconds(results.proof_time.seconds),
            results.proof_time.source,
        ),
    )?;
    if results.proof_time.by_size.is_empty() {
        return Ok(());
    }
    let mut plot = Plot::lines(
        "Time to check one block's proofs",
        "Inputs, and outputs (coins of each)",
        "Time (ms)",
    );
    let sizes = results.proof_time.by_size.iter();
    plot.add(
        "Measured here",
        sizes.map(|size| (f64::from(size.coins), size.seconds * 1e3)),
    );
    page.figure(
        "proofs",
        &plot,
        format!(
            "The node's own code: finding the new coins' primes and checking both proofs. \
             `T_proofs` above is the point at {PAPER_COINS}."
        ),
    )
}

fn withholding(page: &mut Page, results: &Results) -> Result<()> {
    let options = results.parameters;
    let sweep = &results.withholding_sweep;
    let axis = "Hash power withholding (%)";
    page.heading("Withholding against CoinPrune");
    page.text(format!(
        "A snapshot needs {} reaffirmations in the {} blocks after it. Each point covers {} seeds. \
         These runs draw each block's miner directly, with no network and so no forks.",
        count(options.reaffirmations),
        count(options.window),
        count(options.sweep_seeds),
    ));
    let mut passed = Plot::lines("CoinPrune's windows that pass", axis, "Windows passed (%)");
    let mut peak = Plot::lines("Peak of blocks held", axis, "Storage (MB)");
    let points = || sweep.iter().map(|point| (point.withholding * 100.0, point));
    passed.add(
        "Exact binomial",
        points().map(|(x, point)| (x, point.expected_pass_rate * 100.0)),
    );
    passed.add(
        "Simulated",
        points().filter_map(|(x, point)| Some((x, point.pass_rate()? * 100.0))),
    );
    let flat = |outcome: &Outcome| {
        let megabytes = outcome.peak_block_bytes as f64 / 1e6;
        points().map(move |(x, _)| (x, megabytes))
    };
    peak.add("Bitcoin", flat(&results.protocols.bitcoin));
    peak.add(
        "CoinPrune (mean)",
        points().map(|(x, point)| (x, point.mean_peak_block_bytes as f64 / 1e6)),
    );
    peak.add("securePrune", flat(&results.protocols.secureprune));
    let threshold = 1.0 - f64::from(options.reaffirmations) / f64::from(options.window);
    page.figure(
        "withholding",
        &passed,
        format!(
            "Most windows fail once the withholding share passes about {}.",
            percent(threshold)
        ),
    )?;
    page.figure(
        "withholding-storage",
        &peak,
        "securePrune needs no miner's consent, so its peak does not move.",
    )
}

fn other_designs(page: &mut Page, results: &Results) {
    page.heading("Other designs in closed form, beside our shares");
    page.text(format!(
        "The peak of block data over {} blocks, and join time by the paper's formula, with decoding free. \
         The parameters are our choices. By this measure securePrune stores {}, and joins in {} from one peer.",
        count(results.parameters.blocks),
        bytes(results.protocols.secureprune.peak_block_bytes),
        seconds(results.protocols.secureprune.peak_join_seconds),
    ));
    page.table(Table::new(
        [
            "Design",
            "Method",
            "Peak",
            "Join",
            "Can a full node join from these?",
            "Parameters",
        ],
        results.other_designs.iter().map(|design| {
            [
                design.name.into(),
                design.method.into(),
                bytes(design.peak_bytes),
                seconds(design.join_seconds),
                design.bootstraps.clone(),
                design.parameters.clone(),
            ]
        }),
    ));
}

fn method(page: &mut Page, results: &Results) {
    let options = results.parameters;
    let block = u64::from(options.block_bytes);
    let shares = |withholds: bool| {
        let miners = (1..)
            .zip(&results.miners)
            .filter(|(_, miner)| miner.withholds == withholds);
        let shares = miners.map(|(number, miner)| format!("{number} ({})", percent(miner.share)));
        shares.collect::<Vec<_>>().join(", ")
    };
    page.heading("Method");
    page.points([
        format!(
            "{} nodes, each with {} random peers, pass blocks on by inv, getblock, block and addblock. \
             A block is found every {} on average. Δs = {}, k = {}, seed {}. Figures are those of one node.",
            count(options.nodes),
            options.peers,
            seconds(options.block_interval_seconds),
            options.snapshot_interval,
            options.snapshot_confirmations,
            options.seed,
        ),
        format!(
            "The paper mixes MB and Mbps. We read both literally, with 10⁶ bytes to the MB and 8 bits to the byte. \
             So a block of `b` = {} takes {} at `R` = {} Mbps, and {} to validate at `R_v` = {} Mbps. \
             A message takes `T_p` = {}, and the paper's `T_proofs` is {}.",
            bytes(block),
            seconds(options.download_seconds(block)),
            options.bandwidth_mbps,
            seconds(options.validation_seconds(block)),
            options.validation_mbps,
            seconds(options.latency_seconds),
            seconds(options.proof_seconds),
        ),
        format!(
            "The paper omits the miners' shares. Ours fall as 1/rank, scaled so that its withholders have {}. \
             Miners that withhold: {}. Miners that reaffirm: {}.",
            percent(options.withholding),
            shares(true),
            shares(false),
        ),
        "securePrune prunes by the same retention code as the node. Forks arise from the delays alone:".into(),
    ]);
    let networks = [
        ("Bitcoin and CoinPrune", &results.bitcoin_network),
        ("securePrune", &results.secureprune_network),
    ];
    page.table(Table::new(
        [
            "Network",
            "Mean delay to the node",
            "Stale blocks",
            "Stale rate",
            "Events",
        ],
        networks.map(|(name, network)| {
            let stale = f64::from(network.stale_blocks);
            [
                name.into(),
                seconds(network.mean_delay_seconds),
                count(network.stale_blocks),
                percent(stale / (stale + f64::from(options.blocks))),
                count(network.events),
            ]
        }),
    ));
}
