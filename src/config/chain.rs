//! The settings of the chain and its storage.

use std::path::PathBuf;

use secureprune_bitcoin::history::{Code, ShareId};

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

/// The flags of the chain and its storage.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("mocktime=<seconds>", "Start with the clock held at this time"),
    ("commitment=<form>", "header (default), or coinbase: Bitcoin's own blocks, where a joiner trusts that most hash power enforces the commitment"),
    ("commitinterval=<n>", "With -commitment=coinbase, commit in every nth block mined and at snapshot heights; 0: never (default: 1)"),
    ("prune=<n>", "0: keep every block; 1: prune on request; a size: prune by snapshot (default)"),
    ("snapshotinterval=<n>", "Blocks between snapshots (default: 1000)"),
    ("snapshotconfirmations=<n>", "Blocks that confirm a snapshot (default: 500)"),
    ("fastprune", "Prune sooner: those two default to 100 and 288"),
    ("historyshare=<K>", "Keep a coded share of the pruned blocks, so that any K such nodes can rebuild them; 2 to 1024 (default: off)"),
    ("historyshareindex=<n>", "Which of the shares to keep (default: one at random)"),
    ("rejoin", "Join again by snapshot when blocks cannot reach the best chain (default: on)"),
    ("assumevalid=0", "When joining, check the scripts and primes of buried blocks too"),
    ("blocksdir=<dir>", "Keep the block files in <dir>/regtest/blocks (default: the data directory)"),
    ("reindex", "Build the coins and indexes again from the snapshots and blocks held"),
    ("reindex-chainstate", "The same, but blocks that are marked invalid stay so"),
    ("checkblocks=<n>", "How many blocks a start reads; 0 for all (default: the last 16 MB)"),
    ("checklevel=<n>", "What a start checks: 0, blocks; 2, undo data (default); 4, the accumulator"),
    ("stopafterblockimport", "Stop once the chain is loaded, and reindexed if that was asked"),
    ("maxtipage=<seconds>", "With an older tip, initialblockdownload is true (default: 86400)"),
    ("testactivationheight=<name@height>", "Put off a soft fork: bip34, dersig, cltv, csv or segwit; may repeat"),
];

/// When blocks below the confirmed snapshot are deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prune {
    /// Never.
    Archive,
    /// On `pruneblockchain`.
    Manual,
    /// As soon as the snapshot is confirmed.
    Automatic,
}

/// The share of the old blocks that a node is to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShareChoice {
    /// The one that it has kept so far, or else one at random.
    AnyOf(Code),
    Exactly(ShareId),
}

impl ShareChoice {
    pub(super) fn read(
        settings: &Settings,
        prune: Prune,
        notes: &mut Vec<String>,
    ) -> Result<Option<Self>, ConfigError> {
        let code = settings.read(
            "historyshare",
            "2 to 1024, or 0 for none",
            |text| match text.parse().ok()? {
                0 => Some(None),
                needed => Code::new(needed).map(Some),
            },
        )?;
        let Some(code) = code.flatten() else {
            let index = settings.get("historyshareindex");
            notes.extend(index.map(|_| "-historyshareindex needs -historyshare".into()));
            return Ok(None);
        };
        let expected = format!("0 to {}", code.shares() - 1);
        let share = settings.read("historyshareindex", &expected, |text| {
            code.share(text.parse().ok()?)
        })?;
        if prune == Prune::Archive {
            notes.push("-historyshare: this node keeps every block, so it makes no shares".into());
            return Ok(None);
        }
        Ok(Some(share.map_or(Self::AnyOf(code), Self::Exactly)))
    }
}

/// What a start builds again, even if it finds no damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reindex {
    No,
    /// All but the marks on invalid blocks.
    Coins,
    Everything,
}

/// How far down from the tip a check reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckDepth {
    All,
    Blocks(u64),
    Bytes(u64),
}

/// What a start or `verifychain` checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChainCheck {
    pub depth: CheckDepth,
    pub undo: bool,
    /// The coins, against the tip's accumulator.
    pub coins: bool,
}

impl CheckDepth {
    /// Core takes a number that is not positive for all.
    pub fn of(blocks: i64) -> Self {
        match u64::try_from(blocks) {
            Ok(0) | Err(_) => Self::All,
            Ok(blocks) => Self::Blocks(blocks),
        }
    }
}

impl ChainCheck {
    pub const AT_START: Self = Self {
        depth: CheckDepth::Bytes(16_000_000),
        undo: true,
        coins: false,
    };
}

#[derive(Clone, Debug)]
pub struct StorageConfig {
    /// The folder of the block files, if `-blocksdir` is given.
    pub blocks_dir: Option<PathBuf>,
    pub reindex: Reindex,
    pub start_check: ChainCheck,
    pub stop_after_import: bool,
}

impl StorageConfig {
    pub(super) fn read(settings: &Settings) -> Self {
        let is_on = |name| settings.lenient_switch(name) == Some(true);
        let number = |name| settings.lenient(|it| it.number::<i64>(name));
        let level = number("checklevel").unwrap_or(3);
        let blocks_dir = settings.string("blocksdir").filter(|dir| !dir.is_empty());
        let blocks_dir = blocks_dir.map(|dir| std::path::absolute(dir).unwrap_or(dir.into()));
        Self {
            blocks_dir: blocks_dir.map(|dir| dir.join("regtest/blocks")),
            reindex: match (is_on("reindex"), is_on("reindex-chainstate")) {
                (true, _) => Reindex::Everything,
                (false, true) => Reindex::Coins,
                (false, false) => Reindex::No,
            },
            start_check: ChainCheck {
                depth: number("checkblocks").map_or(ChainCheck::AT_START.depth, CheckDepth::of),
                undo: level >= 2,
                coins: level >= 4,
            },
            stop_after_import: is_on("stopafterblockimport"),
        }
    }
}

/// The changes to regtest's rules that are asked for.
#[derive(Clone, Copy, Debug, Default)]
pub struct RulesConfig {
    pub bip34: Option<u32>,
    pub dersig: Option<u32>,
    pub cltv: Option<u32>,
    pub csv: Option<u32>,
    pub segwit: Option<u32>,
}

impl RulesConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let mut rules = Self::default();
        for setting in settings.list("testactivationheight") {
            let invalid = || setting.invalid("bip34, dersig, cltv, csv or segwit, then @height");
            let (name, height) = setting.text().split_once('@').ok_or_else(invalid)?;
            let fork = match name {
                "bip34" => &mut rules.bip34,
                "dersig" => &mut rules.dersig,
                "cltv" => &mut rules.cltv,
                "csv" => &mut rules.csv,
                "segwit" => &mut rules.segwit,
                _ => return Err(invalid()),
            };
            let height = height.parse().ok().filter(|&it| it < i32::MAX as u32);
            *fork = Some(height.ok_or_else(invalid)?);
        }
        Ok(rules)
    }
}

/// As in Core, the hash zero turns it off, however many of its digits are written. Any other hash
/// leaves it on: the blocks to skip follow from k, and not from a hash.
pub(super) fn read_assume_valid(
    settings: &Settings,
    notes: &mut Vec<String>,
) -> Result<bool, ConfigError> {
    let Some(setting) = settings.get("assumevalid") else {
        return Ok(true);
    };
    let digits = setting.text().strip_prefix("0x").unwrap_or(setting.text());
    if digits.len() > 64 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return Err(setting.invalid("0 or a block hash in hex"));
    }
    let is_on = digits.contains(|digit| digit != '0');
    if is_on && digits != "1" {
        notes.push(
            "-assumevalid: the hash is not used; a join skips the scripts of the blocks that \
             -snapshotconfirmations bury"
                .into(),
        );
    }
    Ok(is_on)
}

pub(super) fn read_prune(
    settings: &Settings,
    txindex: bool,
    notes: &mut Vec<String>,
) -> Result<Prune, ConfigError> {
    let size = settings.read("prune", "0, 1 or a size in MiB", |text| {
        text.parse::<u64>().ok()
    })?;
    Ok(match size {
        None if txindex => {
            notes.push("-txindex without -prune: this node keeps every block".into());
            Prune::Archive
        }
        None => Prune::Automatic,
        Some(0) => Prune::Archive,
        Some(1) => Prune::Manual,
        Some(size) => {
            notes.push(format!(
                "-prune={size}: the size is not used; blocks below the confirmed snapshot are pruned"
            ));
            Prune::Automatic
        }
    })
}
