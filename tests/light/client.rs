//! The light client with honest nodes.

use bitcoin::{OutPoint, Transaction};
use rustix::process::{Pid, Signal, kill_process};
use secureprune_regtest::{Node, Port, Workload};

use crate::common::{self, fails, succeeds};
use crate::{
    Light, Running, confirm, decode, prove_absent, prove_unspent, prover, replace_from, report,
    statuses,
};

/// Funds a workload, and makes a payment in block 102.
fn paid(node: &Node) -> (Workload, Transaction, OutPoint) {
    let mut workload = common::funded(node, 1);
    let payment = workload.payment(1, 2).unwrap();
    let coin = confirm(node, &mut workload, &payment);
    (workload, payment, coin)
}

#[test]
fn a_coin_goes_from_paid_to_spent_through_a_peer_that_joined_by_snapshot() {
    let settings = || common::node().snapshots(10, 5);
    let miner = settings().start().unwrap();
    let (mut workload, payment, coin) = paid(&miner);
    workload.mine(miner.rpc(), 14).unwrap();
    miner.wait_for_prune(110).unwrap();
    let joiner = settings().flag("-peercoinproofs").start().unwrap();
    joiner.connect(&miner).unwrap();
    joiner.wait_for_tip_of(&miner).unwrap();
    assert!(joiner.rpc().prune_height().unwrap() > 102);

    let light = Light::new();
    let first = report(light.check(&[joiner.p2p_addr()], &[coin]));
    assert_eq!(statuses(&first), ["unspent"]);
    assert_eq!(first["coins"][0]["block"], first["best"]);
    assert_eq!(
        first["coins"][0]["coin"]["value"].as_f64(),
        Some(payment.output[0].value.to_btc())
    );

    let spend = workload.spend(coin, 1).unwrap();
    let next = confirm(&miner, &mut workload, &spend);
    joiner.wait_for_tip_of(&miner).unwrap();
    let change = OutPoint { vout: 1, ..coin };
    // The peer is remembered too.
    let second = report(light.check(&[], &[next, coin, change]));
    assert_eq!(statuses(&second), ["unspent", "spent", "unspent"]);
    assert_eq!(second["coins"][1]["unspent_at"], first["best"]);
    assert!(
        succeeds(&mut light.check(&[], &[coin]))
            .contains(&format!("{coin}: spent as of block 117"))
    );
    assert_eq!(
        light
            .0
            .path()
            .join("light/headers.dat")
            .metadata()
            .unwrap()
            .len(),
        6 + 117 * 80
    );

    let stranger = report(Light::new().check(&[joiner.p2p_addr()], &[coin]));
    assert_eq!(statuses(&stranger), ["unproven"]);
}

#[test]
fn absence_before_a_coin_is_made_or_after_it_is_moved_is_not_spending() {
    let node = prover();
    let peers = [node.p2p_addr()];
    let mut workload = common::funded(&node, 1);
    let payment = workload.payment(1, 2).unwrap();
    let outpoint = OutPoint::new(payment.compute_txid(), 0);
    let output = payment.output[0].clone();
    let coin = secureprune_bitcoin::Coin {
        outpoint,
        height: 102,
        is_coinbase: false,
        output,
    };
    let before = prove_absent(&node, &coin).unwrap();
    confirm(&node, &mut workload, &payment);
    let at_102 = prove_unspent(&node, &[outpoint]).unwrap();
    assert_eq!(
        decode(&at_102["proof"]).coins(),
        std::slice::from_ref(&coin)
    );

    let light = Light::new();
    assert_eq!(
        statuses(&report(light.verify(&peers, &at_102))),
        ["unspent"]
    );
    let text = succeeds(&mut light.verify(&peers, &before));
    assert!(
        text.contains("absent as of block 101") && !text.contains("spent"),
        "{text}"
    );

    replace_from(&node, 102);
    assert!(fails(&mut light.verify(&peers, &at_102)).contains("not on the best chain"));
    assert_eq!(
        statuses(&report(light.check(&peers, &[outpoint]))),
        ["unproven"]
    );

    node.rpc()
        .mine_block(&common::address(1), &[payment])
        .unwrap();
    let moved = prove_absent(&node, &coin).unwrap();
    assert_eq!(statuses(&report(light.verify(&peers, &moved))), ["absent"]);
    let found = report(light.check(&peers, &[outpoint]));
    assert_eq!(statuses(&found), ["unspent"]);
    assert_eq!(found["coins"][0]["coin"]["height"], 104);
    assert_eq!(statuses(&report(light.verify(&peers, &moved))), ["absent"]);
}

#[test]
fn an_old_proof_or_old_headers_do_not_read_as_current() {
    let mut node = prover();
    let (mut workload, _, coin) = paid(&node);
    let (light, proof) = (Light::new(), prove_unspent(&node, &[coin]).unwrap());
    assert!(fails(&mut light.verify(&[], &proof)).contains("--peer"));
    let text = succeeds(&mut light.verify(&[node.p2p_addr()], &proof));
    assert!(
        text.contains("0 blocks behind") && !text.contains("NOT CURRENT"),
        "{text}"
    );

    node.stop().unwrap();
    let text = succeeds(&mut light.verify(&[], &proof));
    assert!(
        text.contains("NOT CURRENT") && text.contains("stored headers"),
        "{text}"
    );
    let error = fails(light.verify(&[], &proof).args(["--min-confirmations", "2"]));
    assert!(error.contains("1 of 2 confirmations"), "{error}");
    assert!(fails(&mut light.check(&[], &[coin])).contains("no peer"));

    node.start().unwrap();
    workload.mine(node.rpc(), 3).unwrap();
    let text = succeeds(&mut light.verify(&[node.p2p_addr()], &proof));
    assert!(
        text.contains("3 blocks behind") && text.contains("NOT CURRENT"),
        "{text}"
    );
}

#[test]
fn it_waits_for_confirmations_and_asks_again_after_a_reorganisation() {
    let node = prover();
    let (mut workload, _, coin) = paid(&node);
    workload.mine(node.rpc(), 1).unwrap();
    let light = Light::new();
    let check = || {
        let mut command = light.check(&[node.p2p_addr()], &[coin]);
        command.args(["--min-confirmations", "3"]);
        command
    };
    assert!(fails(check().args(["--max-wait", "0"])).contains("1 of 3 confirmations"));

    let mut waiting = Running::start(&mut check());
    waiting.wait_for("1 of 3 confirmations");
    replace_from(&node, 103);
    waiting.wait_for("asking again\nWaiting");
    node.rpc().mine_to(2, &common::address(1)).unwrap();
    assert!(waiting.succeeds());
    waiting.wait_for("unspent as of block 104");
    waiting.wait_for("2 blocks behind");
}

#[test]
fn it_follows_the_most_work_among_its_peers() {
    let [short, long] = [(); 2].map(|()| common::node().start().unwrap());
    short.rpc().mine_to(3, &common::address(1)).unwrap();
    long.rpc().mine_to(5, &common::address(2)).unwrap();
    let (light, dead) = (Light::new(), Port::reserve().unwrap());
    let mut follower =
        Running::start(&mut light.command(&[dead.addr(), short.p2p_addr(), long.p2p_addr()]));
    follower.wait_for(&format!("block 5 ({})", long.rpc().tip().unwrap()));

    short.rpc().mine_to(3, &common::address(1)).unwrap();
    let best = format!("block 6 ({})", short.rpc().tip().unwrap());
    follower.wait_for("blocks 1 to 5 are replaced");
    follower.wait_for(&best);
    // Another command sees the stored headers while the follower runs.
    assert!(succeeds(light.command(&[long.p2p_addr()]).arg("sync")).contains(&best));

    kill_process(Pid::from_child(&follower.child), Signal::TERM).unwrap();
    assert!(follower.succeeds());
}

#[test]
fn a_node_gives_peers_no_proofs_unless_told_to() {
    let node = common::node().start().unwrap();
    let (_, _, coin) = paid(&node);
    let found = report(Light::new().check(&[node.p2p_addr()], &[coin]));
    assert_eq!(statuses(&found), ["unproven"]);
    assert!(
        found["coins"][0]["reason"]
            .as_str()
            .unwrap()
            .contains("-peercoinproofs")
    );
}

#[test]
fn many_coins_of_mixed_fates_are_all_settled_within_the_peers_rate() {
    let node = prover();
    let mut workload = common::funded(&node, 1);
    let payment = workload.payment(1, 12).unwrap();
    let first = confirm(&node, &mut workload, &payment);
    let coins: Vec<_> = (0..12).map(|vout| OutPoint { vout, ..first }).collect();
    let light = Light::new();
    assert_eq!(
        statuses(&report(light.check(&[node.p2p_addr()], &coins))),
        ["unspent"; 12]
    );
    for &coin in coins.iter().step_by(2) {
        node.rpc().send(&workload.spend(coin, 1).unwrap()).unwrap();
    }
    workload.mine(node.rpc(), 1).unwrap();
    assert_eq!(
        statuses(&report(light.check(&[], &coins))),
        ["spent", "unspent"].repeat(6)
    );
}

#[test]
fn a_wrong_port_is_explained_and_does_not_replace_the_remembered_peer() {
    let (node, light) = (prover(), Light::new());
    succeeds(light.command(&[node.p2p_addr()]).arg("sync"));
    assert!(fails(light.command(&[node.rpc_addr()]).arg("sync")).contains("an RPC port"));
    node.rpc().mine_to(1, &common::address(1)).unwrap();
    assert!(succeeds(light.command(&[]).arg("sync")).contains("block 1 ("));
}

#[test]
fn bad_arguments_are_explained() {
    let light = Light::new();
    assert!(fails(&mut light.command(&[])).contains("--peer HOST:PORT"));
    assert!(fails(light.command(&[]).args(["--peer", "localhost"])).contains("expected HOST:PORT"));
    assert!(fails(light.command(&[]).args(["check", "abc:0"])).contains("64 hex digits"));
    assert!(fails(light.command(&[]).args(["verify", "missing.hex"])).contains("missing.hex"));
}
