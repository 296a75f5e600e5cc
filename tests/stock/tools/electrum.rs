//! The Electrum wallet, through ElectrumX.
//!
//! It keeps to that one server, with gossip, exchange rates and update checks off. On regtest it
//! knows no seeds or trampoline nodes, and it calls a swap server only when asked to swap.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bitcoin::{OutPoint, Txid};
use secureprune_regtest::{Auth, Port, Rpc, Value, json};
use tempfile::TempDir;

use super::chain::{self, Chain, PASSWORD, USER};
use super::electrumx;
use super::server::Server;
use super::tool::{self, PYTHON, Tool};

const PROGRAMS: [&str; 2] = [PYTHON, "ELECTRUM_EXE"];

/// A daemon with a new wallet.
struct Electrum {
    tool: Tool,
    rpc: Rpc,
    /// For calls, then for Lightning peers.
    _ports: [Port; 2],
}

impl Electrum {
    fn start(name: &'static str, program: &Path, server: &Server) -> Result<Self> {
        let home = TempDir::new()?;
        let ports = [Port::reserve()?, Port::reserve()?];
        let config = json!({
            "rpchost": "127.0.0.1",
            "rpcport": ports[0].number(),
            "rpcuser": USER,
            "rpcpassword": PASSWORD,
            "lightning_listen": ports[1].addr(),
            "auto_connect": false,
            "use_gossip": false,
            "use_exchange_rate": false,
            "check_updates": false,
        });
        let folder = home.path().join("regtest");
        fs::create_dir(&folder)?;
        fs::write(folder.join("config"), config.to_string())?;

        let mut command = tool::command(program);
        command.args(["daemon", "--regtest", "--oneserver", "-v"]);
        command.arg(format!("--server={}:t", server.addr()));
        command.arg("--dir").arg(home.path());
        let login = Auth::Password(USER.into(), PASSWORD.into());
        let electrum = Self {
            tool: Tool::start(name, command, home)?,
            rpc: Rpc::new(format!("http://{}", ports[0].addr()), login),
            _ports: ports,
        };
        electrum.expect("getinfo", json!([]), json!({"connected": true}))?;
        electrum.call("create", json!([]))?;
        electrum.call("load_wallet", json!([]))?;
        Ok(electrum)
    }

    fn call(&self, method: &str, params: Value) -> Result<Value> {
        Ok(self.rpc.call(method, params)?)
    }

    fn expect(&self, method: &str, params: Value, wanted: Value) -> Result<Value> {
        (self.tool).expect(&wanted, || self.call(method, params.clone()))
    }

    /// Electrum counts confirmations only once the Merkle proof has passed.
    fn expect_confirmations(&self, txid: Txid, count: u32) -> Result<()> {
        let status = json!({"confirmations": count});
        self.expect("get_tx_status", json!([txid]), status)
            .map(drop)
    }

    fn expect_channel(&self, fields: Value) -> Result<()> {
        self.expect("list_channels", json!([]), json!([fields]))
            .map(drop)
    }

    /// Pays the wallet, and waits until it has verified that.
    fn fund(&self, chain: &mut Chain) -> Result<Txid> {
        let address = chain::address(&self.call("getunusedaddress", json!([]))?)?;
        let txid = chain.pay(&address)?;
        self.expect_confirmations(txid, 0)?;
        chain.confirm(txid)?;
        self.expect_confirmations(txid, 1)?;
        Ok(txid)
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_verifies_a_payment_and_again_after_a_reorg() -> Result<()> {
    let Some([python, electrum]) = tool::installed(PROGRAMS, "test-stock") else {
        return Ok(());
    };
    let (mut chain, server) = electrumx::start(&python)?;
    let wallet = Electrum::start("Electrum", &electrum, &server)?;
    let txid = wallet.fund(&mut chain)?;

    let height = chain.reorganise()?;
    wallet.expect("getinfo", json!([]), json!({"blockchain_height": height}))?;
    wallet.expect_confirmations(txid, 0)?;
    chain.confirm(txid)?;
    wallet.expect_confirmations(txid, 1)
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_opens_a_channel_pays_over_it_and_closes_it() -> Result<()> {
    let Some([python, electrum]) = tool::installed(PROGRAMS, "test-stock") else {
        return Ok(());
    };
    let (mut chain, server) = electrumx::start(&python)?;
    let alice = Electrum::start("Alice's Electrum", &electrum, &server)?;
    let bob = Electrum::start("Bob's Electrum", &electrum, &server)?;
    alice.fund(&mut chain)?;
    bob.expect("is_synchronized", json!([]), json!(true))?;

    // First, so that it has no routing hint. Electrum 4.5 would follow that back through Alice.
    let request = bob.call("add_request", json!(["0.01"]))?;
    let peer = bob.call("nodeid", json!([]))?;
    let channel = alice.call("open_channel", json!([peer, "0.1"]))?;
    let funding: OutPoint = channel.as_str().context("no channel")?.parse()?;
    chain.confirm(funding.txid)?;
    chain.mine(2)?;
    for wallet in [&alice, &bob] {
        wallet.expect_channel(json!({"state": "OPEN"}))?;
    }

    let paid = alice.call("lnpay", json!([request["lightning_invoice"]]))?;
    assert_eq!(paid["success"], true, "{paid}");
    alice.expect_channel(json!({"local_balance": 9_000_000, "local_unsettled_sent": 0}))?;
    bob.expect_channel(json!({"local_balance": 1_000_000, "remote_unsettled_sent": 0}))?;

    let closing = serde_json::from_value(alice.call("close_channel", json!([channel]))?)?;
    chain.confirm(closing)?;
    for wallet in [&alice, &bob] {
        wallet.expect_confirmations(closing, 1)?;
    }
    bob.expect("getbalance", json!([]), json!({"confirmed": "0.01"}))?;
    Ok(())
}
