//! The paper's network experiment on real nodes over shaped links, beside the model's prediction.

mod measure;
mod options;
mod page;
mod race;
mod watch;

use std::path::Path;
use std::time::Instant;

use serde::Serialize;

pub use options::Options;

use crate::experiments::report::{self, Output};
use crate::experiments::simulate::{self, Costs, Prediction};
use crate::harness::{Result, machine};
use measure::{Kind, Measured};

/// The contents of `results.json`.
#[derive(Serialize)]
struct Results {
    format: u32,
    parameters: Options,
    cpu: Option<String>,
    cores: usize,
    run_seconds: f64,
    /// What the model was given.
    model_parameters: simulate::Options,
    real_network: Propagation,
    model_network: Propagation,
    joins: Vec<JoinRow>,
    #[serde(skip)]
    measured: Measured,
    #[serde(skip)]
    model: Prediction,
}

#[derive(Serialize)]
struct Propagation {
    stale_blocks: u32,
    mean_delay_seconds: f64,
}

/// One line of `joins.csv`.
#[derive(Serialize)]
struct JoinRow {
    node: Kind,
    height: u32,
    seconds: f64,
    bytes_downloaded: u64,
    model_seconds: f64,
}

/// One line of `storage.csv`.
#[derive(Serialize)]
struct StorageRow {
    node: Kind,
    height: u32,
    bytes: u64,
    model_bytes: u64,
}

/// Runs the experiment, writes its report into `out`, and returns a summary in Markdown.
///
/// Progress goes to standard error. The nodes live in temporary directories, which are removed.
///
/// # Errors
///
/// If an option is out of range, a node fails, a newcomer ends with the wrong coins, or `out` cannot
/// be written.
pub fn run(options: &Options, secureprune: &Path, out: &Path) -> Result<String> {
    let (options, retention) = options.checked()?;
    let (output, start) = (Output::create(out)?, Instant::now());
    let measured = measure::run(&options, retention, secureprune)?;
    let model_parameters = options.model(measured.block_bytes, measured.validation_seconds);
    let model = simulate::predict(&model_parameters, retention)?;
    let joins = measured
        .joins
        .iter()
        .map(|(&(node, height), joined)| JoinRow {
            node,
            height,
            seconds: joined.seconds,
            bytes_downloaded: joined.bytes_downloaded,
            model_seconds: costs(&model, node, height).counted_join_seconds,
        });
    let results = Results {
        format: report::FORMAT,
        parameters: options,
        cpu: machine::cpu_model(),
        cores: machine::cores(),
        run_seconds: start.elapsed().as_secs_f64(),
        model_parameters,
        real_network: Propagation {
            stale_blocks: measured.stale_blocks,
            mean_delay_seconds: measured.mean_delay_seconds,
        },
        model_network: Propagation {
            stale_blocks: model.stale_blocks,
            mean_delay_seconds: model.mean_delay_seconds,
        },
        joins: joins.collect(),
        measured,
        model,
    };
    output.json(&results)?;
    output.csv("joins", &results.joins)?;
    output.csv("storage", results.storage())?;
    output.csv("disk", results.measured.disk.values())?;
    output.page(&page::build(&results)?)
}

impl Results {
    fn storage(&self) -> impl Iterator<Item = StorageRow> {
        self.measured.disk.values().map(|sample| StorageRow {
            node: sample.node,
            height: sample.height,
            bytes: sample.total,
            model_bytes: costs(&self.model, sample.node, sample.height).counted_bytes,
        })
    }
}

fn by_height(model: &Prediction, kind: Kind) -> &[Costs] {
    match kind {
        Kind::Archive => &model.archive,
        Kind::Pruned => &model.pruned,
    }
}

/// The model ends at the same height as the run, so it has each height from 1 on.
fn costs(model: &Prediction, kind: Kind, height: u32) -> &Costs {
    &by_height(model, kind)[height as usize - 1]
}
