//! BDK, through ElectrumX and by compact filters. `bdk_wallet.py` keeps it to the one address.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use secureprune_regtest::{NodeBuilder, json};

use super::chain::{self, Chain, PAYMENT};
use super::electrumx;
use super::tool::{self, PYTHON, Shell};
use crate::common;

/// Pays a wallet before it first syncs and after, and has it spend.
fn finds_payments(chain: &mut Chain, python: &Path, source: &str, at: SocketAddr) -> Result<()> {
    let mut command = tool::script(python, "bdk_wallet.py");
    command.args([source, &at.ip().to_string(), &at.port().to_string()]);
    // A filter may match by chance, and BDK would wait for ever for a pruned block.
    let birthday = chain.rpc().prune_height()?;
    command.args([
        birthday.to_string(),
        chain.rpc().block_hash(birthday)?.to_string(),
    ]);
    let wallet = Shell::start("BDK", command)?;
    for payments in [1, 2] {
        let txid = chain.pay(&chain::address(&wallet.ask("address")?)?)?;
        let height = chain.confirm(txid)?;
        wallet.expect(&json!({"height": height, "confirmed": payments * PAYMENT}))?;
    }

    let txid = wallet.ask(&format!("sweep {}", common::address(2)))?;
    let height = chain.confirm(serde_json::from_value(txid)?)?;
    wallet.expect(&json!({"height": height, "confirmed": 0, "mined": 3}))?;
    Ok(())
}

/// `pruned` is the height below which the node has no blocks when the wallet first connects.
fn by_filters(source: &str, node: NodeBuilder, pruned: u32) -> Result<()> {
    let Some([python]) = tool::installed([PYTHON], "test-stock") else {
        return Ok(());
    };
    let mut chain = Chain::start(node.flags(["-blockfilterindex", "-peerblockfilters"]))?;
    chain.node.wait_for_prune(pruned)?;
    let peer = chain.node.p2p_addr();
    finds_payments(&mut chain, &python, source, peer)
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_finds_payments_through_electrumx() -> Result<()> {
    let Some([python]) = tool::installed([PYTHON], "test-stock") else {
        return Ok(());
    };
    let (mut chain, server) = electrumx::start(&python)?;
    finds_payments(&mut chain, &python, "electrum", server.addr())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_finds_payments_by_compact_filters() -> Result<()> {
    by_filters("filters", chain::node().archive(), 0)
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_finds_payments_by_compact_filters_over_the_encrypted_transport() -> Result<()> {
    by_filters("filters-v2", chain::node().archive(), 0)
}

/// It asks for `NODE_NETWORK` only of a peer that it meets after it has the headers.
#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_finds_recent_payments_by_the_filters_of_a_pruned_node() -> Result<()> {
    by_filters("filters", chain::node().snapshots(50, 40), 50)
}
