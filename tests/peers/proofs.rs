//! The miner releases a snapshot's proof, others take it, and nobody depends on getting it.

use std::fs;
use std::process::Command;

use rustix::fs::{Mode, OFlags, open};
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, json, wait_for, wait_until};

use crate::peer::Peer;
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, SNAPSHOT, assert_dropped_nobody, assert_reaches, call, common, holding,
    impatient, mine, patient, settled_snapshots, state,
};

fn has_proved(node: &Node, height: u32) -> bool {
    let line = format!("Proved the snapshot at height {height} ");
    node.log().contains(&line)
}

#[test]
fn the_miner_proves_and_the_others_take_only_the_proof() {
    let [miner, middle, last] = [(); 3].map(|()| patient().start().unwrap());
    miner.connect(&middle).unwrap();
    middle.connect(&last).unwrap();
    mine(&miner, 10, 0);
    wait_until("the proof to cross the network", || {
        Ok(settled_snapshots(&last)
            .iter()
            .any(|it| it["proved"] == true))
    })
    .unwrap();
    assert_eq!(settled_snapshots(&last), settled_snapshots(&miner));
    assert_eq!(last.rpc().prune_height().unwrap(), 0);

    mine(&miner, 5, 0);
    for node in [&middle, &last] {
        node.wait_for_prune(10).unwrap();
        assert_reaches(node, &state(&miner));
        assert!(!has_proved(node, 10));
        let peers = call(node, "getpeerinfo", json!([])).to_string();
        assert!(peers.contains("getmanifest") && !peers.contains("getchunk"));
    }
    assert!(has_proved(&miner, 10));
    assert_dropped_nobody(&[&miner, &middle, &last]);
}

/// Takes the node to the honest tip by blocks alone. It must prove the snapshot itself, and prune.
fn assert_prunes_unaided(node: &Node) {
    let _peer = Peer::connect(node, Script::archive(&HONEST));
    node.wait_for_prune(20).unwrap();
    assert_reaches(node, &HONEST_STATE);
    assert!(has_proved(node, 20));
}

#[test]
fn a_node_prunes_though_no_peer_offers_the_proof() {
    assert_prunes_unaided(&patient().start().unwrap());
}

#[test]
fn a_node_prunes_though_the_proof_is_withheld() {
    let node = impatient().start().unwrap();
    let script = Script::archive(&HONEST.until(24)).offering(&SNAPSHOT);
    let script = script.withholding(|it| matches!(it, Message::Manifest { .. }));
    let liar = Peer::connect(&node, script);
    liar.withheld();
    assert_prunes_unaided(&node);
    liar.assert_dropped("has not sent manifest");
}

#[test]
fn a_node_prunes_though_it_is_given_a_wrong_proof() {
    let node = patient().start().unwrap();
    let script = Script::archive(&HONEST.until(24)).offering(&SNAPSHOT.with_junk_proof());
    Peer::connect(&node, script).assert_dropped("proof fails");
    assert_eq!(settled_snapshots(&node)[0]["proved"], false);
    assert_prunes_unaided(&node);
}

#[test]
fn a_node_stops_proving_when_a_peers_proof_comes() {
    let node = holding(patient(), &HONEST.until(9));
    // With a pipe for its table, the prover waits until this end is closed.
    let table = node.datadir().join("regtest/indexes/prover/table.dat");
    fs::create_dir_all(table.parent().unwrap()).unwrap();
    common::succeeds(Command::new("mkfifo").arg(&table));
    let _blocks = Peer::connect(&node, Script::archive(&HONEST.until(15)));
    let pipe = wait_for("the prover to read its table", || {
        Ok(open(
            &table,
            OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC,
            Mode::empty(),
        )
        .ok())
    });
    let pipe = pipe.unwrap();

    let _proof = Peer::connect(&node, Script::default().offering(&HONEST.snapshot(10)));
    wait_until("the peer's proof", || {
        Ok(call(&node, "getsnapshotinfo", json!([]))["snapshots"][0]["proved"] == true)
    })
    .unwrap();
    fs::remove_file(&table).unwrap();
    drop(pipe);
    node.wait_for_log("Stopped proving the snapshot at height 10 ")
        .unwrap();
    node.wait_for_prune(10).unwrap();
    assert!(!has_proved(&node, 10));
}
