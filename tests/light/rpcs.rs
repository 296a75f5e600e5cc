//! `getutxoproof`, `getabsenceproof` and `verifyutxoproof`.

use bitcoin::OutPoint;
use secureprune_bitcoin::Block;
use secureprune_regtest::{Node, Result, Value, json};

use crate::{common, decode, prove_absent, prove_unspent, replace_from, unhex, vector};

/// A node at block 108 of the test vectors.
fn vector_node() -> Node {
    let node = common::node().start().unwrap();
    for block in vector("chain.json")["blocks"].as_array().unwrap() {
        assert_eq!(
            node.rpc()
                .call("submitblock", json!([block["hex"]]))
                .unwrap(),
            Value::Null
        );
    }
    node
}

fn verify(node: &Node, proof: &Value) -> Result<Value> {
    node.rpc().call("verifyutxoproof", json!([proof]))
}

#[track_caller]
fn assert_refused(answer: Result<Value>, code: i64, words: &str) {
    let error = answer.unwrap_err();
    assert!(
        error.code() == Some(code) && error.to_string().contains(words),
        "{error}"
    );
}

#[test]
fn our_proofs_equal_the_vectors_and_verify() {
    let (node, vectors) = (vector_node(), vector("coin-proofs.json"));
    let tip = json!(node.rpc().tip().unwrap());
    for (name, kind) in [
        ("unspent_one", "unspent"),
        ("unspent_three", "unspent"),
        ("absent", "absent"),
    ] {
        let expected = decode(&vectors[name]);
        let outpoints: Vec<_> = expected.coins().iter().map(|coin| coin.outpoint).collect();
        let answer = match kind {
            "absent" => prove_absent(&node, &expected.coins()[0]),
            _ => prove_unspent(&node, &outpoints),
        };
        assert_eq!(
            answer.unwrap(),
            json!({"blockhash": tip, "height": 108, "proof": vectors[name]})
        );

        let verified = verify(&node, &vectors[name]).unwrap();
        assert_eq!(
            (&verified["type"], &verified["blockhash"]),
            (&json!(kind), &tip)
        );
        let coins = verified["coins"]
            .as_array()
            .unwrap()
            .iter()
            .map(|coin| unhex(&coin["hex"]));
        assert!(coins.eq(expected.coins().iter().map(|coin| coin.to_bytes())));
    }
}

#[test]
fn a_proof_counts_only_on_the_validated_active_chain() {
    let (node, proof) = (vector_node(), &vector("coin-proofs.json")["unspent_one"]);
    assert_eq!(verify(&node, proof).unwrap()["confirmations"], 1);
    node.rpc().mine_to(2, &common::address(1)).unwrap();
    assert_eq!(verify(&node, proof).unwrap()["confirmations"], 3);
    replace_from(&node, 108);
    assert_refused(
        verify(&node, proof),
        -5,
        "not on the validated active chain",
    );

    let bare = common::node().start().unwrap();
    assert_refused(
        verify(&bare, proof),
        -5,
        "not on the validated active chain",
    );
    for block in vector("chain.json")["blocks"].as_array().unwrap() {
        let header = Block::from_bytes(&unhex(&block["hex"]))
            .unwrap()
            .header
            .pow_header();
        let hex = bitcoin::consensus::encode::serialize_hex(&header);
        bare.rpc().call("submitheader", json!([hex])).unwrap();
    }
    assert_refused(
        verify(&bare, proof),
        -5,
        "not on the validated active chain",
    );
}

#[test]
fn what_cannot_be_proved_is_named() {
    let (node, vectors) = (vector_node(), vector("coin-proofs.json"));
    let present = decode(&vectors["unspent_one"]).coins()[0].clone();
    let (here, gone) = (
        present.outpoint,
        decode(&vectors["absent"]).coins()[0].outpoint,
    );
    assert_refused(prove_unspent(&node, &[here, gone]), -5, &gone.to_string());
    assert_refused(prove_absent(&node, &present), -5, &here.to_string());
    assert_refused(prove_unspent(&node, &[here, here]), -8, &here.to_string());
    assert_refused(prove_unspent(&node, &[]), -8, "1 to 1000");
    let many: Vec<_> = (0..1001).map(|vout| OutPoint { vout, ..here }).collect();
    assert_refused(prove_unspent(&node, &many), -8, "1 to 1000");
    assert_refused(
        node.rpc().call("getabsenceproof", json!(["00"])),
        -22,
        "ends too early",
    );

    // The same output with another value is another coin, and that one is absent.
    let mut variant = present.clone();
    variant.output.value += bitcoin::Amount::ONE_SAT;
    verify(&node, &prove_absent(&node, &variant).unwrap()["proof"]).unwrap();

    let mut forged = unhex(&vectors["unspent_one"]);
    *forged.last_mut().unwrap() ^= 1;
    assert_refused(
        verify(&node, &json!(hex::encode(&forged))),
        -25,
        "does not show",
    );
    assert_refused(
        verify(&node, &json!(hex::encode(&forged[..500]))),
        -22,
        "ends too early",
    );
    assert_refused(
        prove_absent(&common::node().start().unwrap(), &present),
        -1,
        "genesis",
    );
}

#[test]
fn a_thousand_coins_take_the_same_512_bytes() {
    let node = common::node().start().unwrap();
    let mut workload = common::funded(&node, 1);
    for transaction in workload.fan_out(1000).unwrap() {
        node.rpc().send(&transaction).unwrap();
    }
    workload.mine(node.rpc(), 1).unwrap();
    let outpoints: Vec<_> = workload
        .coins()
        .map(|(outpoint, _)| outpoint)
        .take(1000)
        .collect();
    let hex = &prove_unspent(&node, &outpoints).unwrap()["proof"];
    let proof = decode(hex);
    assert!(proof.coins().iter().map(|coin| coin.outpoint).eq(outpoints));
    let coin_bytes: usize = proof.coins().iter().map(|coin| coin.to_bytes().len()).sum();
    assert_eq!(unhex(hex).len(), 1 + 336 + 512 + 3 + coin_bytes);
    assert_eq!(
        verify(&node, hex).unwrap()["coins"]
            .as_array()
            .unwrap()
            .len(),
        1000
    );
}

#[test]
fn proofs_made_while_blocks_arrive_hold_at_the_block_that_they_name() {
    let node = common::node().start().unwrap();
    let mut workload = common::funded(&node, 2);
    let reward = node.rpc().block(node.rpc().tip().unwrap()).unwrap().txdata[0].compute_txid();
    std::thread::scope(|scope| {
        let miner = scope.spawn(|| {
            for _ in 0..15 {
                let payment = workload.payment(1, 2).unwrap();
                crate::confirm(&node, &mut workload, &payment);
            }
        });
        loop {
            let answer = prove_unspent(&node, &[OutPoint::new(reward, 0)]).unwrap();
            assert_eq!(
                verify(&node, &answer["proof"]).unwrap()["height"],
                answer["height"]
            );
            if miner.is_finished() {
                break;
            }
        }
    });
}
