//! Absolute (BIP113) and relative (BIP68) lock times.

use bitcoin::absolute::LockTime;
use bitcoin::{Transaction, relative};
use secureprune_bitcoin::Coin;

use super::Height;

/// Whether `tx` may be in a block at `height` whose parent has the median time past
/// `median_time` (Core's `IsFinalTx`).
pub fn is_final(tx: &Transaction, height: Height, median_time: u32) -> bool {
    let reached = match tx.lock_time {
        LockTime::Blocks(lock) => lock.to_consensus_u32() < height.to_u32().max(1),
        LockTime::Seconds(lock) => lock.to_consensus_u32() < median_time,
    };
    reached || !tx.is_lock_time_enabled()
}

/// Whether the relative locks of `tx`, which spends `spent`, allow it in a block at `height`
/// (BIP68; Core's `SequenceLocks`).
///
/// `median_time_at(h)` is the median time past of that block's ancestor at height h. A coin made by
/// an unconfirmed transaction counts as made at `height`.
pub fn sequence_locks_met(
    tx: &Transaction,
    spent: &[Coin],
    height: Height,
    median_time_at: impl Fn(Height) -> u32,
) -> bool {
    // The version is unsigned for this rule.
    if tx.version.0.cast_unsigned() < 2 {
        return true;
    }
    let time_before = |height: Height| u64::from(median_time_at(height - 1));
    tx.input.iter().zip(spent).all(
        |(input, coin)| match input.sequence.to_relative_lock_time() {
            None => true,
            Some(relative::LockTime::Blocks(blocks)) => {
                u64::from(coin.height) + u64::from(blocks.value()) <= u64::from(height.to_u32())
            }
            Some(relative::LockTime::Time(time)) => {
                time_before(Height::of(coin)) + u64::from(time.value()) * 512 <= time_before(height)
            }
        },
    )
}
