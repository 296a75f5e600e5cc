//! `secureprune demo`: pruned nodes bootstrap a newcomer, which bootstraps the next.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use secureprune_regtest::demo::{self, Output};
use secureprune_regtest::interrupt;

use super::choices::Form;
use super::regtest::display::table;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_name = "FORM", help = Form::HELP)]
    commitment: Option<Form>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    interrupt::watch()?;
    let show = |output: Output| match output {
        Output::Line(line) => println!("{line}"),
        Output::Table(heads, rows) => println!("\n{}", table(heads, rows)),
    };
    match args.commitment {
        Some(form) => demo::run_in(form.into(), &own_program()?, show),
        None => demo::run(&own_program()?, show),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// The running binary, which is also the node.
pub fn own_program() -> Result<PathBuf> {
    std::env::current_exe().context("cannot find this program's own path")
}
