//! `secureprune shape`: runs a node behind a slow link.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use secureprune_regtest::Link;
use tokio::net::TcpListener;
use tokio::time::sleep;

use super::choices::LinkArgs;
use crate::tools::shape::{self, Relay};

/// How often the relay looks whether its node has ended.
const WATCH: Duration = Duration::from_millis(100);
/// How long the relay of a node that has just ended may still hold the ports.
const HANDOVER: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    link: LinkArgs,
    /// Where peers connect
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: SocketAddr,
    /// Where that leads: the node's -bind
    #[arg(long, value_name = "ADDRESS:PORT")]
    node: SocketAddr,
    /// Where the node dials through: its -proxy, on loopback
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = parse_loopback)]
    proxy: SocketAddr,
    /// This process is the relay, and ends with the parent of this id
    #[arg(long, hide = true)]
    relay_for: Option<u32>,
    /// The node's command. It takes over this process, and the link ends with it
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(parent) = args.relay_for {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let outcome = runtime.block_on(relay(&args, parent));
        runtime.shutdown_background();
        return outcome.map(|()| ExitCode::SUCCESS);
    }
    if !start_relay()? {
        return Ok(ExitCode::FAILURE);
    }
    let (program, words) = args.command.split_first().context("name a command")?;
    let failure = Command::new(program).args(words).exec();
    Err(failure).with_context(|| format!("cannot run {}", program.display()))
}

/// Starts the relay as a child, and waits for its ports. If it has failed, it has said why.
fn start_relay() -> anyhow::Result<bool> {
    let mut child = Command::new(super::demo::own_program()?)
        .args(["shape", &format!("--relay-for={}", std::process::id())])
        .args(std::env::args_os().skip(2))
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the relay")?;
    let said = child.stdout.take().map(|mut out| out.read_exact(&mut [0]));
    Ok(matches!(said, Some(Ok(()))))
}

async fn relay(args: &Args, parent: u32) -> anyhow::Result<()> {
    let (for_peers, for_node) = (listen(args.listen).await?, listen(args.proxy).await?);
    let relay = Relay::new(Link::new(
        args.link.latency.unwrap_or_default(),
        args.link.bandwidth,
    )?);
    tokio::spawn(relay.clone().forward(for_peers, args.node));
    tokio::spawn(relay.proxy(for_node));
    writeln!(io::stdout())?;
    while parent_id() == parent {
        sleep(WATCH).await;
    }
    Ok(())
}

async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let start = Instant::now();
    loop {
        match shape::listen(address) {
            Err(error)
                if error.kind() == io::ErrorKind::AddrInUse && start.elapsed() < HANDOVER =>
            {
                sleep(WATCH).await;
            }
            outcome => return outcome.with_context(|| format!("cannot listen on {address}")),
        }
    }
}

/// The proxy asks for no login, and connects to anything.
fn parse_loopback(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.parse().ok();
    address
        .filter(|address: &SocketAddr| address.ip().is_loopback())
        .ok_or("expected a port on loopback, as in 127.0.0.1:9050")
}
