//! Mining from outside the node.

use bitcoin::block::{Header, Version};
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Amount, CompactTarget, Transaction, TxMerkleNode, merkle_tree};
use secureprune_bitcoin::accumulator::tagged_hash;
use secureprune_regtest::{Node, Result, Value, json};

use crate::common::{self, address};
use crate::{refusal, text};

fn template(node: &Node) -> Result<Value> {
    let request = json!({ "rules": ["segwit"], "coinbaseaddress": address(7) });
    node.rpc().call("getblocktemplate", json!([request]))
}

fn transactions(template: &Value) -> Vec<Transaction> {
    let others = template["transactions"].as_array().unwrap();
    let all = std::iter::once(&template["coinbasetxn"]).chain(others);
    all.map(|tx| deserialize_hex(text(&tx["data"])).unwrap())
        .collect()
}

/// What a miner who has only the protocol's page would do: the proof-of-work header, and the hex of
/// the extended block.
fn solve(template: &Value, transactions: &Vec<Transaction>, time: u32) -> (Header, String) {
    let txids = transactions.iter().map(|tx| tx.compute_txid().into());
    let txroot: TxMerkleNode =
        merkle_tree::calculate_root(txids.map(TxMerkleNode::from_raw_hash)).unwrap();
    let accumulator = hex::decode(text(&template["accumulator"])).unwrap();
    let tagged =
        bitcoin::hashes::Hash::from_byte_array(tagged_hash("accumulator", &[&accumulator]));
    let mut work = Header {
        version: Version::from_consensus(template["version"].as_i64().unwrap() as i32),
        prev_blockhash: text(&template["previousblockhash"]).parse().unwrap(),
        merkle_root: merkle_tree::calculate_root([txroot, tagged].into_iter()).unwrap(),
        time,
        bits: CompactTarget::from_unprefixed_hex(text(&template["bits"])).unwrap(),
        nonce: 0,
    };
    while work.validate_pow(work.target()).is_err() {
        work.nonce += 1;
    }
    let base = Header {
        merkle_root: txroot,
        ..work
    };
    let middle = [text(&template["accumulator"]), text(&template["proofs"])].concat();
    (
        work,
        serialize_hex(&base) + &middle + &serialize_hex(transactions),
    )
}

fn earliest(template: &Value) -> u32 {
    template["mintime"].as_u64().unwrap() as u32
}

fn propose(node: &Node, block: &str) -> Result<Value> {
    let request = json!({ "mode": "proposal", "data": block });
    node.rpc().call("getblocktemplate", json!([request]))
}

#[test]
fn a_template_makes_a_block_and_its_coinbase_is_fixed() -> Result<()> {
    let node = common::node().start()?;
    let payments = common::funded(&node, 1).payments(5, 1, 2)?;
    for payment in &payments {
        node.rpc().send(payment)?;
    }
    let template = template(&node)?;
    let transactions = transactions(&template);
    assert_eq!(transactions.len(), 1 + payments.len());
    let reward = &transactions[0].output[0];
    assert_eq!(reward.script_pubkey, address(7).script_pubkey());
    assert_eq!(template["coinbasevalue"], reward.value.to_sat());
    assert!(reward.value > Amount::from_int_btc(50));

    let mut changed = transactions.clone();
    changed[0].output[0].script_pubkey = address(8).script_pubkey();
    let (_, changed) = solve(&template, &changed, earliest(&template));
    assert_eq!(propose(&node, &changed)?, "bad-accumulator-proof");
    let verdict = node.rpc().call("submitblock", json!([changed]))?;
    assert_eq!(verdict, "bad-accumulator-proof");

    let (header, block) = solve(&template, &transactions, earliest(&template));
    assert_eq!(json!(header.merkle_root), template["merkleroot"]);
    assert_eq!(propose(&node, &block)?, Value::Null);
    assert_eq!(node.rpc().height()?, 101);
    assert_eq!(node.rpc().call("submitblock", json!([block]))?, Value::Null);
    assert_eq!(node.rpc().tip()?, header.block_hash());
    assert!(node.rpc().mempool()?.is_empty());

    let shown = node.rpc().call("getblock", json!([header.block_hash()]))?;
    for field in ["merkleroot", "txroot", "accumulator"] {
        assert_eq!(shown[field], template[field], "{field}");
    }
    Ok(())
}

#[test]
fn a_block_in_stock_form_is_refused_with_the_reason() -> Result<()> {
    let (miner, node) = (common::node().start()?, common::node().start()?);
    let hash = miner.rpc().mine_to(1, &address(0))?[0];
    let stock = miner.rpc().call("getblock", json!([hash, 0]))?;
    let (code, message) = refusal(&node, "submitblock", json!([stock]));
    assert_eq!(code, -22);
    for words in ["stock form", "accumulator", "getextendedblock"] {
        assert!(message.contains(words), "{message}");
    }
    let extended = miner.rpc().call("getextendedblock", json!([hash]))?;
    node.rpc().call("submitblock", json!([extended]))?;
    assert_eq!(node.rpc().tip()?, hash);
    Ok(())
}

#[test]
fn headers_are_taken_in_both_forms_and_outlast_a_restart() -> Result<()> {
    let (miner, mut node) = (common::node().start()?, common::node().start()?);
    let hashes = miner.rpc().mine_to(2, &address(0))?;
    let short = miner
        .rpc()
        .call("getblockheader", json!([hashes[0], false]))?;
    let block = miner.rpc().call("getextendedblock", json!([hashes[1]]))?;
    let long = &text(&block)[..2 * 336];
    assert_eq!(refusal(&node, "submitheader", json!([long])).0, -25);
    for header in [text(&short), long] {
        node.rpc().call("submitheader", json!([header]))?;
    }
    node.restart()?;
    let info = node.rpc().call("getblockchaininfo", json!([]))?;
    assert_eq!([&info["blocks"], &info["headers"]], [0, 2]);
    let (_, message) = refusal(&node, "getextendedblock", json!([hashes[1]]));
    assert_eq!(message, "Block not available (not fully downloaded)");
    Ok(())
}

#[test]
fn a_block_that_is_not_submitted_can_be_later() -> Result<()> {
    let node = common::node().start()?;
    let made = (node.rpc()).call("generateblock", json!([address(0), [], false]))?;
    assert_eq!(node.rpc().height()?, 0);
    node.rpc().call("submitblock", json!([made["hex"]]))?;
    assert_eq!(json!(node.rpc().tip()?), made["hash"]);
    Ok(())
}
