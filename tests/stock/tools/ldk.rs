//! `ldk-node`, with the node's RPC as its source of blocks and fees. The program in `ldk_node/`
//! gives it no server of gossip, scores or liquidity, and it has no seeds.

use std::path::Path;

use anyhow::{Context, Result};
use bitcoin::{OutPoint, Txid};
use secureprune_regtest::{Port, json, wait_for};

use super::chain::{self, Chain, PASSWORD, PAYMENT, USER};
use super::tool::{self, Shell};

const CAPACITY: u64 = 1_000_000;
const PUSHED: u64 = 400_000;
/// How long the side that force-closes waits for its coins.
const DELAY: u32 = 144;
/// LDK takes a transaction as final after this many blocks.
const DEPTH: u32 = 6;

/// A Lightning node with one confirmed coin, from which it can pay for a closing transaction.
fn funded(name: &'static str, program: &Path, chain: &mut Chain, port: &Port) -> Result<Shell> {
    let mut command = tool::command(program);
    command.arg(chain.node.rpc_addr().to_string());
    command.args([USER, PASSWORD, &port.addr().to_string()]);
    let node = Shell::start(name, command)?;
    let txid = chain.pay(&chain::address(&node.ask("address")?)?)?;
    let height = chain.confirm(txid)?;
    node.expect(&json!({"height": height, "onchain": PAYMENT}))?;
    Ok(node)
}

/// Waits for a transaction in the mempool that spends an output of `parent` worth at least `least`.
fn spender(chain: &Chain, parent: &bitcoin::Transaction, least: u64) -> Result<Txid> {
    let txid = parent.compute_txid();
    let coins = (0..).zip(&parent.output);
    let coins: Vec<_> = coins
        .filter(|(_, output)| (least..=CAPACITY).contains(&output.value.to_sat()))
        .map(|(vout, _)| json!({"txid": txid, "vout": vout}))
        .collect();
    let spender = wait_for(&format!("a spend of {txid}"), || {
        let mut spends = chain.rpc().call("gettxspendingprevout", json!([coins]))?;
        Ok(Some(spends[0]["spendingtxid"].take()).filter(|txid| !txid.is_null()))
    })?;
    Ok(serde_json::from_value(spender)?)
}

/// Mines `txid`, and returns the transaction.
fn confirm(chain: &Chain, txid: Txid) -> Result<bitcoin::Transaction> {
    let height = chain.confirm(txid)?;
    let block = chain.rpc().block(chain.rpc().block_hash(height)?)?;
    let mined = block
        .txdata
        .into_iter()
        .find(|tx| tx.compute_txid() == txid);
    mined.context("the block lacks the transaction")
}

#[test]
#[ignore = "slow to build: ./run test-slow-tools"]
fn it_opens_and_force_closes_a_channel_on_a_pruned_node() -> Result<()> {
    let Some([program]) = tool::installed(["LDK_NODE_EXE"], "test-slow-tools") else {
        return Ok(());
    };
    let mut chain = Chain::start(chain::node().snapshots(50, 40))?;
    chain.node.wait_for_prune(50)?;
    let ports = [Port::reserve()?, Port::reserve()?];
    let alice = funded("Alice's ldk-node", &program, &mut chain, &ports[0])?;
    let bob = funded("Bob's ldk-node", &program, &mut chain, &ports[1])?;
    // In steps, so that no block is pruned before both have read it.
    let mine = |blocks: u32| -> Result<()> {
        for _ in 0..blocks / DEPTH {
            let tip = json!({"height": chain.mine(DEPTH)?});
            alice.expect(&tip)?;
            bob.expect(&tip)?;
        }
        Ok(())
    };

    let id = bob.ask("id")?;
    let (id, address) = (id.as_str().context("no id")?, ports[1].addr());
    let funding = alice.ask(&format!("open {id} {address} {CAPACITY} {PUSHED}"))?;
    let funding: OutPoint = serde_json::from_value(funding)?;
    let funding = confirm(&chain, funding.txid)?;
    mine(DEPTH)?;
    alice.expect(&json!({"usable_channels": 1}))?;
    bob.expect(&json!({"usable_channels": 1, "lightning": PUSHED}))?;

    alice.ask("force-close")?;
    let commitment = confirm(&chain, spender(&chain, &funding, CAPACITY)?)?;
    mine(DELAY)?;
    // Alice's share is the larger one, and only now may she take it.
    confirm(&chain, spender(&chain, &commitment, CAPACITY / 2)?)?;
    mine(DEPTH)?;
    for (node, balance) in [(&alice, PAYMENT - PUSHED), (&bob, PAYMENT + PUSHED)] {
        let status = node.expect(&json!({"usable_channels": 0, "lightning": 0}))?;
        let onchain = status["onchain"].as_u64().context("no balance")?;
        assert!((balance - 10_000..balance).contains(&onchain), "{status}");
    }
    Ok(())
}
