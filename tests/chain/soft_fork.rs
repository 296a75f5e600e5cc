//! One node in the coinbase form: its vectors, its miner, and pruning among plain blocks.

use std::fs;

use bitcoin::absolute::LockTime;
use bitcoin::block::{Header, Version};
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::hashes::Hash;
use bitcoin::script::Builder;
use bitcoin::{
    Amount, Block, CompactTarget, ScriptBuf, Transaction, TxIn, TxMerkleNode, TxOut, transaction,
};
use secureprune_regtest::{Commitment, Node, NodeBuilder, Value, Workload, json};

use crate::vectors::{assert_agrees, data, replay_file};
use crate::{call, common, copy_blocks, error_of, mine, settled_snapshots, state};

fn node() -> NodeBuilder {
    common::node().commitment(Commitment::Coinbase)
}

fn replay(node: NodeBuilder) -> (Node, Value) {
    replay_file(node, "soft-fork.json")
}

fn bytes(hex: &Value) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap()
}

fn set_interval(node: &mut Node, interval: u32) {
    node.set_flags([format!("-commitinterval={interval}")]);
    node.restart().unwrap();
}

/// The heights of the held blocks that commit.
fn committing(node: &Node) -> Vec<u32> {
    let commits = |height: &u32| {
        let hash = node.rpc().block_hash(*height).unwrap();
        !call(node, "getblockheader", json!([hash]))["accumulator"].is_null()
    };
    Vec::from_iter((1..=node.rpc().height().unwrap()).filter(commits))
}

#[test]
fn the_vectors_give_cores_coins_and_each_false_commitment_is_invalid() {
    let (node, vectors) = replay(node());
    assert_agrees(&node, &vectors);
    for block in vectors["blocks"].as_array().unwrap() {
        assert_eq!(
            call(&node, "getblock", json!([block["hash"], 0])),
            block["hex"]
        );
    }

    let propose = |hex| {
        call(
            &node,
            "getblocktemplate",
            json!([{"mode": "proposal", "data": hex}]),
        )
    };
    let submit = |hex| call(&node, "submitblock", json!([hex]));
    for bad in vectors["invalid_next"].as_array().unwrap() {
        let verdicts = [
            propose(&bad["hex"]),
            submit(&bad["hex"]),
            submit(&bad["hex"]),
        ];
        let expected = ["bad-accumulator", "bad-accumulator", "duplicate-invalid"];
        assert_eq!(verdicts, expected, "{}", bad["why"]);
    }
    let good = &vectors["accepted_next"];
    assert_eq!([propose(good), submit(good)], [Value::Null, Value::Null]);
    assert_eq!(node.rpc().height().unwrap(), 113);
    assert_eq!(call(&node, "verifychain", json!([4, 0])), true);
}

#[test]
fn bitcoins_own_rules_give_their_reason_first() {
    let (node, vectors) = replay(node());
    let hex = vectors["invalid_next"][5]["hex"].as_str().unwrap();
    let mut block: Block = deserialize_hex(hex).unwrap();
    block.txdata[0].output[0].value += Amount::ONE_BTC;
    assert_eq!(submit(&node, block), "bad-cb-amount");
}

#[test]
fn a_fault_that_needs_no_chain_leaves_the_hash_unmarked_as_in_core() {
    let (node, vectors) = replay(node());
    let mut block: Block = deserialize_hex(vectors["accepted_next"].as_str().unwrap()).unwrap();
    block.txdata[0].input[0].script_sig = vec![0].into();
    let verdicts = [submit(&node, block.clone()), submit(&node, block)];
    assert_eq!(verdicts, ["bad-cb-length"; 2]);
}

#[test]
fn the_dump_and_the_coin_proofs_are_the_vectors_byte_for_byte() {
    let (mut node, vectors) = replay(node());
    // Both speak of the last committing block.
    set_interval(&mut node, 0);
    mine(&node, 2);
    let dump = call(&node, "dumptxoutset", json!(["dump.dat", "latest"]));
    let path = dump["path"].as_str().unwrap();
    assert!(fs::read(path).unwrap() == bytes(&vectors["snapshot"]));
    assert_eq!(dump["base_height"], 112);
    let report = common::succeeds(common::secureprune().args(["snapshot", "verify", path]));
    assert!(report.contains("coinbase commits to"), "{report}");

    let verify = |name| call(&node, "verifyutxoproof", json!([vectors[name]]));
    let (unspent, absent) = (verify("unspent_proof"), verify("absent_proof"));
    let outputs = unspent["coins"].as_array().unwrap().iter();
    let outputs = Vec::from_iter(outputs.map(|it| json!({"txid": it["txid"], "vout": it["vout"]})));
    let ours = call(&node, "getutxoproof", json!([outputs]));
    assert_eq!(
        (&ours["proof"], &ours["height"]),
        (&vectors["unspent_proof"], &json!(112))
    );
    let ours = call(&node, "getabsenceproof", json!([absent["coins"][0]["hex"]]));
    assert_eq!(ours["proof"], vectors["absent_proof"]);
    let error = error_of(
        &node,
        "verifyutxoproof",
        json!([vectors["refused_absent_proof"]]),
    );
    assert!(error.contains("reward of the proof's own block"), "{error}");
}

#[test]
fn a_proof_waits_for_the_commitment_that_covers_its_coin() {
    let mut node = node().flag("-commitinterval=0").start().unwrap();
    let mut workload = Workload::new(1);
    let first = node.rpc().mine_to(101, &workload.address()).unwrap()[0];
    let txid = node.rpc().block(first).unwrap().txdata[0].compute_txid();
    let outputs = json!([[{"txid": txid, "vout": 0}]]);
    let refused = |node: &Node, method, params: &Value, cause| {
        let error = error_of(node, method, params.clone());
        assert!(error.contains(cause), "{method}: {error}");
    };
    refused(&node, "getutxoproof", &outputs, "No block has a commitment");
    refused(
        &node,
        "dumptxoutset",
        &json!(["a", "latest"]),
        "no block has a commitment",
    );

    set_interval(&mut node, 2);
    let last = node.rpc().block(mine(&node, 1)[0]).unwrap().txdata[0].compute_txid();
    refused(
        &node,
        "getutxoproof",
        &json!([[{"txid": last, "vout": 0}]]),
        "a later one will",
    );
    let proof = &call(&node, "getutxoproof", outputs.clone())["proof"];
    let coin = json!([call(&node, "verifyutxoproof", json!([proof]))["coins"][0]["hex"]]);

    workload.sync(node.rpc()).unwrap();
    let spend = workload.spend(bitcoin::OutPoint::new(txid, 0), 2).unwrap();
    node.rpc()
        .mine_block(&common::address(0), &[spend])
        .unwrap();
    refused(&node, "getutxoproof", &outputs, "not in the coin set");
    refused(&node, "getabsenceproof", &coin, "a later one will");
    mine(&node, 1);
    let proof = &call(&node, "getabsenceproof", coin)["proof"];
    assert_eq!(
        call(&node, "verifyutxoproof", json!([proof]))["height"],
        104
    );
}

#[test]
fn a_snapshot_loads_with_the_reward_from_its_anchor() {
    let (source, vectors) = replay(node());
    let node = node().snapshots(1000, 1).start().unwrap();
    for block in vectors["blocks"].as_array().unwrap() {
        call(
            &node,
            "submitheader",
            json!([block["hex"].as_str().unwrap()[..160]]),
        );
    }
    let path = node.datadir().join("snapshot.dat");
    for refused in vectors["refused_snapshots"].as_array().unwrap() {
        fs::write(&path, bytes(&refused["hex"])).unwrap();
        error_of(&node, "loadtxoutset", json!([path]));
    }
    let error = error_of(&node, "loadtxoutset", json!([data("snapshots/valid.dat")]));
    assert!(error.contains("-commitment=header"), "{error}");

    fs::write(&path, bytes(&vectors["snapshot"])).unwrap();
    call(&node, "loadtxoutset", json!([path]));
    assert_eq!(state(&node), state(&source));
    let next = mine(&source, 2);
    assert_eq!(
        copy_blocks(&source, &node, &next),
        [Value::Null, Value::Null]
    );
    assert_eq!(copy_blocks(&node, &source, &mine(&node, 1)), [Value::Null]);
    assert_eq!(state(&node), state(&source));
}

#[test]
fn the_miner_commits_in_every_nth_block_and_at_snapshot_heights() {
    let node = node().archive().snapshots(15, 2).flag("-commitinterval=10");
    let node = node.start().unwrap();
    mine(&node, 46);
    assert_eq!(committing(&node), [10, 15, 20, 30, 40, 45]);
}

#[test]
fn nothing_is_pruned_until_a_block_commits_and_the_node_says_why() {
    let node = node().snapshots(10, 3).flag("-commitinterval=0");
    let mut node = node.start().unwrap();
    let warnings = |node: &Node| call(node, "getblockchaininfo", json!([]))["warnings"].to_string();
    mine(&node, 12);
    assert_eq!(warnings(&node), "[]");
    mine(&node, 12);
    let why = "No block from height 10 on has a commitment";
    node.wait_for_log(why).unwrap();
    assert!(warnings(&node).contains(why));
    assert_eq!(
        (committing(&node), settled_snapshots(&node)),
        (vec![], vec![])
    );

    set_interval(&mut node, 1);
    mine(&node, 3);
    assert_eq!(
        (settled_snapshots(&node), warnings(&node)),
        (vec![25], "[]".into())
    );
    assert_eq!(node.rpc().prune_height().unwrap(), 0);
    mine(&node, 1);
    node.wait_for_prune(25).unwrap();
}

#[test]
fn a_stock_miner_may_take_the_commitment_or_leave_it() {
    let node = node().start().unwrap();
    let mut workload = Workload::new(1);
    node.rpc().mine_to(105, &workload.address()).unwrap();
    for (height, commits) in [(106, true), (107, false), (108, true)] {
        workload.sync(node.rpc()).unwrap();
        node.rpc().send(&workload.payment(1, 3).unwrap()).unwrap();
        let template = call(&node, "getblocktemplate", json!([{"rules": ["segwit"]}]));
        assert_eq!(
            (&template["coinbasetxn"], &template["proofs"]),
            (&Value::Null, &Value::Null)
        );
        assert_eq!(
            submit(&node, from_template(&template, commits)),
            Value::Null
        );
        assert_eq!(committing(&node).contains(&height), commits);
        assert_eq!(node.rpc().mempool().unwrap(), []);
    }
}

/// A block with a coinbase of the miner's own, which pays two scripts.
fn from_template(template: &Value, commits: bool) -> Block {
    let number = |name: &str| template[name].as_u64().unwrap();
    let half = |byte| (number("coinbasevalue") / 2, vec![byte]);
    let named = |name: &str| (0, bytes(&template[name]));
    let outputs = [half(0x51), half(0x52), named("default_witness_commitment")];
    let commitment = commits.then(|| named("default_accumulator_commitment"));
    let output = |(value, script)| TxOut {
        value: Amount::from_sat(value),
        script_pubkey: ScriptBuf::from_bytes(script),
    };
    let height = Builder::new().push_int(number("height") as i64);
    let coinbase = Transaction {
        version: transaction::Version::ONE,
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            script_sig: height.push_slice(b"extra nonce").into_script(),
            ..TxIn::default()
        }],
        output: commitment.into_iter().chain(outputs).map(output).collect(),
    };
    let others = template["transactions"].as_array().unwrap().iter();
    let others = others.map(|it| deserialize_hex(it["data"].as_str().unwrap()).unwrap());
    Block {
        header: Header {
            version: Version::from_consensus(number("version") as i32),
            prev_blockhash: template["previousblockhash"]
                .as_str()
                .unwrap()
                .parse()
                .unwrap(),
            merkle_root: TxMerkleNode::all_zeros(),
            time: number("curtime") as u32,
            bits: CompactTarget::from_unprefixed_hex(template["bits"].as_str().unwrap()).unwrap(),
            nonce: 0,
        },
        txdata: [coinbase].into_iter().chain(others).collect(),
    }
}

/// Gives `block` its merkle root and its work, and returns the verdict.
fn submit(node: &Node, mut block: Block) -> Value {
    block.header.merkle_root = block.compute_merkle_root().unwrap();
    while block.header.validate_pow(block.header.target()).is_err() {
        block.header.nonce += 1;
    }
    call(node, "submitblock", json!([serialize_hex(&block)]))
}
