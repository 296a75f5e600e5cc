//! `secureprune snapshot`: work with snapshot files, with no node running.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish};
use secureprune_bitcoin::snapshot::{FileError, FileHead, Summary};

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
    let summary = verify(&file).with_context(|| format!("cannot verify {}", file.display()))?;
    writeln!(
        io::stdout(),
        "Valid snapshot: these are exactly the coins that the block's header commits to.\n\
         block hash      {}\n\
         claimed height  {}\n\
         coins           {}\n\
         supply          {:.8}\n\
         manifest hash   {}\n\
         Only a header chain can show that this block is confirmed, and at this height.",
        summary.block_hash,
        summary.height,
        summary.coins,
        summary.supply,
        summary.manifest,
    )?;
    Ok(ExitCode::SUCCESS)
}

fn verify(path: &Path) -> Result<Summary, FileError> {
    let mut file = File::open(path)?;
    let head = FileHead::read(&mut file)?;
    // It draws only on a terminal.
    let bar = ProgressBar::new(head.manifest.total_bytes()).with_finish(ProgressFinish::AndClear);
    head.verify(file, |bytes| bar.inc(bytes))
}
