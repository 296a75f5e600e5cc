//! The node that a tool runs against, and the coins to pay it with.

use anyhow::{Context, Result};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, Amount, Network, Transaction, Txid};
use secureprune_regtest::{Node, NodeBuilder, Rpc, Value, Workload, json, wait_until};

use crate::common;

pub const USER: &str = "tool";
pub const PASSWORD: &str = "password";
/// What [`Chain::payment`] pays, in satoshis.
pub const PAYMENT: u64 = 100_000_000;

/// A node in the coinbase form, yet to be started.
pub fn node() -> NodeBuilder {
    common::node().flag("-commitment=coinbase")
}

/// An address in a tool's answer.
pub fn address(answer: &Value) -> Result<Address> {
    let text = answer.as_str().context("the tool gave no address")?;
    let address: Address<_> = text.parse()?;
    Ok(address.require_network(Network::Regtest)?)
}

/// A node, and a purse with mature rewards.
pub struct Chain {
    pub node: Node,
    pub purse: Workload,
}

impl Chain {
    /// Starts the node, and mines to height 101.
    pub fn start(node: NodeBuilder) -> Result<Self> {
        let login = [
            format!("-rpcuser={USER}"),
            format!("-rpcpassword={PASSWORD}"),
        ];
        let node = node.flags(login).start()?;
        let purse = common::funded(&node, 1);
        Ok(Self { node, purse })
    }

    pub fn rpc(&self) -> &Rpc {
        self.node.rpc()
    }

    /// A transaction whose first output pays `address`.
    pub fn payment(&mut self, address: &Address) -> Result<Transaction> {
        let amount = Amount::from_sat(PAYMENT);
        Ok(self.purse.pay(address.script_pubkey(), amount)?)
    }

    /// Puts a payment in the mempool.
    pub fn pay(&mut self, address: &Address) -> Result<Txid> {
        let payment = self.payment(address)?;
        Ok(self.rpc().send(&payment)?)
    }

    /// Mines from the mempool, and returns the new height.
    pub fn mine(&self, blocks: u32) -> Result<u32> {
        self.rpc().mine_to(blocks, &common::address(0))?;
        Ok(self.rpc().height()?)
    }

    /// Waits for a transaction of the tool's to reach the mempool, and mines it.
    pub fn confirm(&self, txid: Txid) -> Result<u32> {
        wait_until(&format!("{txid} in the mempool"), || {
            Ok(self.rpc().mempool()?.contains(&txid))
        })?;
        let height = self.mine(1)?;
        assert!(!self.rpc().mempool()?.contains(&txid));
        Ok(height)
    }

    /// Replaces the tip with two empty blocks that Bitcoin Core mines, and returns the new height.
    pub fn reorganise(&self) -> Result<u32> {
        let core = common::core().start()?;
        let copy = |from: &Rpc, to: &Rpc, height| -> Result<Value> {
            let block = from.block(from.block_hash(height)?)?;
            Ok(to.call("submitblock", json!([serialize_hex(&block)]))?)
        };
        let tip = self.rpc().height()?;
        for height in 1..tip {
            assert_eq!(copy(self.rpc(), core.rpc(), height)?, Value::Null);
        }
        core.rpc().mine_to(2, &common::address(1))?;
        for height in [tip, tip + 1] {
            copy(core.rpc(), self.rpc(), height)?;
        }
        self.node.wait_for_tip_of(&core)?;
        Ok(tip + 1)
    }
}
