//! The wallet, through the RPC of real nodes.

#[path = "../common/mod.rs"]
pub mod common;

mod backups;
mod damage;
mod fees;
mod fields;
mod files;
mod flags;
mod following;
mod keys;
mod paying;
mod pruned;
mod raw;
mod reorgs;
mod resending;
mod signing;

use secureprune_regtest::bitcoin::{Amount, Denomination, SignedAmount};
use secureprune_regtest::{Node, NodeBuilder, Result, Rpc, Value, json};

const COIN: i64 = 100_000_000;
/// The master key of BIP32's first test vector, for test networks.
const MASTER: &str = "tprv8ZgxMBicQKsPeDgjzdC36fs6bMjGApWDNLR9erAXMs5skhMv36j9MV5ecvfavji5khqjWaWSFhN3YcCUUdiKH6isR4Pwy3U5y5egddBr16m";

/// A node whose wallets watch few scripts, and so load quickly.
fn quick() -> NodeBuilder {
    common::node().flag("-keypool=20")
}

/// An address that no wallet has.
fn stranger() -> String {
    common::address(1).to_string()
}

/// One member of each element of a list.
#[track_caller]
fn column(list: &Value, name: &str) -> Vec<Value> {
    items(list).iter().map(|item| item[name].clone()).collect()
}

/// An amount in an answer, in satoshis.
#[track_caller]
fn sats(amount: &Value) -> i64 {
    let amount = format!("{:.8}", amount.as_f64().expect("an amount"));
    SignedAmount::from_str_in(&amount, Denomination::Bitcoin)
        .expect("an amount")
        .to_sat()
}

/// An amount for a request.
fn btc(sats: i64) -> String {
    Amount::from_sat(sats.cast_unsigned()).to_string_in(Denomination::Bitcoin)
}

#[track_caller]
fn items(list: &Value) -> &[Value] {
    list.as_array().expect("a list")
}

/// Checks that a call fails with Core's `code`, and a message that has `words` in it.
#[track_caller]
fn refused(outcome: Result<Value>, code: i32, words: &str) {
    let error = outcome.expect_err(words);
    assert!(
        error.code() == Some(code.into()) && error.to_string().contains(words),
        "{error}"
    );
}

/// `body` with its checksum.
fn descriptor(body: &str) -> String {
    let checksum = miniscript::descriptor::checksum::desc_checksum(body);
    format!("{body}#{}", checksum.expect("valid characters"))
}

/// Mines blocks whose rewards no wallet gets, and returns the last one's hash.
fn mine(node: &Node, blocks: u32) -> Result<Value> {
    Ok(json!(
        node.rpc().mine_to(blocks, &common::address(0))?.last()
    ))
}

/// One wallet's end of the RPC.
struct Wallet(Rpc);

impl Wallet {
    fn create(node: &Node, name: &str) -> Result<Self> {
        Self::create_with(node, name, json!({}))
    }

    fn create_with(node: &Node, name: &str, mut options: Value) -> Result<Self> {
        options["wallet_name"] = json!(name);
        node.rpc().call("createwallet", options)?;
        Ok(Self(node.rpc().wallet(name)))
    }

    /// A wallet with `coins` mature rewards of 50 BTC, and nothing else.
    fn funded(node: &Node, name: &str, coins: u32) -> Result<Self> {
        let wallet = Self::create(node, name)?;
        wallet.call("generatetoaddress", json!([coins, wallet.address()?]))?;
        mine(node, 100)?;
        Ok(wallet)
    }

    fn call(&self, method: &str, params: Value) -> Result<Value> {
        self.0.call(method, params)
    }

    fn get(&self, method: &str) -> Result<Value> {
        self.call(method, json!([]))
    }

    fn address(&self) -> Result<String> {
        self.0.call_as("getnewaddress", json!([]))
    }

    fn balance(&self) -> Result<i64> {
        Ok(sats(&self.get("getbalance")?))
    }

    /// Trusted, pending and immature.
    fn balances(&self) -> Result<[i64; 3]> {
        let mine = &self.get("getbalances")?["mine"];
        Ok(["trusted", "untrusted_pending", "immature"].map(|part| sats(&mine[part])))
    }

    fn pay(&self, address: &str, sats: i64) -> Result<Value> {
        self.call("sendtoaddress", json!([address, btc(sats)]))
    }

    fn transaction(&self, txid: &Value) -> Result<Value> {
        self.call("gettransaction", json!([txid]))
    }

    fn decoded(&self, txid: &Value) -> Result<Value> {
        Ok(self.call("gettransaction", json!([txid, false, true]))?["decoded"].take())
    }

    /// Pays a stranger at `rate` sat/vB.
    fn pay_at(&self, sats: i64, rate: i64) -> Result<Value> {
        let request = json!({"address": stranger(), "amount": btc(sats), "fee_rate": rate});
        self.call("sendtoaddress", request)
    }

    /// Signs and sends a raw transaction.
    fn send(&self, hex: &Value) -> Result<Value> {
        let signed = self.call("signrawtransactionwithwallet", json!([hex]))?;
        self.call("sendrawtransaction", json!([signed["hex"]]))
    }

    fn history(&self) -> Result<Value> {
        self.call("listtransactions", json!(["*", 1000]))
    }

    fn fee(&self, txid: &Value) -> Result<i64> {
        Ok(-sats(&self.transaction(txid)?["fee"]))
    }

    /// The verdict on one descriptor, with `options` beside it.
    fn import(&self, body: &str, mut options: Value) -> Result<Value> {
        options["desc"] = json!(descriptor(body));
        options["timestamp"] = json!("now");
        Ok(self.call("importdescriptors", json!([[options]]))?[0].take())
    }
}
