//! The methods of a node that has pruned by its snapshots.

use secureprune_regtest::{Result, json};

use crate::common::{self, address};
use crate::refusal;

#[test]
fn no_height_or_time_prunes_past_the_confirmed_snapshot() -> Result<()> {
    let node = common::node().snapshots(10, 5).start()?;
    node.rpc().mine_to(14, &address(0))?;
    assert_eq!(node.rpc().call("pruneblockchain", json!([14]))?, -1);
    node.rpc().mine_to(10, &address(0))?;
    node.wait_for_prune(10)?;
    let time = node.rpc().call("getblockchaininfo", json!([]))?["time"].take();
    for limit in [json!(24), json!(time.as_u64().unwrap() + 7200)] {
        assert_eq!(node.rpc().call("pruneblockchain", json!([limit]))?, 9);
    }
    node.rpc().block(node.rpc().block_hash(10)?)?;

    let gone = node.rpc().block_hash(9)?;
    for method in ["getblock", "getextendedblock"] {
        let expected = (-1, "Block not available (pruned data)".into());
        assert_eq!(refusal(&node, method, json!([gone])), expected);
    }
    let header = node.rpc().call("getblockheader", json!([gone]))?;
    assert_eq!(header["confirmations"], 16);
    assert!(header.get("accumulator").is_none() && header.get("txroot").is_none());
    Ok(())
}

#[test]
fn txindex_keeps_every_block_unless_pruning_is_asked_for() -> Result<()> {
    let mut node = common::node().snapshots(10, 5).flag("-txindex").start()?;
    let mut rewards = Vec::new();
    for hash in node.rpc().mine_to(27, &address(0))? {
        rewards.push((node.rpc().block(hash)?.txdata[0].compute_txid(), hash));
    }
    let info = node.rpc().call("getblockchaininfo", json!([]))?;
    assert_eq!(info["pruned"], false);
    node.rpc()
        .call("getrawtransaction", json!([rewards[0].0]))?;

    node.set_flags(["-prune=550"]);
    node.restart()?;
    node.wait_for_prune(20)?;
    let (pruned, held) = rewards.split_at(19);
    for (txid, hash) in held {
        let found = node.rpc().call("getrawtransaction", json!([txid, true]))?;
        assert_eq!(found["blockhash"], json!(hash));
    }
    for (txid, hash) in pruned {
        assert_eq!(refusal(&node, "getrawtransaction", json!([txid])).0, -5);
        let in_block = refusal(&node, "getrawtransaction", json!([txid, 0, hash]));
        assert_eq!(in_block, (-1, "Block not available".into()));
    }
    let indexes = node.rpc().call("getindexinfo", json!([]))?;
    let expected = json!({ "txindex": { "synced": true, "best_block_height": 27 } });
    assert_eq!(indexes, expected);
    Ok(())
}
