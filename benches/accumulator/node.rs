//! The real binary, driven from outside.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use secureprune_accumulator::{Element, Prime, to_primes};
use secureprune_regtest::{Node, Workload, json};

use crate::fixture::digests;
use crate::plain;
use crate::report::{self, Target};
use crate::timing::{fastest, once};

pub const SECUREPRUNE: &str = env!("CARGO_BIN_EXE_secureprune");
const EMPTY_BLOCKS: usize = 1000;

/// How many of the workload's widest transactions fit in a block.
const FAN_OUTS_PER_BLOCK: usize = 20;

/// An empty block needs three 256-bit powers: one makes its accumulator, and two check π_a.
const POWERS_PER_BLOCK: usize = 3;

pub fn empty_blocks() -> Result<()> {
    let mut mining = f64::INFINITY;
    for _ in 0..3 {
        let node = Node::builder(SECUREPRUNE).start()?;
        let address = Workload::new(1).address();
        let (seconds, hashes) = once(|| node.rpc().mine_to(EMPTY_BLOCKS as u32, &address));
        ensure!(hashes?.len() == EMPTY_BLOCKS, "blocks are missing");
        mining = mining.min(seconds);
    }

    let primes = to_primes(&digests(0..EMPTY_BLOCKS * POWERS_PER_BLOCK));
    let base = Element::GENERATOR.pow(&primes[..1]);
    let plain_pow = |prime: &Prime| plain::pow(&base, &plain::number(prime.as_bytes()));
    let (plain, _) = fastest(1, || primes.iter().map(plain_pow).collect::<Vec<_>>())?;
    let (tuned, _) = fastest(1, || {
        primes
            .iter()
            .map(|prime| base.pow(&[*prime]))
            .collect::<Vec<_>>()
    })?;
    report::section(
        &format!("generatetoaddress {EMPTY_BLOCKS}, empty blocks"),
        "powers",
    );
    report::cost(
        "Against three powers a block in plain rug",
        plain,
        mining,
        Target::AtMost(2.0),
    );
    report::cost(
        "Against three powers a block on this back end",
        tuned,
        mining,
        Target::AtMost(2.0),
    );
    Ok(())
}

/// The most memory that a running process has held, in MB. Only Linux says.
fn peak_megabytes(pid: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0 / 1e6)
}

pub fn peak_of(node: &Node) -> Result<f64> {
    node.pid()
        .and_then(peak_megabytes)
        .context("cannot read the node's peak memory")
}

/// The peak is gone with the process, so it is read every millisecond until then.
fn peak_of_snapshot_check(file: &Path) -> Result<f64> {
    let mut command = Command::new(SECUREPRUNE);
    let mut child = command
        .args(["snapshot", "verify"])
        .arg(file)
        .stdout(Stdio::null())
        .spawn()?;
    let mut peak = None;
    while let Some(megabytes) = peak_megabytes(child.id()) {
        peak = Some(megabytes);
        std::thread::sleep(Duration::from_millis(1));
    }
    ensure!(
        child.wait()?.success(),
        "the node's snapshot fails its check"
    );
    peak.context("cannot read the check's peak memory")
}

/// Mines a block with one payment of 100 inputs and 100 outputs, and returns the seconds.
fn mine_payment(node: &Node, workload: &mut Workload) -> Result<f64> {
    let rpc = node.rpc().with_timeout(None);
    let payment = workload.payment(100, 100)?;
    let (seconds, hash) = once(|| rpc.mine_block(&workload.address(), &[payment]));
    hash?;
    workload.sync(&rpc)?;
    Ok(seconds)
}

/// Mines until a new workload has `coins` coins.
pub fn grow_coins(node: &Node, coins: usize) -> Result<Workload> {
    let (rpc, mut workload) = (node.rpc().with_timeout(None), Workload::new(1));
    workload.mine(&rpc, 101)?;
    for transactions in workload.fan_out(coins)?.chunks(FAN_OUTS_PER_BLOCK) {
        rpc.mine_block(&workload.address(), transactions)?;
    }
    workload.sync(&rpc)?;
    Ok(workload)
}

pub fn memory(coins: usize) -> Result<()> {
    if peak_megabytes(std::process::id()).is_none() {
        println!("\nPeak memory is measured only on Linux.");
        return Ok(());
    }
    let mut node = Node::builder(SECUREPRUNE).start()?;
    let rpc = node.rpc().with_timeout(None);
    let mut workload = grow_coins(&node, coins)?;
    let running = mine_payment(&node, &mut workload)?;
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("snapshot.dat");
    rpc.call("dumptxoutset", json!([file, "latest"]))?;
    let peak = peak_of(&node)?;

    node.restart()?;
    let restarted = mine_payment(&node, &mut workload)?;
    let table = node.datadir().join("regtest/prover/table.dat");
    let table = fs::metadata(table).context("the miner has no table")?.len() as f64;

    report::section(
        &format!("A node that mines its way to {coins} coins, on all cores"),
        "",
    );
    report::amount(
        "Mine a block of 100 in and 100 out",
        running,
        " s",
        Target::None,
    );
    report::amount(
        "The same, first after a restart",
        restarted,
        " s",
        Target::None,
    );
    let limit = Target::AtMost(700.0);
    report::amount(
        "Peak memory: all that mining, and proving a snapshot",
        peak,
        " MB",
        limit,
    );
    report::amount(
        "Peak memory after the restart",
        peak_of(&node)?,
        " MB",
        limit,
    );
    report::amount(
        "Table on disk, a coin",
        table / coins as f64,
        " B",
        Target::AtMost(32.0),
    );
    let check = peak_of_snapshot_check(&file)?;
    report::amount(
        "Peak memory of `snapshot verify`",
        check,
        " MB",
        Target::AtMost(64.0),
    );
    join(node, &workload)
}

/// Has `server` confirm a snapshot of its coins, and a newcomer join from that.
fn join(mut server: Node, workload: &Workload) -> Result<()> {
    let height = server.rpc().height()? + 1;
    server.set_flags([
        format!("-snapshotinterval={height}"),
        "-snapshotconfirmations=1".into(),
    ]);
    server.restart()?;
    server.rpc().mine_to(2, &workload.address())?;
    server.wait_for_prune(height)?;

    let joiner = Node::builder(SECUREPRUNE).snapshots(height, 1).start()?;
    let (seconds, joined) = once(|| {
        joiner.connect(&server)?;
        joiner.wait_for_tip_of(&server)
    });
    joined?;
    let peak = peak_of(&joiner)?;
    ensure!(
        joiner.rpc().muhash()? == server.rpc().muhash()?,
        "the newcomer has other coins"
    );
    report::amount("A newcomer joins from it", seconds, " s", Target::None);
    report::amount(
        "Peak memory of the newcomer",
        peak,
        " MB",
        Target::AtMost(300.0),
    );
    Ok(())
}
