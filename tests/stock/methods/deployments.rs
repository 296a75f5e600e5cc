//! The state of soft forks.

use secureprune_regtest::{Node, Value, json};

use super::bad_hashes;
use crate::common;
use crate::pair::{Pair, ask};

pub const METHODS: &str = "getdeploymentinfo";

/// Our answer without `taproot`, which Core has dropped since release 31.
fn without_taproot(mut info: Value) -> Value {
    if let Some(deployments) = info["deployments"].as_object_mut() {
        assert!(deployments.shift_remove("taproot").is_some());
    }
    info
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn unknown_blocks_are_refused_alike() {
    let pair = &mut Pair::new(&[]);
    for hash in bad_hashes() {
        pair.same("getdeploymentinfo", json!([hash]));
    }
    pair.has_compared(METHODS);
}

/// A [`Pair`] would switch Core's test deployment off.
#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn the_test_deployment_goes_through_the_same_states() {
    let (silent, signalling, foreign) = (0x2000_0000, 0x3000_0000, 0x5000_0000);
    let mut nodes = [common::node(), common::core()].map(|node| node.start().unwrap());
    // One signal too few in the second period, and just enough in the third.
    for (version, blocks) in [
        (signalling, 143 + 107),
        (foreign, 37),
        (silent, 36),
        (signalling, 108),
        (silent, 147),
    ] {
        for node in &mut nodes {
            node.set_flags([format!("-blockversion={version}")]);
            node.restart().unwrap();
            node.rpc().mine_to(blocks, &common::address(0)).unwrap();
        }
    }
    let describe = |node: &Node, height: Option<u32>| {
        let hash = height.map(|height| node.rpc().block_hash(height).unwrap());
        let mut info = ask(node, "getdeploymentinfo", json!([hash])).unwrap();
        assert_eq!(info["hash"].take(), json!(hash.or(node.rpc().tip().ok())));
        info
    };
    for height in (0..578).map(Some).chain([None]) {
        let [ours, core] = nodes.each_ref().map(|node| describe(node, height));
        assert_eq!(without_taproot(ours).to_string(), core.to_string());
    }
    let last = describe(&nodes[1], None);
    assert_eq!(last["deployments"]["testdummy"]["height"], 576);
}
