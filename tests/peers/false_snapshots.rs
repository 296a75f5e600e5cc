//! Peers that lie about a snapshot, or do not send it. The liar comes first, so that it is asked.

use bitcoin::hashes::Hash;
use secureprune_bitcoin::message::{Message, Offer};
use secureprune_bitcoin::snapshot::{ChunkInfo, MAX_CHUNK_SIZE, MAX_CHUNKS, ManifestHash};
use secureprune_regtest::{Node, wait_until};

use crate::peer::Peer;
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, SNAPSHOT, assert_reaches, assert_recovers, assert_waits_for, holding,
    honest, impatient, mine, patient, snapshot_files, state,
};

fn false_manifest(number: u64) -> Script {
    Script::pruned(&HONEST, &HONEST.false_snapshot(20, number))
}

fn junk_proof() -> Script {
    Script::pruned(&HONEST, &SNAPSHOT.with_junk_proof())
}

fn wrong_chunk() -> Script {
    let mut script = honest();
    script.snapshots[0].chunks[1][1_000] ^= 1;
    script
}

fn no_last_chunk() -> Script {
    let last = SNAPSHOT.chunks.len() as u32 - 1;
    honest().withholding(move |it| matches!(it, Message::Chunk { index, .. } if *index == last))
}

/// A peer that swaps its false snapshot for another whenever it is sent `trigger`.
fn endless_manifests(trigger: &'static str) -> Script {
    let mut number = 0;
    false_manifest(number).on_request(move |script, request| {
        if request.command() == trigger {
            number += 1;
            script.snapshots = vec![HONEST.false_snapshot(20, number)];
            script.list.offers = vec![script.snapshots[0].offer()];
        }
    })
}

#[track_caller]
fn assert_nothing_false_is_left(node: &Node) {
    wait_until("one snapshot file", || {
        Ok(snapshot_files(node, "").len() == 1)
    })
    .unwrap();
}

#[test]
fn a_false_manifest_is_found_out() {
    let node = patient().start().unwrap();
    let liar = Peer::connect(&node, false_manifest(0));
    liar.assert_dropped("proof fails");
    assert_eq!(node.rpc().height().unwrap(), 0);
    assert_recovers(&node);
}

#[test]
fn a_manifest_that_breaks_the_format_is_found_out() {
    let mut snapshot = SNAPSHOT.clone();
    snapshot.manifest.coins += 1;
    let node = patient().start().unwrap();
    Peer::connect(&node, Script::pruned(&HONEST, &snapshot)).assert_dropped("snapshot is false");
    assert_recovers(&node);
    assert_nothing_false_is_left(&node);
}

#[test]
fn an_endless_series_of_manifests_ends_with_its_peer() {
    for trigger in ["getmanifest", "getchunk"] {
        let node = impatient().start().unwrap();
        let liar = Peer::connect(&node, endless_manifests(trigger));
        wait_until("a third manifest", || {
            Ok(liar.heard("getmanifest").len() >= 3)
        })
        .unwrap();
        assert_recovers(&node);
        liar.assert_dropped("snapshot");
        assert_nothing_false_is_left(&node);
    }
}

#[test]
fn liars_that_come_back_with_new_manifests_do_not_starve_the_honest_peer() {
    let node = impatient().start().unwrap();
    let stalling = |number| {
        let script = false_manifest(number).withholding(|it| matches!(it, Message::Chunk { .. }));
        Peer::connect(&node, script)
    };
    // Two for each manifest, so that it has more support than the true one.
    let mut liars = [0, 0].map(stalling);
    liars[0].wait_to_hear("getmanifest");
    let honest = Peer::connect(&node, honest());
    let mut number = 0;
    wait_until("the join", || {
        number += 1;
        liars = [number, number].map(stalling);
        Ok(node.rpc().height()? == 25)
    })
    .unwrap();
    assert_reaches(&node, &HONEST_STATE);
    honest.sync();
    for liar in &liars {
        liar.assert_dropped("");
    }
    assert_nothing_false_is_left(&node);
}

#[test]
fn after_a_junk_proof_the_chunks_are_kept_for_the_true_one() {
    let node = patient().start().unwrap();
    let liar = Peer::connect(&node, junk_proof());
    liar.assert_dropped("proof fails");
    let peer = Peer::connect(&node, honest());
    assert_reaches(&node, &HONEST_STATE);
    assert_eq!(liar.heard("getchunk").len(), SNAPSHOT.chunks.len());
    assert_eq!(peer.heard("getchunk"), []);
}

#[test]
fn a_junk_proof_beside_the_true_one_costs_only_its_sender() {
    let node = patient().start().unwrap();
    // A peer is asked for four chunks at first, so the rest are left for the other.
    let is_early = |it: &Message| matches!(it, Message::Chunk { index: 0..4, .. });
    let liar = Peer::connect(&node, junk_proof().withholding(is_early));
    liar.wait_to_hear("getchunk");
    let peer = Peer::connect(&node, honest());
    peer.wait_to_hear("getchunk");
    liar.sync();
    liar.send_all(liar.withheld());
    assert_reaches(&node, &HONEST_STATE);
    liar.assert_dropped("proof fails");
    peer.sync();
}

#[test]
fn a_wrong_chunk_is_fetched_again() {
    let node = patient().start().unwrap();
    Peer::connect(&node, wrong_chunk()).assert_dropped("chunk 1 is not");
    assert_recovers(&node);
}

#[test]
fn a_withheld_last_chunk_is_fetched_from_another_peer() {
    let node = impatient().start().unwrap();
    let liar = Peer::connect(&node, no_last_chunk());
    liar.withheld();
    assert_recovers(&node);
    liar.assert_dropped("has not sent chunk");
}

#[test]
fn a_slow_drip_does_not_hold_the_joiner_up() {
    let node = impatient().start().unwrap();
    let mut is_dripping = false;
    let script = honest().withholding(move |answer| {
        is_dripping |= matches!(answer, Message::Chunk { .. });
        is_dripping
    });
    let liar = Peer::connect(&node, script);
    let frame = liar.withheld()[0].to_frame();
    let peer = Peer::connect(&node, honest());
    let mut drops = frame.chunks(16);
    wait_until("the drip to be cut off", || {
        liar.write(drops.next().unwrap());
        Ok(liar.is_closed())
    })
    .unwrap();
    liar.assert_dropped("has not sent");
    assert_reaches(&node, &HONEST_STATE);
    peer.sync();
}

#[test]
fn huge_claims_are_refused_before_anything_is_fetched() {
    let node = patient().start().unwrap();
    let claiming = |offer| {
        let mut script = honest();
        script.list.offers = vec![offer];
        Peer::connect(&node, script)
    };
    let offer = SNAPSHOT.offer();
    let (height, bytes) = (u32::MAX, u64::MAX);
    for (offer, reason) in [
        (Offer { height, ..offer }, "another height"),
        (Offer { bytes, ..offer }, "so large"),
    ] {
        let liar = claiming(offer);
        liar.assert_dropped(reason);
        assert_eq!(liar.heard("getmanifest"), []);
    }

    // A block that is on no known chain proves nothing against the peer, and gets it nothing.
    let stranger = claiming(Offer {
        block_hash: Hash::hash(b"unknown"),
        manifest: ManifestHash([1; 32]),
        height,
        ..offer
    });
    assert_recovers(&node);
    assert_eq!(stranger.heard("getmanifest"), []);
}

#[test]
fn a_huge_manifest_behind_a_modest_offer_takes_no_room() {
    let mut snapshot = HONEST.false_snapshot(20, 0);
    let chunk = ChunkInfo {
        length: MAX_CHUNK_SIZE as u32,
        hash: [0; 32],
    };
    snapshot.manifest.chunks = vec![chunk; MAX_CHUNKS];
    let mut script = Script::pruned(&HONEST, &snapshot);
    script.list.offers[0].bytes = 100;

    let node = patient().start().unwrap();
    Peer::connect(&node, script).assert_dropped("manifest says otherwise");
    assert_eq!(snapshot_files(&node, ""), [""; 0]);
    assert_recovers(&node);
}

#[test]
fn with_only_liars_the_joiner_says_what_it_is_waiting_for() {
    let node = impatient().start().unwrap();
    let liar = Peer::connect(&node, no_last_chunk());
    node.wait_for_log("Waiting for the snapshot").unwrap();
    liar.assert_dropped("has not sent chunk");
    assert_waits_for(&node, "a peer that can serve");
    assert_eq!(node.rpc().height().unwrap(), 0);
}

#[test]
fn one_honest_node_is_enough_among_liars_of_every_kind() {
    let server = holding(patient(), &HONEST);
    let node = impatient().start().unwrap();
    let scripts = [
        false_manifest(1_000).withholding(|it| matches!(it, Message::Chunk { .. })),
        false_manifest(1_001).withholding(|it| matches!(it, Message::Manifest { .. })),
        endless_manifests("getchunk"),
        junk_proof().withholding(|it| matches!(it, Message::Chunk { index: 1, .. })),
        wrong_chunk(),
        honest().withholding(|it| matches!(it, Message::Block(_) | Message::Chunk { .. })),
        Script::default().with_bare_headers_to(100),
    ];
    let liars = scripts.map(|script| Peer::connect(&node, script));
    node.connect(&server).unwrap();
    assert_reaches(&node, &HONEST_STATE);
    // A peer that was never asked for its false part has done nothing to be dropped for.
    for liar in &liars[..3] {
        liar.assert_dropped("");
    }
    mine(&server, 1, 0);
    assert_reaches(&node, &state(&server));
}
