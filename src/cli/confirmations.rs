//! `secureprune confirmations`: how deep a snapshot must lie to hold off an attacker.

use std::io::Write;
use std::process::ExitCode;

use secureprune_regtest::simulate::{Options, RaceModel};
use serde_json::json;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// The attacker's share of the hash power, below 0.5
    #[arg(short = 'q', long, value_name = "SHARE", default_value_t = 0.45)]
    attacker: f64,
    /// The attacker's chance of success must be below this
    #[arg(
        short = 'p',
        short_alias = 'P',
        long,
        value_name = "CHANCE",
        default_value_t = 1e-4
    )]
    risk: f64,
    /// Also show the risk that remains at this many confirmations
    #[arg(short = 'k', long, value_name = "BLOCKS")]
    #[arg(default_value_t = Options::default().snapshot_confirmations)]
    depth: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Args {
        attacker,
        risk,
        depth,
        ..
    } = args;
    let mut text =
        format!("Confirmations for an attacker's share of {attacker} and a risk below {risk:e}:");
    let mut object = json!({ "attacker": attacker, "risk": risk, "depth": depth });
    for (model, key, label) in [
        (RaceModel::Nakamoto, "nakamoto", "Nakamoto (approximate)"),
        (RaceModel::Rosenfeld, "rosenfeld", "Rosenfeld (exact)"),
    ] {
        let needed = model.confirmations(attacker, risk)?;
        let remaining = model.risk(attacker, depth)?;
        text += &format!("\n  {label:22} {needed:>7}    risk at {depth}: {remaining:.1e}");
        object[key] = json!({ "confirmations": needed, "risk_at_depth": remaining });
    }
    let answer = if args.json {
        format!("{object:#}")
    } else {
        text
    };
    writeln!(std::io::stdout(), "{answer}")?;
    Ok(ExitCode::SUCCESS)
}
