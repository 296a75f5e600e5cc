//! Closed forms for the other designs that the paper discusses, and our shares beside them.
//!
//! The paper gives no parameters for them, so the constants here are our own choices.

use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::history::{Code, EPOCH_LENGTH, Epoch, MAX_STRIPE_SIZE, Stripe};
use serde::Serialize;

use super::Options;
use super::protocols::{ADDED_BLOCK_BYTES, HEADER_BYTES, Outcome};
use crate::experiments::report::{ASSUMEVALID_DEPTH, CORE_KEPT_BLOCKS};

/// The part of validation time that goes on scripts.
const SCRIPT_SHARE: f64 = 0.9;
/// An erasure-coded node cuts each block into this many fragments.
const FRAGMENTS: u64 = 100;
/// It keeps this many coded ones.
const FRAGMENTS_KEPT: u64 = 5;
/// SeF codes this many blocks together.
const EPOCH: u64 = 1_000;
/// It keeps this many droplets of each finished epoch.
const DROPLETS: u64 = 10;
/// A fountain code needs this many percent more droplets than it has blocks.
const FOUNTAIN_OVERHEAD: u64 = 10;
/// Nodes in one zone of distributed storage.
const ZONE: u64 = 8;
/// A zone member's shares of each block's key and hash.
const ZONE_SHARE_BYTES: u64 = 64;
/// Our K. It takes as many peers as the erasure-coded nodes do.
const SHARES_NEEDED: u16 = (FRAGMENTS / FRAGMENTS_KEPT) as u16;

/// One design over the whole run, by the paper's measure: block data only.
#[derive(Serialize)]
pub(super) struct Design {
    pub name: &'static str,
    pub method: &'static str,
    pub parameters: String,
    pub peak_bytes: u64,
    pub join_seconds: f64,
    /// What a newcomer needs, in order to join from such nodes alone.
    pub bootstraps: String,
}

pub(super) fn closed_forms(options: &Options) -> Vec<Design> {
    let (height, block) = (u64::from(options.blocks), u64::from(options.block_bytes));
    let (chain, headers) = (height * block, height * HEADER_BYTES);
    let full_join = options.sync_seconds(options.blocks, block);
    let design = |name, parameters: &str, peak_bytes, join_seconds, bootstraps: &str| Design {
        name,
        method: "closed form",
        parameters: parameters.into(),
        peak_bytes,
        join_seconds,
        bootstraps: bootstraps.into(),
    };
    let kept = height.min(CORE_KEPT_BLOCKS.into());
    let assumed = height.saturating_sub(ASSUMEVALID_DEPTH.into()) * block;
    let epochs = height / EPOCH;
    let sef_blocks = |tip: u64| tip / EPOCH * DROPLETS + tip % EPOCH;
    vec![
        design(
            "SPV",
            "80-byte headers only; validates no transaction",
            headers,
            options.download_seconds(headers) + options.latency_seconds,
            "No",
        ),
        design(
            "Stock pruning",
            &format!("keeps headers and the last {CORE_KEPT_BLOCKS} blocks"),
            kept * block + (height - kept) * HEADER_BYTES,
            full_join,
            "No",
        ),
        design(
            "assumevalid",
            &format!(
                "scripts are {:.0}% of validation, and are skipped but for the last {ASSUMEVALID_DEPTH} blocks",
                SCRIPT_SHARE * 100.0
            ),
            chain,
            full_join - SCRIPT_SHARE * options.validation_seconds(assumed),
            "From one peer",
        ),
        design(
            "Erasure-coded nodes",
            &format!(
                "keeps headers and {FRAGMENTS_KEPT} coded fragments of each block's {FRAGMENTS}"
            ),
            chain * FRAGMENTS_KEPT / FRAGMENTS + headers,
            full_join,
            &format!("From {} honest peers", FRAGMENTS / FRAGMENTS_KEPT),
        ),
        design(
            "SeF",
            &format!(
                "keeps headers, the open epoch and {DROPLETS} droplets of each finished epoch of \
                 {EPOCH} blocks; decoding needs {FOUNTAIN_OVERHEAD}% extra"
            ),
            sef_blocks(height).max(sef_blocks((epochs * EPOCH).saturating_sub(1))) * block
                + headers,
            full_join + options.download_seconds(epochs * EPOCH * block * FOUNTAIN_OVERHEAD / 100),
            &format!(
                "From about {} peers",
                EPOCH * (100 + FOUNTAIN_OVERHEAD) / 100 / DROPLETS
            ),
        ),
        design(
            "Zoned distributed storage",
            &format!(
                "zones of {ZONE}; keeps 1/{ZONE} of each block and {ZONE_SHARE_BYTES} bytes of secret shares"
            ),
            chain / ZONE + height * ZONE_SHARE_BYTES,
            full_join,
            &format!("From a whole zone of {ZONE}"),
        ),
    ]
}

/// securePrune with `-historyshare`. `run` is the simulated node without it. `None` if the blocks are
/// of a size that no valid block has.
pub(super) fn with_shares(options: &Options, run: &Outcome) -> Option<Design> {
    let block = u64::from(options.block_bytes);
    let per_block = share_of_a_block(block)?;
    let peaks = (1..).zip(&run.by_height).map(|(tip, costs): (u32, _)| {
        let first_held = tip + 1 - (costs.block_bytes / block) as u32;
        // Blocks stay until their epoch is closed, which the snapshot's own block may do.
        let shared = Epoch::containing(first_held + 1, EPOCH_LENGTH).first() - 1;
        let pruned = u64::from(shared.min(first_held - 1));
        let shares = (f64::from(shared) * per_block) as u64;
        (u64::from(tip) - pruned) * block + pruned * HEADER_BYTES + shares
    });
    Some(Design {
        name: "securePrune with shares",
        method: "measured",
        parameters: format!(
            "K = {SHARES_NEEDED}; keeps headers, the blocks held in this run, and a share that the \
             node's own code makes {:.3}/K of a block's size",
            per_block * f64::from(SHARES_NEEDED) / block as f64
        ),
        peak_bytes: peaks.max()?,
        join_seconds: run.peak_join_seconds,
        bootstraps: format!("From one peer; all history from any {SHARES_NEEDED}"),
    })
}

/// Codes a stripe of blocks of this size, with their proofs, and divides the piece among them.
fn share_of_a_block(bytes: u64) -> Option<f64> {
    let size = usize::try_from(bytes + ADDED_BLOCK_BYTES).ok();
    let block = vec![0; size.filter(|size| *size <= MAX_STRIPE_SIZE)?];
    let mut stripe = Stripe::new(Form::Header, 1);
    let count = (0..EPOCH_LENGTH.get())
        .take_while(|_| stripe.push(&block))
        .count();
    let piece = stripe.piece(Code::new(SHARES_NEEDED)?.share(0)?)?;
    Some(piece.size() as f64 / count as f64)
}
