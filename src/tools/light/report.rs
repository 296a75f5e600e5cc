//! The light client's findings, for people and for programs.

use std::fmt;

use bitcoin::{Address, Network, OutPoint, Txid};
use secureprune_bitcoin::Coin;
use serde::Serialize;

use super::statement::{Statement, Status};
use crate::consensus::BlockId;
use crate::formats::coin::CoinInfo;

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

/// A [`Report`] as `--json` prints it.
#[derive(Serialize)]
struct ReportInfo<'a> {
    best: BlockId,
    synced: bool,
    coins: Vec<FindingInfo<'a>>,
}

#[derive(Serialize)]
struct FindingInfo<'a> {
    txid: Txid,
    vout: u32,
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    #[serde(flatten)]
    proved: Option<StatementInfo>,
}

#[derive(Serialize)]
struct StatementInfo {
    block: BlockId,
    behind: u32,
    confirmations: u32,
    coin: CoinInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    unspent_at: Option<BlockId>,
}

impl Report {
    /// Whether nothing is unproven.
    pub fn is_complete(&self) -> bool {
        self.findings
            .iter()
            .all(|finding| matches!(finding, Finding::Proved(_)))
    }

    pub fn to_json(&self) -> serde_json::Result<String> {
        let coins = self.findings.iter().map(|finding| self.describe(finding));
        serde_json::to_string_pretty(&ReportInfo {
            best: self.best,
            synced: self.is_fresh,
            coins: coins.collect(),
        })
    }

    fn behind(&self, block: BlockId) -> u32 {
        self.best.height - block.height
    }

    fn describe<'a>(&self, finding: &'a Finding) -> FindingInfo<'a> {
        match finding {
            Finding::Proved(Statement {
                coin,
                status,
                block,
            }) => FindingInfo {
                txid: coin.outpoint.txid,
                vout: coin.outpoint.vout,
                status: name(*status),
                reason: None,
                proved: Some(StatementInfo {
                    block: *block,
                    behind: self.behind(*block),
                    confirmations: self.behind(*block) + 1,
                    coin: CoinInfo::of(coin),
                    unspent_at: match status {
                        Status::Spent { unspent_at } => Some(*unspent_at),
                        Status::Unspent | Status::Absent => None,
                    },
                }),
            },
            Finding::Unproven { outpoint, reason } => FindingInfo {
                txid: outpoint.txid,
                vout: outpoint.vout,
                status: "unproven",
                reason: Some(reason),
                proved: None,
            },
        }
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
