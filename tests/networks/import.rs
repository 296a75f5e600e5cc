//! The parts of `secureprune import` that need no Bitcoin Core: an archive node is the source.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;
use secureprune_regtest::{Result, json};
use tempfile::TempDir;

use crate::common::{address, fails, import, node, succeeds};
use crate::support::{Background, signal};

#[test]
fn a_target_with_a_different_chain_is_refused_and_kept() -> Result<()> {
    // With one clock, only the transactions tell the two chains apart.
    let settings = node().flag("-mocktime=1700000000");
    let (source, mut target) = (settings.clone().start()?, settings.start()?);
    for (node, payee) in [(&source, 2), (&target, 3)] {
        node.rpc().mine_to(2, &address(1))?;
        node.rpc().mine_to(1, &address(payee))?;
        node.rpc().mine_to(2, &address(1))?;
    }
    let tip = target.rpc().tip()?;
    let mut command = import(source.datadir(), target.datadir());
    command.args(["--rpcport", &source.rpc_addr().port().to_string()]);
    assert!(fails(&mut command).contains("already running"));
    target.stop()?;
    assert!(fails(&mut command).contains("a different chain: its block 3"));

    source
        .rpc()
        .call("invalidateblock", json!([source.rpc().block_hash(3)?]))?;
    assert!(fails(&mut command).contains("it has 5 blocks, and the source 2"));
    target.start()?;
    assert_eq!(target.rpc().tip()?, tip);
    Ok(())
}

#[test]
fn an_import_resumes_after_an_interrupt_a_crash_or_pruning() -> Result<()> {
    let source = node().archive().start()?;
    source.rpc().mine_to(200, &address(1))?;
    let target = TempDir::new().unwrap();
    let mut command = import(source.rpc().url(), target.path());
    command
        .arg("--rpccookiefile")
        .arg(source.datadir().join("regtest/.cookie"));
    for cause in [Signal::INT, Signal::KILL] {
        let mut run = Background(command.stderr(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(run.0.stderr.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with("block ")));
        signal(run.0.id(), cause);
        run.0.wait().unwrap();
    }
    assert!(succeeds(&mut command).contains(&source.rpc().muhash()?));

    let mut copy = node().snapshots(50, 10).datadir(target.path()).start()?;
    copy.wait_for_prune(150)?;
    copy.stop()?;
    source.rpc().mine_to(3, &address(1))?;
    assert!(succeeds(&mut command).contains("after block 200, and copied 3 more"));
    Ok(())
}

#[test]
fn a_chain_from_the_future_is_copied_with_advice() -> Result<()> {
    let source = node().flag("-mocktime=4000000000").start()?;
    source.rpc().mine_to(1, &address(1))?;
    let target = TempDir::new().unwrap();
    let mut command = import(source.datadir(), target.path());
    command.args(["--rpcport", &source.rpc_addr().port().to_string()]);
    assert!(succeeds(&mut command).contains("-mocktime=4000000000"));
    Ok(())
}

#[test]
fn a_directory_with_no_running_regtest_node_is_explained() {
    let scratch = TempDir::new().unwrap();
    let (source, target) = (scratch.path(), scratch.path().join("target"));
    assert!(fails(&mut import(source.join("nowhere"), &target)).contains("neither a directory"));
    assert!(fails(&mut import(source, &target)).contains("no regtest/.cookie"));
    std::fs::write(source.join(".cookie"), "__cookie__:0").unwrap();
    assert!(fails(&mut import(source, &target)).contains("is on main"));
    assert!(!target.exists());
}
