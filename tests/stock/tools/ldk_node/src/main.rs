//! An `ldk-node` that answers each line of its input with a line of JSON.
//!
//! ```text
//! usage: ldk-node-shell RPC_ADDRESS USER PASSWORD LISTEN_ADDRESS
//!
//! id                               the node's public key
//! address                          a new address
//! status                           syncs, and gives the height, the channels and the balances
//! open ID ADDRESS CAPACITY PUSHED  opens a channel, and gives its funding output
//! force-close                      closes every channel without the peer
//! ```

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;

use ldk_node::bitcoin::Network;
use ldk_node::logger::{LogLevel, LogRecord, LogWriter};
use ldk_node::{Builder, Event, Node};
use serde_json::{Value, json};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

struct StandardError;

impl LogWriter for StandardError {
    fn log(&self, record: LogRecord) {
        if record.level >= LogLevel::Info {
            eprintln!("{} {}", record.level, record.args);
        }
    }
}

fn start(arguments: Vec<String>) -> Result<Node> {
    let [rpc, user, password, listen] =
        <[String; 4]>::try_from(arguments).map_err(|_| "expected four arguments")?;
    let rpc: SocketAddr = rpc.parse()?;
    let node = Builder::new()
        .set_network(Network::Regtest)
        .set_storage_dir_path("data".into())
        .set_custom_logger(Arc::new(StandardError))
        // In place of the default, which is a public server.
        .set_chain_source_bitcoind_rpc(rpc.ip().to_string(), rpc.port(), user, password)
        .set_listening_addresses(vec![listen.parse::<SocketAddr>()?.into()])?
        .build()?;
    node.start()?;
    Ok(node)
}

fn status(node: &Node) -> Result<Value> {
    node.sync_wallets()?;
    let balances = node.list_balances();
    Ok(json!({
        "height": node.status().current_best_block.height,
        "usable_channels": node.list_channels().iter().filter(|c| c.is_usable).count(),
        "onchain": balances.total_onchain_balance_sats,
        "lightning": balances.total_lightning_balance_sats,
    }))
}

fn funding_output(node: &Node) -> Result<Value> {
    loop {
        let event = node.wait_next_event();
        node.event_handled()?;
        match event {
            Event::ChannelPending { funding_txo, .. } => return Ok(json!(funding_txo.to_string())),
            Event::ChannelClosed { reason, .. } => return Err(format!("{reason:?}").into()),
            _ => {}
        }
    }
}

fn answer(node: &Node, request: &[&str]) -> Result<Value> {
    match request {
        ["id"] => Ok(json!(node.node_id().to_string())),
        ["address"] => Ok(json!(node.onchain_payment().new_address()?.to_string())),
        ["status"] => status(node),
        ["open", id, address, capacity, pushed] => {
            let address = address.parse::<SocketAddr>()?.into();
            let pushed = Some(pushed.parse::<u64>()? * 1000);
            node.open_channel(id.parse()?, address, capacity.parse()?, pushed, None)?;
            funding_output(node)
        }
        ["force-close"] => {
            for channel in node.list_channels() {
                let peer = channel.counterparty_node_id;
                node.force_close_channel(&channel.user_channel_id, peer, None)?;
            }
            Ok(Value::Null)
        }
        _ => Err(format!("unknown request: {request:?}").into()),
    }
}

fn main() -> Result<()> {
    let node = start(std::env::args().skip(1).collect())?;
    for line in std::io::stdin().lines() {
        let line = line?;
        let request: Vec<_> = line.split_whitespace().collect();
        println!("{}", answer(&node, &request)?);
    }
    Ok(node.stop()?)
}
