//! The first way of `docs/migration.md`: follow a Core node in the coinbase form, then mine here.

use secureprune_regtest::{Result, json};

use crate::common;

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_node_follows_core_and_prunes_only_after_it_has_mined() -> Result<()> {
    let core = common::core().start()?;
    let mut purse = common::funded(&core, 1);
    core.rpc().send(&purse.payment(1, 5)?)?;
    purse.mine(core.rpc(), 20)?;

    let mut node = common::node()
        .flag("-commitment=coinbase")
        .flag(format!("-connect={}", core.p2p_addr()))
        .snapshots(50, 10)
        .start()?;
    node.wait_for_tip_of(&core)?;
    assert_eq!(node.rpc().muhash()?, core.rpc().muhash()?);
    let snapshots = node.rpc().call("getsnapshotinfo", json!([]))?;
    assert_eq!(snapshots["snapshots"], json!([]));
    assert_eq!(node.rpc().prune_height()?, 0);

    node.rpc().send(&purse.payment(2, 2)?)?;
    node.rpc().mine_to(11, &common::address(0))?;
    core.wait_for_tip_of(&node)?;
    node.wait_for_prune(100)?;

    node.remove_flag("-commitment");
    node.remove_flag("-connect");
    node.restart()?;
    assert_eq!(node.rpc().muhash()?, core.rpc().muhash()?);
    Ok(())
}
