//! bitcoin-cli's `-generate` and `-getinfo`, on which Compose files' scripts and health checks rely.

use anyhow::{Context, ensure};
use secureprune_regtest::{Error, Rpc};
use serde_json::{Value, json};

/// The number of blocks, and perhaps of tries.
pub fn read_generate(words: &[String]) -> anyhow::Result<Vec<u64>> {
    ensure!(
        words.len() <= 2,
        "-generate takes at most a number of blocks and one of tries"
    );
    let numbers = words
        .iter()
        .map(|word| word.parse().ok().filter(|number| *number > 0));
    let numbers: Option<Vec<_>> = numbers.collect();
    numbers.context("the arguments of -generate must be whole numbers above 0")
}

/// Mines to a new address of the wallet.
pub fn generate(node: &Rpc, numbers: &[u64]) -> Result<Value, Error> {
    let address = node.call("getnewaddress", json!([]))?;
    let mut params = vec![json!(numbers.first().unwrap_or(&1)), address.clone()];
    params.extend(numbers.get(1).map(|tries| json!(tries)));
    let blocks = node.call("generatetoaddress", params.into())?;
    Ok(json!({"address": address, "blocks": blocks}))
}

/// A summary, as text. It covers a wallet if there is just one, or one is named.
pub fn get_info(node: &Rpc) -> Result<Value, Error> {
    let call = |method| node.call(method, json!([]));
    let (chain, net) = (call("getblockchaininfo")?, call("getnetworkinfo")?);
    let progress = chain["verificationprogress"].as_f64().unwrap_or(0.0);
    let mut lines = vec![
        format!("Chain: {}", bare(&chain["chain"])),
        format!("Blocks: {}", chain["blocks"]),
        format!("Headers: {}", chain["headers"]),
        format!("Verification progress: {:.4}%", 100.0 * progress),
        format!("Difficulty: {}\n", chain["difficulty"]),
        format!(
            "Network: in {}, out {}, total {}",
            net["connections_in"], net["connections_out"], net["connections"]
        ),
        format!("Version: {}", net["version"]),
        format!("Time offset (s): {}", net["timeoffset"]),
        format!("Min tx relay fee rate (BTC/kvB): {}\n", net["relayfee"]),
    ];
    if let (Ok(wallet), Ok(balances)) = (call("getwalletinfo"), call("getbalances")) {
        lines.extend([
            format!("Wallet: {}", bare(&wallet["walletname"])),
            format!("Keypool size: {}", wallet["keypoolsize"]),
            format!("Balance: {}\n", balances["mine"]["trusted"]),
        ]);
    }
    let warnings = match &net["warnings"] {
        Value::Array(all) => Vec::from_iter(all.iter().map(bare)).join("\n"),
        one => bare(one),
    };
    let none = Some("(none)").filter(|_| warnings.is_empty());
    lines.push(format!("Warnings: {}", none.unwrap_or(&warnings)));
    Ok(lines.join("\n").into())
}

fn bare(text: &Value) -> String {
    text.as_str().unwrap_or_default().into()
}
