//! What Core's coin database comes to without its dead rows.
//!
//! LevelDB keeps a spent coin until a compaction happens to meet it, so the size of that database
//! depends on timing. Compacted, it depends on the coins alone.

use super::Contestant::CoreFull;
use super::DiskSample;
use super::field::{Coins, Field};
use crate::experiments::newcomer::finish_joining;
use crate::harness::Result;

/// The bytes of a compacted Core database of the field's present coins.
///
/// Core compacts on request only as it starts, and a restart would empty a resident's caches. So a
/// node of its own syncs the chain for this.
pub(super) fn core_coin_bytes(field: &Field) -> Result<u64> {
    let resident = field.node(CoreFull);
    let height = resident.rpc().height()?;
    let builder = field.programs.builder(CoreFull);
    let mut node = builder.flag("-forcecompactdb").start()?;
    node.connect(resident)?;
    finish_joining(&node, height)?;
    Coins::of(resident.rpc())?.expect_on(&node, "the Core node that compacts")?;
    node.restart()?;
    node.stop()?;
    Ok(DiskSample::take(CoreFull, height, &node)?.coins)
}
