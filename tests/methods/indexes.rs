//! The spender index and the block filters, through pruning, joins, reorgs, crashes and repairs.

use std::collections::HashMap;
use std::fs;

use bitcoin::bip158::BlockFilter;
use bitcoin::hashes::Hash;
use bitcoin::{FilterHeader, OutPoint, ScriptBuf, Transaction};
use secureprune_regtest::{Commitment, Node, NodeBuilder, Result, Value, Workload, json};

use crate::common::{self, address};
use crate::refusal;

pub const FORMS: [Commitment; 2] = [Commitment::Header, Commitment::Coinbase];

/// With Δs = 10 and k = 5, and no pruning until it is asked for.
fn indexing() -> NodeBuilder {
    let flags = ["-txospenderindex", "-blockfilterindex", "-peerblockfilters"];
    (common::node().snapshots(10, 5).flags(flags)).flag("-prune=1")
}

/// Mines to height 117, with a payment in blocks 105 and 115, and a payment from that one.
pub fn busy_chain(node: &Node) -> Result<[Transaction; 2]> {
    let mut workload = common::funded(node, 1);
    let pay = |workload: &mut Workload, before| -> Result<Transaction> {
        workload.mine(node.rpc(), before)?;
        let payment = workload.payment(2, 3)?;
        let child = workload.spend(OutPoint::new(payment.compute_txid(), 0), 1)?;
        node.rpc().send(&payment)?;
        node.rpc().send(&child)?;
        workload.mine(node.rpc(), 1).map(|_| payment)
    };
    let payments = [pay(&mut workload, 3)?, pay(&mut workload, 9)?];
    workload.mine(node.rpc(), 2).map(|_| payments)
}

pub fn prune(node: &mut Node) -> Result<()> {
    node.set_flags(["-prune=550"]);
    node.restart()?;
    node.wait_for_prune(110)
}

fn query(outpoint: OutPoint) -> Value {
    json!([[{ "txid": outpoint.txid, "vout": outpoint.vout }]])
}

fn spender(node: &Node, outpoint: OutPoint) -> Result<Value> {
    let mut answer = node.rpc().call("gettxspendingprevout", query(outpoint))?;
    Ok(json!([
        answer[0]["spendingtxid"].take(),
        answer[0]["blockhash"].take()
    ]))
}

/// What `getblockfilter` must give at each height, by rust-bitcoin's own reading of BIP158.
fn expected_filters(node: &Node) -> Result<Vec<Value>> {
    let mut scripts = HashMap::<OutPoint, ScriptBuf>::new();
    let (mut header, mut filters) = (FilterHeader::all_zeros(), Vec::new());
    for height in 0..=node.rpc().height()? {
        let block = node.rpc().block(node.rpc().block_hash(height)?)?;
        for tx in &block.txdata {
            let (txid, outputs) = (tx.compute_txid(), (0..).zip(tx.output.clone()));
            scripts.extend(outputs.map(|(vout, it)| (OutPoint { txid, vout }, it.script_pubkey)));
        }
        let filter = BlockFilter::new_script_filter(&block, |it| Ok(scripts[it].clone())).unwrap();
        header = filter.filter_header(&header);
        filters.push(json!({ "filter": hex::encode(filter.content), "header": header }));
    }
    Ok(filters)
}

fn filters(node: &Node) -> Result<Vec<Value>> {
    let rpc = node.rpc();
    let filter = |height| rpc.call("getblockfilter", json!([rpc.block_hash(height)?]));
    (0..=rpc.height()?).map(filter).collect()
}

fn offers_filters(node: &Node) -> Result<bool> {
    let info = node.rpc().call("getnetworkinfo", json!([]))?;
    Ok(info["localservicesnames"]
        .to_string()
        .contains("COMPACT_FILTERS"))
}

/// The node must say that it lacks the filter of block `gap`, and scan from `first` on.
#[track_caller]
fn assert_has_gap(node: &Node, gap: u32, first: u32) -> Result<()> {
    let ask = |height| -> Result<_> {
        let hash = node.rpc().block_hash(height)?;
        Ok(refusal(node, "getblockfilter", json!([hash])))
    };
    let (code, text) = ask(gap)?;
    assert!(code == -1 && text.contains(&format!("Block {gap} has none")));
    let (code, text) = ask(116)?;
    assert!(code == -1 && text.contains(&format!("depends on the filter of block {gap},")));
    node.wait_for_log("Block filter headers are unknown")?;
    assert!(!offers_filters(node)?);

    let wanted = Workload::new(1).descriptors();
    let (_, text) = refusal(node, "scanblocks", json!(["start", wanted]));
    assert!(text.ends_with(&format!("above {}.", first - 1)), "{text}");
    let found = (node.rpc()).call("scanblocks", json!(["start", wanted, first]))?;
    let hashes = (first..=117).map(|height| node.rpc().block_hash(height));
    let hashes: Vec<_> = hashes.collect::<Result<_>>()?;
    assert_eq!(found["relevant_blocks"], json!(hashes));
    Ok(())
}

#[test]
fn a_pruned_node_never_calls_a_spent_output_unspent() -> Result<()> {
    FORMS.into_iter().try_for_each(spends_after_pruning)
}

fn spends_after_pruning(form: Commitment) -> Result<()> {
    let mut node = indexing().commitment(form).start()?;
    let [old, new] = busy_chain(&node)?;
    let input = |tx: &Transaction| tx.input[1].previous_output;
    let spent_in = |node: &Node, tx: &Transaction, height| -> Result<()> {
        let expected = json!([tx.compute_txid(), node.rpc().block_hash(height)?]);
        assert_eq!(spender(node, input(tx))?, expected);
        Ok(())
    };
    spent_in(&node, &old, 105)?;
    let unknown = OutPoint::new(new.compute_txid(), 9);
    assert_eq!(spender(&node, unknown)?, json!([null, null]));

    prune(&mut node)?;
    for flag in ["-noreindex", "-reindex"] {
        node.set_flags([flag]);
        node.restart()?;
        spent_in(&node, &new, 115)?;
        let unspent = OutPoint::new(new.compute_txid(), 1);
        assert_eq!(spender(&node, unspent)?, json!([null, null]));
        let (code, text) = refusal(&node, "gettxspendingprevout", query(input(&old)));
        assert!(code == -1 && text.contains("-prune=0"), "{text}");
    }
    assert!(!node.log().contains("damaged"));

    let left = node.rpc().block_hash(115)?;
    node.rpc().call("invalidateblock", json!([left]))?;
    let in_mempool = json!([new.compute_txid(), null]);
    assert_eq!(spender(&node, input(&new))?, in_mempool);
    let unconfirmed = OutPoint::new(new.compute_txid(), 1);
    assert_eq!(spender(&node, unconfirmed)?, json!([null, null]));
    node.rpc().mine_to(1, &address(7))?;
    spent_in(&node, &new, 115)
}

#[test]
fn filters_outlive_pruning_a_crash_a_reindex_and_the_loss_of_the_database() -> Result<()> {
    FORMS.into_iter().try_for_each(filters_after_pruning)
}

fn filters_after_pruning(form: Commitment) -> Result<()> {
    let mut node = indexing().commitment(form).start()?;
    busy_chain(&node)?;
    let expected = expected_filters(&node)?;
    node.kill();
    prune(&mut node)?;
    assert_eq!(filters(&node)?, expected);

    node.set_flags(["-blockfilterindex=0", "-reindex"]);
    node.restart()?;
    assert!(!offers_filters(&node)?);
    node.set_flags(["-blockfilterindex=basic"]);
    node.restart()?;
    assert_eq!(filters(&node)?, expected);

    node.stop()?;
    node.remove_flag("-reindex");
    fs::remove_dir_all(node.datadir().join("regtest/chainstate")).unwrap();
    node.start()?;
    assert_eq!(filters(&node)?, expected);
    assert!(offers_filters(&node)? && !node.log().contains("headers are unknown"));
    Ok(())
}

#[test]
fn a_reorg_gives_new_filter_headers_and_keeps_the_old() -> Result<()> {
    let node = indexing().start()?;
    busy_chain(&node)?;
    let (stale, before) = (node.rpc().block_hash(115)?, filters(&node)?);
    node.rpc().call("invalidateblock", json!([stale]))?;
    node.rpc().mine_to(4, &address(7))?;
    assert_eq!(filters(&node)?, expected_filters(&node)?);
    let kept = node.rpc().call("getblockfilter", json!([stale]))?;
    assert_eq!(kept, before[115]);
    Ok(())
}

#[test]
fn a_damaged_filter_is_made_again_unless_its_block_is_pruned() -> Result<()> {
    let mut node = indexing().start()?;
    busy_chain(&node)?;
    let expected = filters(&node)?;
    prune(&mut node)?;
    let spoil = |node: &mut Node, height| -> Result<()> {
        let hash = node.rpc().block_hash(height)?;
        let path = node.datadir().join("regtest/indexes/filters.dat");
        let mut bytes = fs::read(&path).unwrap();
        let record = bytes.windows(32).position(|it| *it == hash[..]).unwrap();
        bytes[record + 68] ^= 1;
        fs::write(path, bytes).unwrap();
        assert_eq!(refusal(node, "getblockfilter", json!([hash])).0, -20);
        node.restart()
    };
    spoil(&mut node, 115)?;
    node.wait_for_log("The block filters are damaged")?;
    assert_eq!(filters(&node)?, expected);
    assert!(offers_filters(&node)?);
    spoil(&mut node, 50)?;
    assert_has_gap(&node, 50, 51)
}

#[test]
fn a_node_that_joined_or_indexed_late_says_what_it_cannot_know() -> Result<()> {
    FORMS.into_iter().try_for_each(late_starters)
}

fn late_starters(form: Commitment) -> Result<()> {
    let mut server = indexing()
        .commitment(form)
        .flag("-blockfilterindex=0")
        .start()?;
    let [_, new] = busy_chain(&server)?;
    prune(&mut server)?;
    server.set_flags(["-blockfilterindex=1"]);
    server.restart()?;
    assert_has_gap(&server, 1, 110)?;

    let mut joiner = indexing().commitment(form).flag("-prune=550").start()?;
    assert!(offers_filters(&joiner)?);
    joiner.connect(&server)?;
    joiner.wait_for_tip_of(&server)?;
    assert_has_gap(&joiner, 1, 111)?;
    joiner.restart()?;
    assert_has_gap(&joiner, 1, 111)?;
    let spent = new.input[0].previous_output;
    assert_eq!(spender(&joiner, spent)?[0], json!(new.compute_txid()));
    Ok(())
}

#[test]
fn a_joiner_can_be_given_another_nodes_filters() -> Result<()> {
    let mut server = indexing().start()?;
    busy_chain(&server)?;
    prune(&mut server)?;
    let mut joiner = indexing().flag("-prune=550").start()?;
    joiner.connect(&server)?;
    joiner.wait_for_tip_of(&server)?;
    let expected = filters(&server)?;
    joiner.stop()?;
    let [from, to] = [&server, &joiner].map(|it| it.datadir().join("regtest/indexes/filters.dat"));
    fs::copy(from, to).unwrap();
    joiner.start()?;
    assert_eq!(filters(&joiner)?, expected);
    assert!(offers_filters(&joiner)?);
    Ok(())
}

#[test]
#[cfg(feature = "failpoints")]
fn a_full_disk_stops_the_node_and_costs_no_filter() -> Result<()> {
    let node = indexing().env("FAILPOINTS", "filters.append=3*off->return(full)");
    let mut node = node.start()?;
    // The node may stop before it answers.
    let _ = node.rpc().mine_to(5, &address(0));
    assert_eq!(node.wait_for_exit()?.code(), Some(1));
    node.remove_env("FAILPOINTS");
    node.start()?;
    assert!(node.rpc().height()? >= 3);
    assert_eq!(filters(&node)?, expected_filters(&node)?);
    Ok(())
}
