//! `secureprune import` from real Bitcoin Core.

use secureprune_regtest::{Node, Result, Workload, json};
use tempfile::TempDir;

use crate::common::{address, core, fails, funded, import, node, succeeds};

/// Mines blocks of segwit and taproot payments, some of which spend one another.
fn grow(core: &Node, workload: &mut Workload, blocks: u32) -> Result<()> {
    for _ in 0..blocks {
        for payment in workload.payments(6, 2, 3)? {
            core.rpc().send(&payment)?;
        }
        workload.mine(core.rpc(), 1)?;
    }
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_copy_has_the_same_transactions_resumes_and_can_be_spent() -> Result<()> {
    let core = core().start()?;
    let mut workload = funded(&core, 1);
    grow(&core, &mut workload, 5)?;
    let scratch = TempDir::new().unwrap();
    let target = scratch.path().join("new/data");
    let report = succeeds(&mut import(core.datadir(), &target));
    assert!(report.contains("Copied 106 blocks") && report.contains(&core.rpc().muhash()?));

    grow(&core, &mut workload, 4)?;
    let tip = core.rpc().tip()?;
    let report = succeeds(&mut import(core.datadir().join("regtest"), &target));
    assert!(
        report.contains("after block 106, and copied 4 more"),
        "{report}"
    );
    assert_eq!(core.rpc().tip()?, tip);

    let copy = node().archive().datadir(&target).start()?;
    assert_eq!(copy.rpc().muhash()?, core.rpc().muhash()?);
    for height in 1..=110 {
        let [ours, theirs] = [&copy, &core].map(|n| n.rpc().block(n.rpc().block_hash(height)?));
        let (ours, theirs) = (ours?, theirs?);
        assert_eq!(
            (&ours.txdata, ours.header.time),
            (&theirs.txdata, theirs.header.time)
        );
        assert_ne!(ours.block_hash(), theirs.block_hash());
    }
    grow(&copy, &mut workload, 1)
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_url_carries_the_password() -> Result<()> {
    let core = core()
        .flags(["-rpcuser=alice", "-rpcpassword=p@ss/word"])
        .start()?;
    core.rpc().mine_to(3, &address(1))?;
    let target = TempDir::new().unwrap();
    let url = |login: &str| format!("http://{login}{}", core.rpc_addr());
    assert!(fails(&mut import(url(""), target.path())).contains("needs credentials"));
    let refusal = fails(&mut import(url("alice:wrong@"), target.path()));
    assert!(refusal.contains("refused the RPC password") && !refusal.contains("wrong"));
    assert!(fails(&mut import(core.datadir(), target.path())).contains("--rpcpassword"));

    succeeds(&mut import(url("alice:p%40ss%2Fword@"), target.path()));
    let login = ["--rpcuser", "alice", "--rpcpassword", "p@ss/word"];
    assert!(succeeds(import(core.datadir(), target.path()).args(login)).contains("0 more"));
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_pruned_source_is_refused_before_anything_is_made() -> Result<()> {
    let core = core().flags(["-prune=1", "-fastprune"]).start()?;
    core.rpc().mine_to(700, &address(1))?;
    core.rpc().call("pruneblockchain", json!([400]))?;
    let scratch = TempDir::new().unwrap();
    let target = scratch.path().join("data");
    assert!(fails(&mut import(core.datadir(), &target)).contains("the source is pruned"));
    assert!(!target.exists());
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn another_chain_is_refused() -> Result<()> {
    let signet = core()
        .flags(["-regtest=0", "-signet", "-rpcuser=u", "-rpcpassword=p"])
        .start()?;
    let target = TempDir::new().unwrap();
    let refusal = fails(&mut import(
        format!("http://u:p@{}", signet.rpc_addr()),
        target.path(),
    ));
    assert!(refusal.contains("\"signet\"; only regtest"), "{refusal}");
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn cores_own_directory_is_no_target() -> Result<()> {
    let core = core().start()?;
    core.rpc().mine_to(1, &address(1))?;
    let files = || core.datadir().join("regtest").read_dir().unwrap().count();
    let before = files();
    assert!(fails(&mut import(core.datadir(), core.datadir())).contains("another program"));
    assert_eq!(files(), before);
    Ok(())
}
