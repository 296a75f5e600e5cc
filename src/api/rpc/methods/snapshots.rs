//! Snapshots, and the pruning that they allow.

use std::num::NonZeroU32;
use std::path::PathBuf;

use bitcoin::BlockHash;
use bitcoin::hashes::sha256d;
use secureprune_bitcoin::snapshot::{FileError, ManifestHash};

use super::coins::serialized_hash;
use crate::api::rpc::prelude::*;
use crate::base::disk::{self, StoreError};
use crate::chain::BlockIndex;
use crate::config::Prune;
use crate::engine::{DumpError, InstallError, LoadError, SnapshotStatus};
use crate::net::Progress;

/// `pruneblockchain` reads a larger number as a time.
const MAX_HEIGHT_ARGUMENT: u32 = 1_000_000_000;
/// How far a block's time stamp may be from the true time.
const TIME_STAMP_SLACK: u32 = 2 * 60 * 60;

pub const METHODS: &[Method] = &[
    Method {
        name: "dumptxoutset",
        params: &[
            required("path", Kind::String),
            optional("type", Kind::String),
            optional("options", Kind::Options(&["rollback", "in_memory"])),
        ],
        about: "Writes the snapshot of the last committing block, which in the header form is the \
                tip, with its proof to a new file. type must be \"latest\"; rollback is refused. A \
                relative path starts in the chain's directory.",
        run: &dumptxoutset,
    },
    Method {
        name: "getsnapshotinfo",
        params: &[],
        about: "The snapshots held, newest first, the one being built, the progress of a join, \
                and the blocks whose scripts it skipped.",
        run: &getsnapshotinfo,
    },
    Method {
        name: "loadtxoutset",
        params: &[required("path", Kind::String)],
        about: "Verifies a snapshot file whose block is in the header chain, and goes on from it. \
                The state is provisional until enough blocks on it have been validated.",
        run: &loadtxoutset,
    },
    Method {
        name: "pruneblockchain",
        params: &[required("height", Kind::Number)],
        about: "Deletes the blocks up to a height or a time, but never past the confirmed \
                snapshot. Returns the height of the last block pruned, or -1.",
        run: &pruneblockchain,
    },
];

#[derive(Serialize)]
struct SnapshotInfo {
    interval: NonZeroU32,
    confirmations: NonZeroU32,
    snapshots: Vec<HeldSnapshot>,
    building: Option<Height>,
    join: Option<Progress>,
    skipped: Option<SkippedHeights>,
}

#[derive(Serialize)]
struct HeldSnapshot {
    height: Height,
    blockhash: BlockHash,
    #[serde(serialize_with = "as_text")]
    manifest: ManifestHash,
    coins: u64,
    bytes: u64,
    confirmations: u32,
    confirmed: bool,
    proved: bool,
}

#[derive(Serialize)]
struct SkippedHeights {
    first: Height,
    last: Height,
}

fn getsnapshotinfo(ctx: &Context, _: Params) -> RpcResult<SnapshotInfo> {
    let describe = |status: &SnapshotStatus| {
        let snapshot = &status.snapshot;
        HeldSnapshot {
            height: snapshot.block.height,
            blockhash: snapshot.block.hash,
            manifest: snapshot.hash,
            coins: snapshot.manifest.coins,
            bytes: snapshot.manifest.file_size(),
            confirmations: status.confirmations,
            confirmed: status.is_confirmed,
            proved: snapshot.proof().is_some(),
        }
    };
    // In this order, an answer with no join and no build lists what they left.
    let join = ctx.node.net.join_progress();
    let building = ctx.engine.snapshot_in_progress();
    let skipped = {
        let index = ctx.engine.chain.read();
        index.skipped_heights(index.staged().unwrap_or(index.live()))
    };
    Ok(SnapshotInfo {
        interval: ctx.node.config.snapshot_interval,
        confirmations: ctx.node.config.snapshot_confirmations,
        snapshots: ctx.engine.snapshot_status().iter().map(describe).collect(),
        building,
        join,
        skipped: skipped.map(|all| SkippedHeights {
            first: *all.start(),
            last: *all.end(),
        }),
    })
}

fn path(ctx: &Context, params: &Params) -> RpcResult<PathBuf> {
    Ok(ctx.engine.directory.join(params.get::<String>("path")?))
}

#[derive(Serialize)]
struct Dumped {
    coins_written: u64,
    base_hash: BlockHash,
    base_height: Height,
    path: String,
    txoutset_hash: Option<sha256d::Hash>,
    nchaintx: u64,
}

fn dumptxoutset(ctx: &Context, params: Params) -> RpcResult<Dumped> {
    let kind = params.get_or("type", String::new())?;
    if kind == "rollback" || !params.get::<Value>("options")?["rollback"].is_null() {
        let why = r#"Rolling back is not supported. Please specify "latest""#;
        return Err(Code::InvalidParameter.with(why));
    }
    if kind != "latest" {
        let why = format!(r#"Invalid snapshot type "{kind}" specified. Please specify "latest""#);
        return Err(Code::InvalidParameter.with(why));
    }
    let path = path(ctx, &params)?;
    let manifest = ctx
        .engine
        .dump_snapshot(&path)
        .map_err(|error| match error {
            DumpError::Store(stop @ StoreError::Interrupted) => stop.into(),
            DumpError::Genesis | DumpError::Uncommitted | DumpError::Moved => {
                Code::Misc.with(error)
            }
            DumpError::Exists(_) | DumpError::Store(_) => Code::InvalidParameter.with(error),
        })?;
    let hash = manifest.header.block_hash();
    // Null only if the chain has pruned past that block meanwhile.
    let coins_hash = ctx
        .engine
        .chain
        .view_at(hash)?
        .map(|view| serialized_hash(ctx, &view))
        .transpose()
        // A call that fails leaves no file, so that it can be made again.
        .inspect_err(|_| drop(disk::remove_file(&path)))?;
    Ok(Dumped {
        coins_written: manifest.coins,
        base_hash: hash,
        base_height: Height::new(manifest.height),
        path: path.to_string_lossy().into(),
        txoutset_hash: coins_hash,
        nchaintx: chain_transactions(&ctx.engine.chain.read(), hash).unwrap_or(0),
    })
}

/// The transactions from genesis to `hash`, if every block is still there to be counted.
fn chain_transactions(index: &BlockIndex, hash: BlockHash) -> Option<u64> {
    let counts = index
        .headers
        .ancestors(index.headers.get(hash)?)
        .map(|entry| match entry.height {
            Height::GENESIS => Some(1),
            _ => index.transaction_count(entry.hash).map(u64::from),
        });
    counts.sum()
}

#[derive(Serialize)]
struct Loaded {
    coins_loaded: u64,
    tip_hash: BlockHash,
    base_height: Height,
    path: String,
}

fn loadtxoutset(ctx: &Context, params: Params) -> RpcResult<Loaded> {
    let path = path(ctx, &params)?;
    let shown = path.display();
    let manifest = ctx
        .engine
        .load_snapshot(&path)
        .map_err(|error| match error {
            LoadError::Install(InstallError::Store(stop @ StoreError::Interrupted)) => stop.into(),
            LoadError::File(FileError::Io(_)) => Code::InvalidParameter
                .with(format!("Couldn't open file {shown} for reading: {error}")),
            LoadError::File(_) => {
                Code::Deserialization.with(format!("Unable to parse metadata: {error}"))
            }
            _ => Code::Internal.with(format!("Unable to load UTXO snapshot: {error}. ({shown})")),
        })?;
    Ok(Loaded {
        coins_loaded: manifest.coins,
        tip_hash: manifest.header.block_hash(),
        base_height: Height::new(manifest.height),
        path: path.to_string_lossy().into(),
    })
}

fn pruneblockchain(ctx: &Context, params: Params) -> RpcResult<i64> {
    if ctx.node.config.prune == Prune::Archive {
        return Err(Code::Misc.with("Cannot prune blocks because node is not in prune mode."));
    }
    let last = last_to_prune(&ctx.engine.chain.read(), params.get("height")?);
    let last = last.map_err(|why| Code::InvalidParameter.with(why))?;
    // Genesis takes no room, so it goes only with block 1.
    let below = if last == Height::GENESIS {
        last
    } else {
        last + 1
    };
    Ok(i64::from(ctx.engine.prune_below(below)?) - 1)
}

fn last_to_prune(index: &BlockIndex, height_or_time: i32) -> Result<Height, &'static str> {
    let given = u32::try_from(height_or_time).map_err(|_| "Negative block height.")?;
    if given > MAX_HEIGHT_ARGUMENT {
        let chain = index.headers.ancestors(index.tip());
        let earliest = chain
            .filter(|entry| entry.header.time >= given - TIME_STAMP_SLACK)
            .last();
        Ok(earliest
            .ok_or("Could not find block with at least the specified timestamp.")?
            .height)
    } else if Height::new(given) > index.tip().height {
        Err("Blockchain is shorter than the attempted prune height.")
    } else {
        Ok(Height::new(given))
    }
}
