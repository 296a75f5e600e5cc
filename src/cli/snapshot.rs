//! `secureprune snapshot`: work with snapshot files, with no node running.

use std::fs::File;
use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish};
use secureprune_bitcoin::form::{FileHead, Form};
use secureprune_bitcoin::snapshot::{FileError, Summary};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check a snapshot file against the header inside it
    ///
    /// Exits with 0 if the file holds exactly the coins that its header commits to, and otherwise
    /// with 1 and the reason.
    Verify {
        /// A file from `dumptxoutset`, or from a node's snapshots directory
        file: PathBuf,
    },
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Command::Verify { file } = args.command;
    let (form, summary) =
        verify(&file).with_context(|| format!("cannot verify {}", file.display()))?;
    let (coins, caveat) = match form {
        Form::Header => ("the block's header commits to", ""),
        Form::Coinbase => (
            "the block's coinbase commits to",
            "\nIn the coinbase form, that shows the coins true only if most hash power enforces the rule.",
        ),
    };
    writeln!(
        io::stdout(),
        "Valid snapshot: these are exactly the coins that {coins}.\n\
         block hash      {}\n\
         claimed height  {}\n\
         coins           {}\n\
         supply          {:.8}\n\
         manifest hash   {}\n\
         Only a header chain can show that this block is confirmed, and at this height.{caveat}",
        summary.block_hash,
        summary.height,
        summary.coins,
        summary.supply,
        summary.manifest,
    )?;
    Ok(ExitCode::SUCCESS)
}

fn verify(path: &Path) -> Result<(Form, Summary), FileError> {
    let mut file = BufReader::new(File::open(path)?);
    let head = FileHead::read_any(&mut file)?;
    // It draws only on a terminal.
    let bar = ProgressBar::new(head.manifest.total_bytes()).with_finish(ProgressFinish::AndClear);
    let summary = head.verify(file, |bytes| bar.inc(bytes))?;
    Ok((head.manifest.header.form(), summary))
}
