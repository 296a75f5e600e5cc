//! What the experiments share: the facts that they cite, checks on their options, and the
//! files that they write.

mod output;
mod page;
mod plot;
pub(crate) mod units;

use std::fmt::Display;
use std::ops::RangeInclusive;

use secureprune_bitcoin::retention::Retention;

pub(crate) use output::{FORMAT, Output};
pub(crate) use page::{Page, Table};
pub(crate) use plot::{HEIGHT_AXIS, Plot};

use crate::harness::{Error, Result};

/// Bitcoin Core never prunes this many blocks from its tip.
pub(crate) const CORE_KEPT_BLOCKS: u32 = 288;
/// Bitcoin Core checks the scripts of this many blocks from its tip, whatever `-assumevalid` says.
pub(crate) const ASSUMEVALID_DEPTH: u32 = 2_016;

/// Fails, with `otherwise` as the reason, unless the condition `holds`.
pub(crate) fn ensure(holds: bool, otherwise: String) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Error::Invalid(otherwise))
    }
}

/// Refuses an option that is out of range, and says what is allowed.
pub(crate) fn within<T: PartialOrd + Display>(
    name: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<()> {
    let (low, high) = (range.start(), range.end());
    ensure(
        range.contains(&value),
        format!("{name} must be from {low} to {high}, not {value}"),
    )
}

/// The retention rule for Δs and k, each of which may be at most `limit`.
pub(crate) fn retention(interval: u32, confirmations: u32, limit: u32) -> Result<Retention> {
    within("the snapshot interval", interval, 1..=limit)?;
    within("the snapshot confirmations", confirmations, 1..=limit)?;
    Retention::new(interval, confirmations).map_err(|error| Error::Invalid(error.to_string()))
}

/// The middle value, or the upper of the middle two. With no values it is zero.
pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(0.0)
}
