//! Fee deltas, and the file that carries them from run to run and from node to node.

use secureprune_regtest::{Node, Result, json};

use crate::{common, pooled, send_all};

#[test]
fn a_delta_outlasts_a_restart_and_is_imported_only_on_request() -> Result<()> {
    let mut node = common::node().flag("-blockmintxfee=0.001").start()?;
    let other = common::node().start()?;
    let mut workload = common::funded(&node, 1);
    other.connect(&node)?;
    other.wait_for_tip_of(&node)?;
    other.rpc().call("setnetworkactive", json!([false]))?;
    let deltas = |node: &Node| node.rpc().call("getprioritisedtransactions", json!([]));

    let cheap = workload.payment(1, 1)?;
    let txid = cheap.compute_txid();
    let sent = send_all(&node, &[cheap])?;
    (node.rpc()).call("prioritisetransaction", json!([txid, 0, 100_000]))?;
    let before = deltas(&node)?;
    node.restart()?;
    assert_eq!(deltas(&node)?, before);

    let file = &node.rpc().call("savemempool", json!([]))?["filename"];
    other.rpc().call("importmempool", json!([file]))?;
    assert_eq!((pooled(&other)?, deltas(&other)?), (sent, json!({})));
    let trusting = json!([file, { "apply_fee_delta_priority": true }]);
    other.rpc().call("importmempool", trusting)?;
    assert_eq!(deltas(&other)?, before);

    node.rpc().mine_to(1, &common::address(0))?;
    assert!(pooled(&node)?.is_empty());
    assert_eq!(deltas(&node)?, json!({}));
    Ok(())
}
