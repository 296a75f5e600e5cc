//! A kill, and a full disk, at each step on the way from blocks to a share.

use std::fs;

use secureprune_regtest::{Node, NodeBuilder, json};

use crate::steps::{crash, with_each_fault};
use crate::{common, dial, files, pruned, reference};

const SHARE: &str = "regtest/blocks/shares/1-100.dat";

fn holder() -> NodeBuilder {
    pruned().flags(["-historyshare=2", "-historyshareindex=0", "-rejoin=0"])
}

/// Hands over the blocks of `reference` up to `height`, for as long as the node lives.
fn feed(node: &Node, reference: &Node, height: u32) {
    for height in node.rpc().height().unwrap() + 1..=height {
        let hash = reference.rpc().block_hash(height).unwrap();
        let block = reference.rpc().call("getextendedblock", json!([hash]));
        if node
            .rpc()
            .call("submitblock", json!([block.unwrap()]))
            .is_err()
        {
            return;
        }
    }
}

/// The share of a node that has met no fault.
fn true_share(reference: &Node) -> Vec<u8> {
    let node = holder().start().unwrap();
    feed(&node, reference, 117);
    assert_whole(&node)
}

/// Waits until the node has pruned the first epoch, and returns its one share.
#[track_caller]
fn assert_whole(node: &Node) -> Vec<u8> {
    node.wait_for_prune(100).unwrap();
    node.wait_for_shares().unwrap();
    assert_eq!(files(node, "blocks/shares"), [node.datadir().join(SHARE)]);
    fs::read(node.datadir().join(SHARE)).unwrap()
}

/// The node has no peer, so a block that went before its share was safe would be lost.
#[test]
fn while_making_a_share() {
    let (reference, _) = reference(5);
    let expected = true_share(&reference);
    let steps = [
        "share.writing",
        "share.written",
        "share.published",
        "prune.before",
        "prune.committed",
        "prune.deleting",
    ];
    for (step, fault) in with_each_fault(&steps) {
        let mut node = holder().start().unwrap();
        feed(&node, &reference, 104);
        node.wait_for_shares().unwrap();
        crash(&mut node, step, fault, |node| feed(node, &reference, 117));
        feed(&node, &reference, 117);
        assert!(assert_whole(&node) == expected, "{step} {fault}");
    }
}

#[test]
fn while_fetching_an_epoch_after_a_join() {
    let (reference, _) = reference(6);
    let expected = true_share(&reference);
    reference.wait_for_shares().unwrap();
    let steps = ["restore.block", "restore.block#60", "share.written"];
    for (step, fault) in with_each_fault(&steps) {
        let mut node = holder().build().unwrap();
        crash(&mut node, step, fault, |node| dial(node, &reference));
        node.connect(&reference).unwrap();
        assert!(assert_whole(&node) == expected, "{step} {fault}");
    }
}

#[test]
fn while_a_wallet_reads_pruned_blocks() {
    let reference = pruned().archive().start().unwrap();
    let mut node = pruned().flag("-wallet=copy").start().unwrap();
    let call = |node: &Node, method, params| node.rpc().call(method, params);
    call(&reference, "createwallet", json!(["owner"])).unwrap();
    let address = call(&reference, "getnewaddress", json!([])).unwrap();
    call(&reference, "generatetoaddress", json!([1, address])).unwrap();
    reference.rpc().mine_to(105, &common::address(1)).unwrap();
    call(
        &reference,
        "sendall",
        json!({"recipients": [common::address(1)], "fee_rate": 2}),
    )
    .unwrap();
    reference.rpc().mine_to(20, &common::address(1)).unwrap();
    feed(&node, &reference, 126);
    node.wait_for_prune(120).unwrap();
    call(
        &node,
        "createwallet",
        json!({"wallet_name": "copy", "blank": true}),
    )
    .unwrap();

    let descriptors =
        call(&reference, "listdescriptors", json!([true])).unwrap()["descriptors"].take();
    crash(&mut node, "wallet.restoring#103", "kill", |node| {
        node.connect(&reference).unwrap();
        call(node, "importdescriptors", json!([descriptors])).unwrap_err();
    });
    let info = |node: &Node| call(node, "getwalletinfo", json!([])).unwrap();
    assert_eq!(
        (&info(&node)["txcount"], &info(&node)["gaps"][0]["first"]),
        (&json!(1), &json!(101))
    );
    node.connect(&reference).unwrap();
    call(&node, "rescanblockchain", json!([101])).unwrap();
    assert_eq!(info(&node)["txcount"], 2);
    assert!(files(&node, "blocks/restored").is_empty());
}
