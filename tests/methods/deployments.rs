//! `getdeploymentinfo`, where the Core that `tests/stock` runs cannot be the judge.

use secureprune_regtest::{Result, json};

use crate::common::{self, address};

/// Older releases of LND look among the deployments, and newer ones among the flags too.
#[test]
fn taproot_is_where_lnd_looks_for_it_even_at_a_pruned_block() -> Result<()> {
    let node = common::node().snapshots(10, 5).start()?;
    let first = node.rpc().mine_to(15, &address(0))?[0];
    node.wait_for_prune(10)?;
    for (params, height) in [(json!([]), 15), (json!([first]), 1)] {
        let info = node.rpc().call("getdeploymentinfo", params)?;
        assert_eq!(info["height"], height);
        assert!(
            info["script_flags"]
                .as_array()
                .unwrap()
                .contains(&json!("TAPROOT"))
        );
        let bip9 = json!({
            "start_time": -1, "timeout": i64::MAX, "min_activation_height": 0,
            "status": "active", "since": 0, "status_next": "active"
        });
        assert_eq!(
            info["deployments"]["taproot"],
            json!({ "type": "bip9", "height": 0, "active": true, "bip9": bip9 })
        );
    }
    Ok(())
}
