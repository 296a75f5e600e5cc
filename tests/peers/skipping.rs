//! A join skips the scripts and the search of the blocks that k headers bury, and of no others.
//!
//! A block with a bad script, or a false factor, shows whether it was skipped: only then does it pass.

use std::sync::LazyLock;

use bitcoin::Witness;
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, Value, json, wait_until};

use crate::forge::{COIN_VALUE, Chain, Snapshot, open_output, spend};
use crate::peer::Peer;
use crate::script::Script;
use crate::{
    assert_dropped_nobody, assert_reaches, assert_waits_for, call, holding, impatient,
    is_provisional, mine, patient, state, state_after,
};

/// Long enough for rewards to be mature.
static BASE: LazyLock<Chain> = LazyLock::new(|| Chain::default().grow_to(120));
static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| BASE.snapshot(120));
/// With k = 5, blocks 121 to 124 are buried. Blocks 122 and 123 spend, the second from the first.
static TRUE: LazyLock<Chain> = LazyLock::new(|| {
    let outputs = vec![open_output(COIN_VALUE / 4); 3];
    let parent = spend(&BASE.block(1).transactions[0], 0, outputs);
    let child = spend(&parent, 1, vec![open_output(COIN_VALUE / 5)]);
    let chain = BASE.clone().grow_to(121).confirm(vec![parent]);
    chain.confirm(vec![child]).grow_to(129)
});

/// Adds an invalid block to a chain; and the reason that a node gives for refusing it.
type Fault = (fn(Chain) -> Chain, &'static str);
const SCRIPT_ERROR: &str = "Witness program hash mismatch";
const BAD_SCRIPT: Fault = (steal, SCRIPT_ERROR);
const FALSE_FACTOR: Fault = (Chain::misfactor, "accumulator");

fn steal(chain: Chain) -> Chain {
    let mut theft = spend(
        &chain.block(2).transactions[0],
        0,
        vec![open_output(COIN_VALUE)],
    );
    theft.input[0].witness = Witness::from_slice(&[[0x52]]);
    chain.confirm(vec![theft])
}

/// A chain of 129 blocks with that fault at `height`.
fn faulty((fault, _): Fault, height: u32) -> Chain {
    fault(BASE.fork(120).grow_to(height - 1)).grow_to(129)
}

fn serving(chain: &Chain) -> Script {
    Script::pruned(chain, &SNAPSHOT).hinting(chain)
}

fn skipped(node: &Node) -> Value {
    call(node, "getsnapshotinfo", json!([]))["skipped"].take()
}

fn range(first: u32, last: u32) -> Value {
    json!({"first": first, "last": last})
}

/// The hashes that the node has asked hints for.
fn asked(peer: &Peer) -> Vec<bitcoin::BlockHash> {
    let blocks = |request| match request {
        Message::GetHints(blocks) => blocks,
        _ => Vec::new(),
    };
    peer.heard("gethints")
        .into_iter()
        .flat_map(blocks)
        .collect()
}

#[track_caller]
fn assert_serves_hints(node: &Node, chain: &Chain, height: u32) {
    let (block, hints) = (chain.hash(height), chain.hints(height));
    let peer = Peer::connect(node, Script::default());
    let answer = peer.ask(Message::GetHints(vec![block]), "hints");
    assert_eq!(answer, Message::Hints { block, hints });
}

#[test]
fn a_joiner_says_what_it_skipped_and_gives_the_next_one_hints() {
    let mut server = holding(patient(), &TRUE);
    for _ in 0..2 {
        let mut node = patient().start().unwrap();
        node.connect(&server).unwrap();
        assert_reaches(&node, &state(&server));
        node.wait_for_log("Skipped the scripts of blocks 121 to 124")
            .unwrap();
        let peers = call(&node, "getpeerinfo", json!([]));
        assert!(peers[0]["bytesrecv_per_msg"]["hints"].as_u64() > Some(0));
        assert_dropped_nobody(&[&node, &server]);
        node.restart().unwrap();
        assert_eq!(skipped(&node), range(121, 124));
        assert_serves_hints(&node, &TRUE, 122);
        server = node;
    }
    // The next snapshot covers them.
    mine(&server, 6, 0);
    server.wait_for_prune(130).unwrap();
    assert_eq!(skipped(&server), Value::Null);
    let (block, hints) = (TRUE.hash(122), Vec::new());
    let peer = Peer::connect(&server, Script::default());
    let answer = peer.ask(Message::GetHints(vec![block]), "hints");
    assert_eq!(answer, Message::Hints { block, hints });
}

#[test]
fn the_last_buried_block_is_skipped() {
    for fault in [BAD_SCRIPT, FALSE_FACTOR] {
        let (node, chain) = (patient().start().unwrap(), faulty(fault, 124));
        let peer = Peer::connect(&node, serving(&chain));
        node.wait_for_log("Joined").unwrap();
        assert_eq!(node.rpc().tip().unwrap(), chain.hash(129));
        peer.sync();
        assert_eq!(
            asked(&peer),
            [121, 122, 123, 124].map(|height| chain.hash(height))
        );
    }
}

#[test]
fn the_block_after_it_is_not_whatever_hints_come_unasked() {
    for (fault, reason) in [(BAD_SCRIPT, SCRIPT_ERROR), (FALSE_FACTOR, "proofs fail")] {
        let (node, chain) = (patient().start().unwrap(), faulty(fault, 125));
        let is_late = |it: &Message| matches!(it, Message::Block(_));
        let liar = Peer::connect(&node, serving(&chain).withholding(is_late));
        let blocks = liar.withheld();
        let (block, hints) = (chain.hash(125), chain.hints(125));
        liar.send(Message::Hints { block, hints });
        liar.send_all(blocks);
        liar.assert_dropped(reason);
        // Four blocks are too few to bury any, so all are checked after all.
        wait_until("the skipped blocks to be checked", || {
            Ok(skipped(&node).is_null())
        })
        .unwrap();
        assert_waits_for(&node, "1 more");
        assert!(is_provisional(&node));
    }
}

#[test]
fn with_assumevalid_off_nothing_is_skipped() {
    for (fault, reason) in [(BAD_SCRIPT, SCRIPT_ERROR), (FALSE_FACTOR, "proofs fail")] {
        let node = patient().flag("-assumevalid=0").start().unwrap();
        let liar = Peer::connect(&node, serving(&faulty(fault, 121)));
        liar.assert_dropped(reason);
        assert_eq!(asked(&liar), []);

        let peer = Peer::connect(&node, serving(&TRUE));
        assert_reaches(&node, &state_after(&TRUE));
        assert_eq!((skipped(&node), asked(&peer)), (Value::Null, Vec::new()));
    }
}

#[test]
fn a_node_that_follows_the_chain_skips_nothing() {
    let chain = faulty(BAD_SCRIPT, 121);
    let followers = [
        patient().archive().start().unwrap(),
        patient().start().unwrap(),
        holding(patient(), &BASE),
    ];
    for node in followers {
        let liar = Peer::connect(&node, Script::archive(&chain).hinting(&chain));
        liar.assert_dropped(SCRIPT_ERROR);
        assert_eq!(
            (node.rpc().height().unwrap(), asked(&liar)),
            (120, Vec::new())
        );
    }
}

#[test]
fn a_peer_that_does_not_know_hints_is_not_waited_for() {
    let node = patient().start().unwrap();
    let peer = Peer::connect(&node, Script::pruned(&TRUE, &SNAPSHOT));
    assert_reaches(&node, &state_after(&TRUE));
    assert_eq!(skipped(&node), range(121, 124));
    peer.sync();
    assert_serves_hints(&node, &TRUE, 122);
}

#[test]
fn false_hints_cost_their_sender_and_not_the_block() {
    let spoilers: [fn(&mut Vec<u16>); 4] = [
        |hints| hints[1] ^= 2,
        |hints| hints.fill(0),
        |hints| hints.truncate(1),
        |hints| hints.push(1),
    ];
    let expected = state_after(&TRUE);
    for spoil in spoilers {
        let node = patient().start().unwrap();
        let mut script = serving(&TRUE);
        spoil(script.hints.get_mut(&TRUE.hash(122)).unwrap());
        let liar = Peer::connect(&node, script);
        liar.assert_dropped(&format!("hints for block {} are false", TRUE.hash(122)));
        assert!(!node.log().contains("Refused block"));

        let peer = Peer::connect(&node, serving(&TRUE));
        assert_reaches(&node, &expected);
        peer.sync();
        assert_serves_hints(&node, &TRUE, 122);
    }
}

#[test]
fn spoiled_proofs_on_a_buried_block_are_still_found() {
    let node = patient().start().unwrap();
    let mut script = serving(&TRUE);
    script.blocks[122].proofs.add = secureprune_bitcoin::Element::GENERATOR;
    Peer::connect(&node, script).assert_dropped("proofs fail");
    let _peer = Peer::connect(&node, serving(&TRUE));
    assert_reaches(&node, &state_after(&TRUE));
}

/// Connects a peer whose bare headers bury all of `chain`, and waits until the node has skipped it.
#[track_caller]
fn skip_all<'a>(node: &'a Node, chain: &Chain) -> Peer<'a> {
    let peer = Peer::connect(node, serving(chain).with_bare_headers_to(140));
    node.wait_for_height(chain.height()).unwrap();
    assert_eq!(skipped(node), range(121, chain.height()));
    peer
}

#[test]
fn skipped_blocks_never_count_toward_k() {
    let node = patient().start().unwrap();
    let peer = skip_all(&node, &TRUE);
    peer.sync();
    assert!(is_provisional(&node));
    let join = &call(&node, "getsnapshotinfo", json!([]))["join"];
    let counts = ["blocks", "blocks_skipped", "blocks_needed"].map(|field| &join[field]);
    assert_eq!(counts, [9, 9, 14]);
    let refusal = node
        .rpc()
        .mine_to(1, &crate::common::address(0))
        .unwrap_err();
    assert!(refusal.to_string().contains("5 more"), "{refusal}");
    let (block, hints) = (TRUE.hash(122), Vec::new());
    let answer = peer.ask(Message::GetHints(vec![block]), "hints");
    assert_eq!(answer, Message::Hints { block, hints });

    // With the peer, the headers' promise goes.
    drop(peer);
    assert_reaches(&node, &state_after(&TRUE));
    assert_eq!(skipped(&node), range(121, 124));
}

#[test]
fn when_the_promised_blocks_are_late_the_last_k_are_checked() {
    let node = impatient().start().unwrap();
    let _peer = Peer::connect(&node, serving(&TRUE).with_bare_headers_to(140));
    assert_reaches(&node, &state_after(&TRUE));
    assert_ne!(skipped(&node)["last"], 125);
}

#[test]
fn a_fault_that_bare_headers_buried_is_found_after_a_crash_too() {
    for fault @ (_, reason) in [BAD_SCRIPT, FALSE_FACTOR] {
        let (mut node, chain) = (patient().start().unwrap(), faulty(fault, 125));
        let peer = skip_all(&node, &chain);
        rustix::process::kill_process(pid(&node), rustix::process::Signal::KILL).unwrap();
        drop(peer);
        node.wait_for_exit().unwrap();
        node.start().unwrap();

        assert_waits_for(&node, "1 more");
        let refused = format!("Refused block {}", chain.hash(125));
        let log = node.log();
        assert!(
            log.lines()
                .any(|it| it.contains(&refused) && it.contains(reason)),
            "{log}"
        );
        assert_eq!(
            (node.rpc().height().unwrap(), skipped(&node)),
            (124, Value::Null)
        );
        let _peer = Peer::connect(&node, serving(&TRUE));
        assert_reaches(&node, &state_after(&TRUE));
    }
}

fn pid(node: &Node) -> rustix::process::Pid {
    rustix::process::Pid::from_raw(node.pid().unwrap().cast_signed()).unwrap()
}

#[test]
fn the_live_state_checks_what_the_staged_one_has_skipped() {
    for fault in [BAD_SCRIPT, FALSE_FACTOR] {
        let (node, chain) = (patient().start().unwrap(), faulty(fault, 122));
        let _peer = skip_all(&node, &chain);
        for block in &BASE.blocks {
            call(&node, "submitblock", json!([hex::encode(block.to_bytes())]));
        }
        assert_reaches(&node, &state_after(&chain.until(121)));
        assert_eq!(skipped(&node), Value::Null);
    }
}
