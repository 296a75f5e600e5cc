//! What a peer can have the node store beside its chain.

use bitcoin::opcodes::all::OP_RETURN;
use bitcoin::{Amount, Block, TxOut};
use secureprune_bitcoin::message::{MAX_HEADERS, Message};
use secureprune_regtest::{Node, json, wait_until};

use crate::forge::{Chain, open_output};
use crate::peer::Peer;
use crate::script::Script;
use crate::{holding, mine, patient, plain};

fn held(node: &Node, chain: &Chain) -> usize {
    let hashes = (1..=chain.height()).map(|height| chain.hash(height));
    hashes
        .filter(|hash| node.rpc().block(*hash).is_ok())
        .count()
}

/// Serves `chain` but for one block, and returns when the node has had all the others.
fn withholder<'a>(node: &'a Node, chain: &Chain, height: u32) -> Peer<'a> {
    let block = Message::Block(chain.block(height).to_bytes());
    let script = Script::archive(chain).withholding(move |answer| *answer == block);
    let peer = Peer::connect(node, script);
    peer.withheld();
    peer.sync();
    peer
}

#[track_caller]
fn assert_follows(node: &Node, chain: &Chain) {
    let peer = Peer::connect(node, Script::archive(chain));
    let tip = chain.hash(chain.height());
    wait_until("the reorg", || Ok(node.rpc().tip()? == tip)).unwrap();
    peer.sync();
}

/// Adds blocks of 900 kB that make no coin.
fn bloat(chain: Chain, blocks: u32) -> Chain {
    let data = TxOut {
        value: Amount::ZERO,
        script_pubkey: vec![OP_RETURN.to_u8(); 900_000].into(),
    };
    (0..blocks).fold(chain, |chain, _| chain.pay(vec![data.clone()]))
}

#[test]
fn no_block_of_a_branch_is_stored_until_the_branch_overtakes() {
    let own = Chain::default().grow_to(12);
    let node = holding(patient().archive(), &own);
    let equal = own.fork(0).grow_to(12);
    let peer = Peer::connect(&node, Script::archive(&equal));
    peer.send_all(equal.blocks.iter().map(|it| Message::Block(it.to_bytes())));
    peer.sync();
    assert_eq!(held(&node, &equal), 0);

    for withheld in [1, 7, 13] {
        let rival = own.fork(0).grow_to(16);
        let _peer = withholder(&node, &rival, withheld);
        assert_eq!(held(&node, &rival), 0, "without block {withheld}");
    }
    assert_follows(&node, &equal.grow_to(13));
}

#[test]
fn a_branch_that_does_not_fit_in_memory_costs_no_disk_either_and_can_still_win() {
    let own = Chain::default().grow_to(39);
    let node = holding(patient().archive(), &own);
    let rival = bloat(own.fork(0), 40);
    let liar = withholder(&node, &rival, 40);
    assert_eq!(held(&node, &rival), 0);
    drop(liar);
    assert_follows(&node, &rival);
}

#[test]
fn branches_that_prove_invalid_are_discarded_and_stop_no_reorg() {
    let own = Chain::default().grow_to(162);
    let node = holding(patient().archive(), &own);
    let invalid = || own.fork(0).overpay().grow_to(163);
    for _ in 0..2 {
        assert!(!node.log().contains("lead nowhere"));
        Peer::connect(&node, Script::archive(&invalid())).assert_dropped("coinbase pays");
    }
    node.wait_for_log("lead nowhere").unwrap();

    // They are over the allowance, so the files shrink again to the node's own blocks.
    let own_bytes: usize = own.blocks.iter().map(|it| it.to_bytes().len()).sum();
    let folder = node.datadir().join("regtest/blocks");
    let is_discarded = || {
        // Neither chain spends anything, so there is no undo data.
        let files = std::fs::read_dir(&folder).unwrap().flatten();
        let files = files.flat_map(|it| it.metadata()).filter(|it| it.is_file());
        let bytes: u64 = files.map(|it| it.len()).sum();
        Ok(bytes == own_bytes as u64)
    };
    wait_until("the branches to be discarded", is_discarded).unwrap();
    assert_eq!(held(&node, &own), 162);
    assert_follows(&node, &own.fork(0).grow_to(172));
}

/// A block at height 1 that differs for each `number`.
fn plain_rival(number: u16) -> Block {
    let data = TxOut {
        value: Amount::ZERO,
        script_pubkey: bitcoin::ScriptBuf::new_op_return(number.to_le_bytes()),
    };
    plain::block(&plain::genesis(), 1, &[], &[data])
}

#[test]
fn a_stock_peers_rivals_of_the_tip_are_stored_within_the_allowance() {
    let node = plain::node().archive().start().unwrap();
    mine(&node, 1, 0);
    let tip = node.rpc().tip().unwrap();
    let is_held = |block: &&Block| node.rpc().block(block.block_hash()).is_ok();
    let rivals = Vec::from_iter((0..400).map(plain_rival));

    let ours = Peer::claiming(&node, plain::ours(), Script::plain(&rivals[..1]));
    ours.send(plain::whole(&rivals[0]));
    ours.sync();
    assert_eq!(ours.heard("getdata"), []);
    assert!(!is_held(&&rivals[0]));

    let stock = Peer::claiming(&node, plain::full(), Script::plain(&rivals[..1]));
    wait_until("the rival", || Ok(is_held(&&rivals[0]))).unwrap();
    stock.send_all(rivals.iter().map(plain::whole));
    stock.sync();
    assert_eq!(rivals.iter().filter(is_held).count(), 319);
    assert_eq!(node.rpc().tip().unwrap(), tip);
}

#[test]
fn a_stock_peer_may_build_on_a_block_that_only_the_user_holds_invalid() {
    let node = plain::node().start().unwrap();
    let chain = plain::chain(2);
    let peer = Peer::claiming(&node, plain::full(), Script::plain(&chain[..1]));
    plain::assert_becomes_tip(&node, &chain[0]);
    crate::call(&node, "invalidateblock", json!([chain[0].block_hash()]));
    peer.send(Message::Headers(vec![chain[1].header]));
    peer.sync();

    let greedy = [open_output(Amount::MAX_MONEY / 2)];
    let invalid = plain::block(&plain::genesis(), 1, &[], &greedy);
    let child = plain::block(&invalid.header, 2, &[], &[]);
    Peer::claiming(&node, plain::full(), Script::plain(&[invalid])).assert_dropped("coinbase pays");
    peer.send(Message::Headers(vec![child.header]));
    peer.assert_dropped("descends from an invalid block");
}

#[test]
fn an_invalid_chain_is_known_after_its_stock_peer_has_gone() {
    let node = plain::node().start().unwrap();
    let greedy = [open_output(Amount::MAX_MONEY / 2)];
    let invalid = plain::block(&plain::genesis(), 1, &[], &greedy);
    let child = plain::block(&invalid.header, 2, &[], &[]);
    let next = plain::block(&child.header, 3, &[], &[]);
    let withheld = plain::whole(&child);
    let script = Script::plain(&[invalid, child]).withholding(move |it| *it == withheld);
    Peer::claiming(&node, plain::full(), script).assert_dropped("coinbase pays");

    let peer = Peer::claiming(&node, plain::full(), Script::default());
    peer.send(Message::Headers(vec![next.header]));
    peer.assert_dropped("descends from an invalid block");
}

#[test]
fn a_full_answer_below_the_peers_old_tip_is_followed_up_from_its_end() {
    let node = plain::node().start().unwrap();
    let headers = Vec::from_iter(plain::chain(2_010).iter().map(|block| block.header));
    let (full, rest) = headers.split_at(MAX_HEADERS);
    let silent = Script::default().withholding(|it| matches!(it, Message::Headers(_)));
    let peer = Peer::claiming(&node, plain::ours(), silent);
    peer.send_all([full, rest].map(|part| Message::Headers(part.to_vec())));

    // That is what a peer sends whose new branch forks between two of the locator's entries.
    let request = peer.ask(Message::Headers(full.to_vec()), "getheaders");
    let end = full[MAX_HEADERS - 1].block_hash();
    assert!(matches!(request, Message::GetHeaders(it) if it.locator_hashes[0] == end));
}

#[test]
fn a_stock_peers_chain_is_counted_and_kept_only_if_it_has_enough_work() {
    // Each block adds 2, so this is the work at height 2,047.
    let node = plain::node()
        .flags(["-minimumchainwork=1000", "-debug=net"])
        .start()
        .unwrap();
    let chain = plain::chain(2_047);
    let synced = || crate::call(&node, "getpeerinfo", json!([]))[0]["synced_headers"].clone();
    let short = Peer::claiming(&node, plain::full(), Script::plain(&chain[..2_046]));
    node.wait_for_log("Ignoring low-work chain (height=2046)")
        .unwrap();
    assert_eq!(synced(), -1);

    drop(short);
    let no_blocks = Script::plain(&chain).withholding(|it| matches!(it, Message::Block(_)));
    let _long = Peer::claiming(&node, plain::full(), no_blocks);
    wait_until("the headers", || Ok(synced() == 2_047)).unwrap();
}

#[test]
fn a_stock_peer_is_forgiven_only_a_few_blocks_that_do_not_decode() {
    let node = plain::node().start().unwrap();
    let peer = Peer::claiming(&node, plain::full(), Script::default());
    let mut bytes = bitcoin::consensus::serialize(&plain::chain(1)[0]);
    bytes.pop();
    for _ in 0..3 {
        peer.send(Message::Block(bytes.clone()));
        peer.sync();
    }
    peer.send(Message::Block(bytes));
    peer.assert_dropped("does not decode");
}
