//! The light client's findings, for people and for programs.

use std::fmt;

use bitcoin::{Address, Network, OutPoint};
use secureprune_bitcoin::Coin;
use serde_json::{Value, json};

use super::statement::{Statement, Status};
use crate::consensus::BlockId;
use crate::formats::json::coin_json;

/// What was learnt of one output.
pub enum Finding {
    Proved(Statement),
    Unproven { outpoint: OutPoint, reason: String },
}

/// Findings, and the chain that they were judged by. Each statement's block is on that chain.
pub struct Report {
    pub findings: Vec<Finding>,
    pub best: BlockId,
    /// Whether a peer confirmed the headers in this run. If not, the chain may have moved on.
    pub is_fresh: bool,
}

impl Report {
    /// Whether nothing is unproven.
    pub fn is_complete(&self) -> bool {
        self.findings
            .iter()
            .all(|finding| matches!(finding, Finding::Proved(_)))
    }

    pub fn to_json(&self) -> Value {
        let coins = self.findings.iter().map(|finding| match finding {
            Finding::Proved(statement) => self.statement_json(statement),
            Finding::Unproven { outpoint, reason } => {
                json!({"txid": outpoint.txid, "vout": outpoint.vout, "status": "unproven", "reason": reason})
            }
        });
        json!({"best": block_json(self.best), "synced": self.is_fresh, "coins": coins.collect::<Value>()})
    }

    fn behind(&self, block: BlockId) -> u32 {
        self.best.height - block.height
    }

    fn statement_json(
        &self,
        Statement {
            coin,
            status,
            block,
        }: &Statement,
    ) -> Value {
        let mut object = json!({
            "txid": coin.outpoint.txid,
            "vout": coin.outpoint.vout,
            "status": name(*status),
            "block": block_json(*block),
            "behind": self.behind(*block),
            "confirmations": self.behind(*block) + 1,
            "coin": coin_json(coin),
        });
        if let Status::Spent { unspent_at } = status {
            object["unspent_at"] = block_json(*unspent_at);
        }
        object
    }

    fn write_statement(&self, f: &mut fmt::Formatter<'_>, statement: &Statement) -> fmt::Result {
        let Statement {
            coin,
            status,
            block,
        } = statement;
        let (height, hash, behind) = (block.height, block.hash, self.behind(*block));
        writeln!(
            f,
            "{}: {} as of block {height} ({hash})",
            coin.outpoint,
            name(*status)
        )?;
        let plural = if behind == 1 { "" } else { "s" };
        writeln!(
            f,
            "  That is {behind} block{plural} behind the best header."
        )?;
        writeln!(
            f,
            "  The coin: {:.8} to {}, made at height {}.",
            coin.output.value,
            payee(coin),
            coin.height
        )?;
        match status {
            Status::Unspent if behind == 0 && self.is_fresh => Ok(()),
            Status::Unspent => {
                writeln!(f, "  NOT CURRENT: the proof says nothing of later blocks.")
            }
            Status::Spent { unspent_at } => {
                writeln!(
                    f,
                    "  It was still there at block {} of the same chain.",
                    unspent_at.height
                )
            }
            Status::Absent => writeln!(
                f,
                "  Nothing shows that this exact coin existed before that block."
            ),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for finding in &self.findings {
            match finding {
                Finding::Proved(statement) => self.write_statement(f, statement)?,
                Finding::Unproven { outpoint, reason } => {
                    writeln!(f, "{outpoint}: unproven: {reason}")?
                }
            }
        }
        writeln!(
            f,
            "Best header: block {} ({})",
            self.best.height, self.best.hash
        )?;
        if !self.is_fresh {
            writeln!(
                f,
                "No peer was reached: these are stored headers, and the chain may have moved on."
            )?;
        }
        Ok(())
    }
}

fn name(status: Status) -> &'static str {
    match status {
        Status::Unspent => "unspent",
        Status::Spent { .. } => "spent",
        Status::Absent => "absent",
    }
}

fn payee(coin: &Coin) -> String {
    let script = &coin.output.script_pubkey;
    Address::from_script(script, Network::Regtest).map_or_else(
        |_| format!("script \"{script:x}\""),
        |address| address.to_string(),
    )
}

fn block_json(block: BlockId) -> Value {
    json!({"hash": block.hash, "height": block.height})
}
