//! `python-bitcoinlib` and `pyzmq`. Each script makes its own checks.

use std::path::Path;
use std::process::Command;

use secureprune_regtest::{Node, Port, Result};

use crate::common::{self, succeeds};

/// The script, with a `bitcoin.conf` that leads to `node` as its first argument.
fn script(name: &str, node: &Node) -> Command {
    let python = std::env::var_os("SECUREPRUNE_PYTHON")
        .expect("SECUREPRUNE_PYTHON is not set: use ./run test-stock");
    let conf = node.datadir().join("client.conf");
    std::fs::write(&conf, format!("rpcport={}\n", node.rpc_addr().port())).unwrap();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stock/clients");
    let mut command = Command::new(python);
    // Isolated, so that no setting of the user's turns the assertions off.
    command.arg("-I").arg(folder.join(name)).arg(conf);
    command
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn bitcoinlib_mines_signs_and_reads_blocks() -> Result<()> {
    let node = common::node().start()?;
    succeeds(&mut script("bitcoinlib_spend.py", &node));
    assert_eq!(node.rpc().block(node.rpc().tip()?)?.txdata.len(), 2);
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_libzmq_subscriber_hears_all_four_topics() -> Result<()> {
    let ports = [Port::reserve()?, Port::reserve()?];
    let [blocks, transactions] = ports
        .each_ref()
        .map(|port| format!("tcp://{}", port.addr()));
    let node = common::node()
        .flags(["hash", "raw"].map(|form| format!("-zmqpub{form}block={blocks}")))
        .flags(["hash", "raw"].map(|form| format!("-zmqpub{form}tx={transactions}")))
        .start()?;
    let payment = common::funded(&node, 1).payment(1, 2)?;
    let payment_hex = bitcoin::consensus::encode::serialize_hex(&payment);
    let address = common::address(0).to_string();
    succeeds(script("zmq_listen.py", &node).args([address, payment_hex]));
    assert_eq!(node.rpc().block(node.rpc().tip()?)?.txdata[1], payment);
    Ok(())
}
