//! `secureprune import`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use secureprune_regtest::interrupt;

use super::regtest::display::block_bar;
use crate::tools::import::{Access, Source, import};

/// How often progress is printed where there is no terminal for a bar.
const REPORT_EVERY: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// Core's data directory, or its RPC URL as in http://user:password@127.0.0.1:18443
    #[arg(long, value_name = "DIR|URL")]
    from: OsString,
    /// The securePrune data directory to fill; it is made if need be
    #[arg(long, value_name = "DIR")]
    datadir: PathBuf,
    /// Core's RPC port, where neither --from nor its files tell
    #[arg(long, value_name = "PORT")]
    rpcport: Option<u16>,
    /// Core's RPC user
    #[arg(long, value_name = "USER", requires = "rpcpassword")]
    rpcuser: Option<String>,
    /// Core's RPC password
    #[arg(long, value_name = "PASSWORD", requires = "rpcuser")]
    rpcpassword: Option<String>,
    /// Core's cookie file
    #[arg(long, value_name = "FILE", conflicts_with = "rpcuser")]
    rpccookiefile: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    interrupt::watch()?;
    let access = Access {
        from: args.from,
        port: args.rpcport,
        password: args.rpcuser.zip(args.rpcpassword),
        cookie: args.rpccookiefile,
    };
    let source = Source::connect(access.client()?)?;
    let height = source.height();
    eprintln!("Importing {height} blocks from {}.", source.url());

    let bar = block_bar("import".into(), height);
    let mut reported = None;
    let outcome = import(&source, &args.datadir, |done| {
        bar.set_position(done.into());
        if bar.is_hidden() && reported.is_none_or(|at: Instant| at.elapsed() >= REPORT_EVERY) {
            eprintln!("block {done}/{height}");
            reported = Some(Instant::now());
        }
    });
    drop(bar);
    if outcome.is_err() && interrupt::check().is_err() {
        anyhow::bail!("interrupted; the same command resumes the import");
    }
    let outcome = outcome?;

    match outcome.resumed_at {
        0 => println!("Copied {height} blocks."),
        held => println!(
            "Resumed after block {held}, and copied {} more.",
            height - held
        ),
    }
    println!(
        "At height {height} both chains have the same coins: muhash {}",
        source.muhash()
    );
    if let Some(time) = outcome.future_time {
        println!("Its time stamps lie in the future: run nodes on it with -mocktime={time}.");
    }
    Ok(ExitCode::SUCCESS)
}
