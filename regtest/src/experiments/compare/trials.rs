//! Questions about a pruned network that are answered by trying.

use std::time::Duration;

use bitcoin::Amount;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Contestant::{self, CoreFull, CorePruned, Pruned};
use super::field::Field;
use crate::experiments::newcomer::{climb, finish_joining};
use crate::experiments::report::units::count;
use crate::harness::{Error, Node, Result, Rpc, Workload, wait_until};

/// How long Core's newcomer may go without a block, once it has every header.
const STALL: Duration = Duration::from_secs(5);
const METHOD_NOT_FOUND: i64 = -32_601;
/// The workload's descriptors cover all its addresses by this index.
const LAST_KEY: u32 = 15;

/// One question, put to both programs.
#[derive(Serialize)]
pub(super) struct Trial {
    pub id: &'static str,
    pub question: &'static str,
    pub core: Outcome,
    pub secureprune: Outcome,
}

#[derive(Serialize)]
pub(super) struct Outcome {
    /// `None` if it could not be tried.
    pub succeeded: Option<bool>,
    pub detail: String,
}

impl Outcome {
    fn new(succeeded: bool, detail: impl Into<String>) -> Self {
        Self {
            succeeded: Some(succeeded),
            detail: detail.into(),
        }
    }

    /// A node's refusal is an answer to the question. Any other error is a failure of the run.
    fn of(attempt: Result<Self>) -> Result<Self> {
        match attempt {
            Err(Error::Rpc {
                method,
                code: METHOD_NOT_FOUND,
                ..
            }) => Ok(Self {
                succeeded: None,
                detail: format!("This build has no `{method}`."),
            }),
            Err(Error::Rpc {
                method, message, ..
            }) => Ok(Self::new(false, format!("`{method}` says: {message}"))),
            other => other,
        }
    }
}

/// The first trial in the list is that of joining from a pruned peer.
pub(super) fn run(field: &Field, workload: &Workload) -> Result<Vec<Trial>> {
    let height = field.node(Pruned).rpc().height()?;
    let ours = newcomer(field, Pruned)?;
    finish_joining(&ours, height)?;
    let joined = Trial {
        id: "join_from_pruned",
        question: "Can a newcomer join when every peer is pruned?",
        core: core_joins(field, height)?,
        secureprune: Outcome::new(true, format!("It reached height {}.", count(height))),
    };
    let loaded = Trial {
        id: "loadtxoutset",
        question: "Can `loadtxoutset` take a snapshot of this chain?",
        core: Outcome::of(load_snapshot(field, CorePruned, height))?,
        secureprune: Outcome::of(load_snapshot(field, Pruned, height))?,
    };
    let descriptors = workload.descriptors();
    let worth = scan(field.node(CoreFull).rpc(), &descriptors)?;
    // Ours is the node that has just joined, which has never seen the old blocks.
    let both = |id, question, attempt: &dyn Fn(&Rpc) -> Result<Outcome>| -> Result<Trial> {
        let core = Outcome::of(attempt(field.node(CorePruned).rpc()))?;
        Ok(Trial {
            id,
            question,
            core,
            secureprune: Outcome::of(attempt(ours.rpc()))?,
        })
    };
    let found =
        |amount: Amount| Outcome::new(amount == worth, format!("It found {amount} of {worth}."));
    Ok(vec![
        joined,
        loaded,
        both(
            "restore_wallet",
            "Can a wallet be restored on a pruned node?",
            &|rpc| restore_wallet(rpc, &descriptors).map(found),
        )?,
        both(
            "scan_coins",
            "Can `scantxoutset` find that wallet's coins there?",
            &|rpc| scan(rpc, &descriptors).map(found),
        )?,
        both(
            "read_history",
            "Can it read the old blocks, which a rescan or a wallet's history needs?",
            &|rpc| {
                rpc.block(rpc.block_hash(1)?)
                    .map(|_| Outcome::new(true, "It still holds block 1."))
            },
        )?,
    ])
}

/// An empty node, linked to the pruned node of its own program and to no other.
fn newcomer(field: &Field, kind: Contestant) -> Result<Node> {
    let node = field.programs.builder(kind).start()?;
    node.connect(field.node(kind))?;
    Ok(node)
}

fn core_joins(field: &Field, height: u32) -> Result<Outcome> {
    let node = newcomer(field, CorePruned)?;
    wait_until("Core's newcomer to get the headers", || {
        Ok(node
            .rpc()
            .call_field::<u32>("getblockchaininfo", json!([]), "headers")?
            == height)
    })?;
    let reached = climb(&node, height, STALL)?;
    Ok(if reached == height {
        Outcome::new(true, format!("It reached height {}.", count(height)))
    } else {
        let stall = STALL.as_secs();
        Outcome::new(
            false,
            format!("It got every header, then stayed at height {reached} for {stall} s."),
        )
    })
}

/// Dumps the pruned node's coins, and loads them into a node that has only been given the headers.
fn load_snapshot(field: &Field, kind: Contestant, height: u32) -> Result<Outcome> {
    let source = field.node(kind).rpc();
    let node = field.programs.builder(kind).start()?;
    for at in 1..=height {
        let header = source.call("getblockheader", json!([source.block_hash(at)?, false]))?;
        node.rpc().call("submitheader", json!([header]))?;
    }
    let file = node
        .datadir()
        .join("coins.dat")
        .to_string_lossy()
        .into_owned();
    source.call("dumptxoutset", json!([file, "latest"]))?;
    let loaded: u64 = node
        .rpc()
        .call_field("loadtxoutset", json!([file]), "coins_loaded")?;
    let caveat = if kind.is_core() {
        ""
    } else {
        ", provisional until k blocks follow"
    };
    Ok(Outcome::new(
        true,
        format!("It loaded {} coins{caveat}.", count(loaded)),
    ))
}

/// An amount in an RPC answer.
#[derive(Deserialize)]
struct Btc(#[serde(with = "bitcoin::amount::serde::as_btc")] Amount);

#[derive(Deserialize)]
struct Balances {
    trusted: Btc,
    immature: Btc,
}

fn scan(rpc: &Rpc, descriptors: &[String]) -> Result<Amount> {
    let wanted: Vec<_> = descriptors
        .iter()
        .map(|desc| json!({"desc": desc, "range": LAST_KEY}))
        .collect();
    Ok(rpc
        .call_field::<Btc>("scantxoutset", json!(["start", wanted]), "total_amount")?
        .0)
}

/// Imports the descriptors into a new wallet, with a rescan from the start, and returns its balance.
fn restore_wallet(rpc: &Rpc, descriptors: &[String]) -> Result<Amount> {
    const NAME: &str = "restored";
    rpc.call("createwallet", json!({"wallet_name": NAME, "blank": true}))?;
    let wallet = rpc.wallet(NAME);
    let mut requests = Vec::new();
    for descriptor in descriptors {
        let checksum: String =
            rpc.call_field("getdescriptorinfo", json!([descriptor]), "checksum")?;
        requests.push(
            json!({"desc": format!("{descriptor}#{checksum}"), "range": LAST_KEY, "timestamp": 0}),
        );
    }
    // A rescan that meets pruned blocks is reported in the answer. The balance shows what it missed.
    wallet.call("importdescriptors", json!([requests]))?;
    let Balances { trusted, immature } = wallet.call_field("getbalances", json!([]), "mine")?;
    Ok(trusted.0 + immature.0)
}
