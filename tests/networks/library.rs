//! The `secureprune-regtest` crate, as another project's tests would use it.

use std::path::Path;

use secureprune_regtest::bitcoin::Amount;
use secureprune_regtest::{Auth, Commitment, Error, Node, Result, Rpc, json};
use tempfile::TempDir;

use crate::common::{address, funded, network, node};
use crate::support::nodes_under;

#[test]
fn a_network_splits_heals_grows_and_cleans_up() -> Result<()> {
    let mut network = network().nodes(3).snapshots(20, 10).start()?;
    network.mine(0, 50)?;
    network.partition(&[&[0, 1], &[2]])?;
    network.mine(0, 2)?;
    let longer = network.mine(2, 3)?;
    assert_eq!(network[1].rpc().height()?, 52);
    network.heal()?;
    let newcomer = network.add()?;
    network.wait_for_sync()?;
    assert_eq!(network[newcomer].rpc().tip()?, longer[2]);

    let txid = network.fund(1, &address(1), Amount::ONE_BTC)?;
    network.wait_for_mempool(newcomer, &[txid])?;

    let datadirs = Vec::from_iter(network.nodes().iter().map(|node| node.datadir().to_owned()));
    assert!(datadirs.iter().all(|datadir| nodes_under(datadir) == 1));
    drop(network);
    assert!(
        datadirs
            .iter()
            .all(|datadir| nodes_under(datadir) == 0 && !datadir.exists())
    );
    Ok(())
}

#[test]
fn a_newcomer_that_cannot_start_is_not_counted() -> Result<()> {
    let mut network = network().nodes(1).start()?;
    let refusal = network
        .add_with(network.template().flag("-nosuchflag"))
        .unwrap_err();
    assert!(matches!(&refusal, Error::Exited { log, .. } if log.contains("nosuchflag")));
    assert_eq!(network.add()?, 1);
    Ok(())
}

#[test]
fn a_missing_program_is_named() {
    let refusal = Node::builder("/no/such/program").start().unwrap_err();
    assert!(
        refusal
            .to_string()
            .starts_with("cannot run /no/such/program"),
        "{refusal}"
    );
}

#[test]
fn a_client_and_a_given_directory_outlast_restarts() -> Result<()> {
    let datadir = TempDir::new().unwrap();
    let mut node = node().datadir(datadir.path()).start()?;
    let client = node.rpc().clone();
    client.mine_to(3, &address(1))?;
    node.restart()?;
    assert_eq!(client.height()?, 3);
    node.kill();
    assert!(matches!(client.height(), Err(Error::Unreachable { .. })));
    drop(node);
    assert!(datadir.path().join("regtest").exists());
    Ok(())
}

#[test]
fn refusals_carry_their_cause() -> Result<()> {
    let node = node()
        .flags(["-rpcuser=user", "-rpcpassword=secret"])
        .start()?;
    assert_eq!(
        node.rpc()
            .call("getblockhash", json!([1]))
            .unwrap_err()
            .code(),
        Some(-8)
    );
    let stranger = Rpc::new(
        node.rpc().url(),
        Auth::Password("user".into(), "guess".into()),
    );
    assert!(matches!(stranger.height(), Err(Error::Unauthorized { .. })));
    Ok(())
}

#[test]
fn a_workload_finds_its_coins_again_on_a_pruned_node() -> Result<()> {
    [Commitment::Header, Commitment::Coinbase]
        .into_iter()
        .try_for_each(restore_a_workload)
}

fn restore_a_workload(form: Commitment) -> Result<()> {
    let node = node().commitment(form).snapshots(10, 5).start()?;
    assert_eq!(node.rpc().commitment()?, Some(form));
    let mut workload = funded(&node, 1);
    node.rpc()
        .mine_block(&workload.address(), &workload.fan_out(20)?)?;
    workload.sync(node.rpc())?;
    for payment in workload.payments(15, 2, 2)? {
        node.rpc().send(&payment)?;
    }
    node.wait_for_prune(90)?;

    let mut restored = secureprune_regtest::Workload::new(1);
    restored.rescan(node.rpc())?;
    assert_eq!(restored.balance(), workload.balance());
    node.rpc().send(&restored.payment(3, 1)?).map(drop)
}

#[test]
fn the_manual_shows_the_example_that_is_compiled() {
    let read = |path| std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path));
    let example = read("regtest/examples/partition.rs").unwrap();
    let code = &example[example.find("fn main").unwrap()..];
    assert!(read("docs/regtest.md").unwrap().contains(code));
}
