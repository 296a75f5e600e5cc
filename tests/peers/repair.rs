//! A block that the disk has damaged is fetched again, and nobody is blamed for it.

use std::fs;

use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::Element;
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, NodeBuilder, json, wait_for, wait_until};

use crate::forge::Chain;
use crate::peer::Peer;
use crate::script::Script;
use crate::{assert_dropped_nobody, call, holding, impatient, patient};

/// A node with all of `chain`, and a wrong byte in each of the blocks at `heights`.
fn damaged(node: NodeBuilder, chain: &Chain, heights: impl IntoIterator<Item = u32>) -> Node {
    let mut node = holding(node.archive().flag("-snapshotinterval=1000"), chain);
    node.stop().unwrap();
    let files = fs::read_dir(node.datadir().join("regtest/blocks")).unwrap();
    let mut paths = files.map(|entry| entry.unwrap().path());
    let path = paths.find(|path| {
        path.file_name()
            .unwrap()
            .to_string_lossy()
            .starts_with("blk")
    });
    let path = path.unwrap();
    let mut bytes = fs::read(&path).unwrap();
    for height in heights {
        let block = chain.block(height).to_bytes();
        let start = bytes.windows(block.len()).position(|it| it == block);
        bytes[start.unwrap() + block.len() / 2] ^= 1;
    }
    fs::write(path, bytes).unwrap();
    node.start().unwrap();
    node
}

#[track_caller]
fn assert_mended(node: &Node, chain: &Chain, height: u32) {
    let read = || Ok(node.rpc().block(chain.hash(height)).ok());
    let block = wait_for("the block", read).unwrap();
    assert_eq!(block.txdata, chain.block(height).transactions);
}

#[test]
fn damaged_blocks_come_from_a_peer_with_the_same_tip() {
    let chain = Chain::default().grow_to(100);
    let node = damaged(patient(), &chain, 1..=80);
    let healthy = holding(patient().archive(), &chain);
    node.connect(&healthy).unwrap();
    for height in 1..=80 {
        // Each is noticed when it is read.
        let _ = node.rpc().block(chain.hash(height));
    }
    (1..=80).for_each(|height| assert_mended(&node, &chain, height));
    assert_dropped_nobody(&[&node, &healthy]);
    assert_eq!(
        call(&node, "getblockchaininfo", json!([]))["warnings"],
        json!([])
    );
}

#[test]
fn a_damaged_block_is_denied_to_peers_and_asked_of_each_until_one_has_it() {
    let chain = Chain::default().grow_to(20);
    let node = damaged(impatient(), &chain, [3]);
    let item = Inventory::WitnessBlock(chain.hash(3));
    let silent = Script::archive(&chain).withholding(|it| matches!(it, Message::Block(_)));
    let mut spoiling = Script::archive(&chain);
    spoiling.blocks[2].proofs.add = Element::GENERATOR;
    // It claims the block, and has pruned it by the time that it is asked.
    let denying = Script::archive(&chain)
        .on_request(|script, request| {
            script.list.first_block = 9 * u32::from(matches!(request, Message::GetData(_)))
        })
        .withholding(|it| matches!(it, Message::SnapList(_)));
    let peers = [silent, spoiling, denying].map(|script| Peer::connect(&node, script));

    let denial = peers[0].ask(Message::GetData(vec![item]), "notfound");
    assert_eq!(denial, Message::NotFound(vec![item]));
    for peer in &peers {
        wait_until("a second round", || Ok(peer.heard("getdata").len() >= 2)).unwrap();
    }
    assert!(node.rpc().block(chain.hash(3)).is_err());

    let _latecomer = Peer::connect(&node, Script::archive(&chain));
    assert_mended(&node, &chain, 3);
    peers.iter().for_each(Peer::sync);
    assert_dropped_nobody(&[&node]);
}
