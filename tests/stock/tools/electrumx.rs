//! ElectrumX. With no peer discovery it contacts only the node: it fetches no blacklist, and looks
//! for no Tor proxy.

use std::path::Path;

use anyhow::Result;
use secureprune_regtest::{Port, json};
use tempfile::TempDir;

use super::chain::{self, Chain, PASSWORD, USER};
use super::server::Server;
use super::tool::{self, PYTHON, Tool};

/// A node with the indexes that ElectrumX needs, and ElectrumX in step with it.
pub fn start(python: &Path) -> Result<(Chain, Server)> {
    let chain = Chain::start(chain::node().flags(["-txindex", "-txospenderindex"]))?;
    let port = Port::reserve()?;
    let mut command = tool::command(python.with_file_name("electrumx_server"));
    let node = chain.node.rpc_addr();
    command.env("DAEMON_URL", format!("http://{USER}:{PASSWORD}@{node}"));
    command.env("SERVICES", format!("tcp://{}", port.addr()));
    command.envs([
        ("COIN", "Bitcoin"),
        ("NET", "regtest"),
        ("DB_ENGINE", "leveldb"),
        ("DB_DIRECTORY", "."),
        ("ALLOW_ROOT", "1"),
        ("PEER_DISCOVERY", "off"),
        ("PEER_ANNOUNCE", ""),
        ("BLACKLIST_URL", ""),
        // It would otherwise slow down a client that polls.
        ("COST_SOFT_LIMIT", "0"),
        ("COST_HARD_LIMIT", "0"),
        ("DAEMON_POLL_INTERVAL_BLOCKS", "200"),
        ("DAEMON_POLL_INTERVAL_MEMPOOL", "200"),
    ]);
    let tool = Tool::start("ElectrumX", command, TempDir::new()?)?;
    let server = Server::synced(tool, port, &chain)?;
    Ok((chain, server))
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_syncs_and_serves_through_a_reorg() -> Result<()> {
    let Some([python]) = tool::installed([PYTHON], "test-stock") else {
        return Ok(());
    };
    let (mut chain, server) = start(&python)?;
    let reward = chain.rpc().block(chain.rpc().block_hash(1)?)?;
    server.follows_a_payment(&mut chain, |payment, height| {
        // This is the call that rests on `gettxspendingprevout`.
        let coin = payment.input[0].previous_output;
        let script = reward.txdata[0].output[0].script_pubkey.to_hex_string();
        let params = json!([coin.txid, coin.vout, script]);
        let spent = json!({"spender_txhash": payment.compute_txid(), "spender_height": height});
        let status = || server.call_in("1.7", "blockchain.outpoint.get_status", &params);
        server.tool.expect(&spent, status).map(drop)
    })
}
