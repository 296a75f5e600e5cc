//! The light client in the coinbase form, and between the two forms.

use bitcoin::OutPoint;
use secureprune_regtest::{Commitment, Node, json};

use crate::common::{self, fails, succeeds};
use crate::{Light, confirm, prove_unspent, prover, report, statuses};

fn coinbase_prover(interval: u32) -> Node {
    let node = common::node().commitment(Commitment::Coinbase);
    let flags = [
        "-peercoinproofs".into(),
        format!("-commitinterval={interval}"),
    ];
    node.flags(flags).start().unwrap()
}

#[test]
fn a_coin_is_proved_as_of_the_last_commitment() {
    let (node, light) = (coinbase_prover(2), Light::new());
    let mut workload = common::funded(&node, 1);
    let payment = workload.payment(1, 2).unwrap();
    let coin = confirm(&node, &mut workload, &payment);
    let first = report(light.check(&[node.p2p_addr()], &[coin]));
    assert_eq!(statuses(&first), ["unspent"]);
    let warnings = first["warnings"].as_str().unwrap();
    assert!(warnings.contains("most of the hash power"), "{warnings}");

    let spend = workload.spend(coin, 1).unwrap();
    let coins = [
        coin,
        confirm(&node, &mut workload, &spend),
        OutPoint { vout: 1, ..coin },
    ];
    let plain = report(light.check(&[], &coins));
    assert_eq!(statuses(&plain), ["unproven", "unproven", "unspent"]);
    assert_eq!(plain["coins"][2]["behind"], 1);

    workload.mine(node.rpc(), 1).unwrap();
    let committed = report(light.check(&[], &coins));
    assert_eq!(statuses(&committed), ["spent", "unspent", "unspent"]);
    let answer = prove_unspent(&node, &coins[1..]).unwrap();
    assert_eq!(
        statuses(&report(light.verify(&[], &answer))),
        ["unspent"; 2]
    );
}

#[test]
fn neither_a_directory_nor_a_node_takes_the_other_form() {
    let nodes = [("header", prover()), ("coinbase", coinbase_prover(1))];
    let answers = nodes.each_ref().map(|(_, node)| {
        let first = node.rpc().mine_to(2, &common::address(0)).unwrap()[0];
        let txid = node.rpc().block(first).unwrap().txdata[0].compute_txid();
        prove_unspent(node, &[OutPoint::new(txid, 0)]).unwrap()
    });
    for (own, other) in [(0, 1), (1, 0)] {
        let (light, (form, stranger)) = (Light::new(), &nodes[other]);
        let (node, cause) = (&nodes[own].1, format!("a chain with -commitment={form}"));
        succeeds(light.command(&[node.p2p_addr()]).arg("sync"));

        let error = fails(light.command(&[stranger.p2p_addr()]).arg("sync"));
        assert!(error.contains(&format!("has the {form} form")), "{error}");
        let error = fails(light.command(&[]).args(["sync", "--commitment", form]));
        assert!(error.contains("choose another --datadir"), "{error}");
        let error = fails(&mut light.verify(&[], &answers[other]));
        assert!(error.contains(&cause), "{error}");
        let refused = (node.rpc()).call("verifyutxoproof", json!([answers[other]["proof"]]));
        assert!(refused.unwrap_err().to_string().contains(&cause));
    }
}
