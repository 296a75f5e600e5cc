//! A client of the Electrum protocol, and what any server of it must answer.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Result, ensure};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::hex::DisplayHex;
use bitcoin::{Address, TxMerkleNode, Txid};
use secureprune_regtest::{PATIENCE, Port, Value, json};

use super::chain::{Chain, PAYMENT};
use super::tool::Tool;
use crate::common;

/// The version of the protocol that every server speaks.
const PROTOCOL: &str = "1.4";

/// A running Electrum server.
pub struct Server {
    pub tool: Tool,
    port: Port,
}

impl Server {
    /// Waits until `tool` serves the chain's tip on `port`.
    pub fn synced(tool: Tool, port: Port, chain: &Chain) -> Result<Self> {
        let server = Self { tool, port };
        server.expect_tip(chain)?;
        Ok(server)
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// Makes one call, on a connection of its own.
    pub fn call_in(&self, protocol: &str, method: &str, params: &Value) -> Result<Value> {
        let stream = TcpStream::connect(self.addr())?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut lines = BufReader::new(&stream);
        let mut exchange = |method: &str, params: &Value| {
            let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
            (&stream).write_all(format!("{request}\n").as_bytes())?;
            let mut line = String::new();
            lines.read_line(&mut line)?;
            let mut reply: Value = serde_json::from_str(&line)?;
            ensure!(reply["error"].is_null(), "{method}: {reply}");
            Ok(reply["result"].take())
        };
        exchange("server.version", &json!(["test", protocol]))?;
        exchange(method, params)
    }

    fn call(&self, method: &str, params: &Value) -> Result<Value> {
        self.call_in(PROTOCOL, &format!("blockchain.{method}"), params)
    }

    fn expect(&self, method: &str, params: &Value, wanted: &Value) -> Result<Value> {
        self.tool.expect(wanted, || self.call(method, params))
    }

    fn expect_tip(&self, chain: &Chain) -> Result<()> {
        let rpc = chain.rpc();
        let header = rpc.call("getblockheader", json!([rpc.tip()?, false]))?;
        let tip = json!({"height": rpc.height()?, "hex": header});
        self.expect("headers.subscribe", &json!([]), &tip).map(drop)
    }

    /// Waits until `txid` is the only payment to `address`. A `height` of 0 means the mempool.
    fn expect_payment(&self, address: &Address, txid: Txid, height: u32) -> Result<()> {
        let mut hash = sha256::Hash::hash(address.script_pubkey().as_bytes()).to_byte_array();
        hash.reverse();
        let key = json!([hash.to_lower_hex_string()]);
        let history = json!([{"tx_hash": txid, "height": height}]);
        self.expect("scripthash.get_history", &key, &history)?;
        let confirmed = if height > 0 { PAYMENT } else { 0 };
        let balance = json!({"confirmed": confirmed, "unconfirmed": PAYMENT - confirmed});
        self.expect("scripthash.get_balance", &key, &balance)
            .map(drop)
    }

    /// The server's branch must lead from `txid` to the root in the header at `height`.
    fn check_proof(&self, chain: &Chain, txid: Txid, height: u32) -> Result<()> {
        let wanted = json!({"block_height": height});
        let mut proof = self.expect("transaction.get_merkle", &json!([txid, height]), &wanted)?;
        let position: u32 = serde_json::from_value(proof["pos"].take())?;
        let branch: Vec<TxMerkleNode> = serde_json::from_value(proof["merkle"].take())?;
        let mut node = TxMerkleNode::from_raw_hash(txid.to_raw_hash());
        for (level, sibling) in branch.into_iter().enumerate() {
            let mut pair = [node, sibling].map(TxMerkleNode::to_byte_array);
            pair.rotate_left((position >> level & 1) as usize);
            node = TxMerkleNode::hash(pair.as_flattened());
        }
        let block = chain.rpc().block(chain.rpc().block_hash(height)?)?;
        assert_eq!(node, block.header.merkle_root);
        Ok(())
    }

    /// Follows a payment into the mempool, into a block, out of it by a reorg, and into another.
    ///
    /// `also` gets the payment and its height at each of those steps.
    pub fn follows_a_payment(
        &self,
        chain: &mut Chain,
        mut also: impl FnMut(&bitcoin::Transaction, u32) -> Result<()>,
    ) -> Result<()> {
        let address = common::address(7);
        let payment = chain.payment(&address)?;
        let (txid, hex) = (payment.compute_txid(), serialize_hex(&payment));
        assert_eq!(
            self.call("transaction.broadcast", &json!([hex]))?,
            json!(txid)
        );
        assert_eq!(self.call("relayfee", &json!([]))?.as_f64(), Some(0.000_001));
        // No block has held a transaction yet, so there is no estimate.
        assert_eq!(self.call("estimatefee", &json!([2]))?.as_f64(), Some(-1.0));

        let mut check = |height| {
            self.expect_tip(chain)?;
            self.expect_payment(&address, txid, height)?;
            self.expect("transaction.get", &json!([txid]), &json!(hex))?;
            if height > 0 {
                self.check_proof(chain, txid, height)?;
            }
            also(&payment, height)
        };
        check(0)?;
        check(chain.confirm(txid)?)?;
        chain.reorganise()?;
        check(0)?;
        check(chain.confirm(txid)?)
    }
}
