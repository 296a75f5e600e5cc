//! What nodes hold of old blocks, and what that adds up to.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use super::{Code, ShareId};
use crate::encoding::{DecodeError, Input};

/// What a node holds of a run of blocks of its chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Holding {
    /// The height of the first.
    pub first: u32,
    /// The height of the last.
    pub last: u32,
    /// `None` if it has the blocks themselves.
    pub share: Option<ShareId>,
}

impl Holding {
    /// Whether it is of the block at `height`.
    pub fn covers(&self, height: u32) -> bool {
        (self.first..=self.last).contains(&height)
    }

    /// Joins each of `holdings` to the one before, where it goes on from there with the same share.
    pub fn merge(holdings: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut merged = Vec::from_iter(holdings);
        merged.dedup_by(|next, run| {
            let goes_on = run.share == next.share && run.last.checked_add(1) == Some(next.first);
            if goes_on {
                run.last = next.last;
            }
            goes_on
        });
        merged
    }

    pub(crate) fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        let share = match (input.stock()?, input.stock()?) {
            (1, 0) => None,
            (needed, index) => Some(ShareId::from_fields(needed, index)?),
        };
        let (first, last) = (input.stock()?, input.stock()?);
        match (1..=last).contains(&first) {
            true => Ok(Self { first, last, share }),
            false => Err(DecodeError::Malformed("a holding has no blocks")),
        }
    }

    pub(crate) fn write(out: &mut Vec<u8>, holding: &Self) {
        match holding.share {
            Some(share) => share.write(out),
            None => out.extend([1, 0, 0, 0]),
        }
        out.extend(holding.first.to_le_bytes());
        out.extend(holding.last.to_le_bytes());
    }
}

/// What some nodes hold between them of each block in a run. As text, it says what is lacking.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coverage {
    /// The height of the first.
    pub first: u32,
    /// The height of the last.
    pub last: u32,
    /// Some node has the blocks themselves.
    pub is_whole: bool,
    /// For each code, how many different shares there are.
    pub shares: BTreeMap<Code, usize>,
}

impl Coverage {
    /// Whether the blocks can be had, if the nodes are honest.
    pub fn is_enough(&self) -> bool {
        self.lacking() == Some(0)
    }

    /// The fewest further shares that would make it enough. `None` if nothing at all is held.
    pub fn lacking(&self) -> Option<usize> {
        let lacks = (self.shares.iter()).map(|(code, held)| code.needed().saturating_sub(*held));
        lacks.chain(self.is_whole.then_some(0)).min()
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { first, last, .. } = self;
        write!(f, "heights {first} to {last} ")?;
        match self.lacking() {
            None => return f.write_str("have no share"),
            Some(0) => return f.write_str("lack nothing"),
            Some(1) => f.write_str("lack 1 share")?,
            Some(count) => write!(f, "lack {count} shares")?,
        }
        let counts = self.shares.iter();
        let counts = counts.map(|(code, held)| format!("{held} of {}", code.needed()));
        write!(f, " ({} at hand", Vec::from_iter(counts).join(" and "))?;
        if self.shares.len() > 1 {
            f.write_str(", but shares of different K do not mix")?;
        }
        f.write_str(")")
    }
}

/// Cuts `heights` into the longest runs in which `holdings` add up to the same.
pub fn coverage(
    holdings: impl IntoIterator<Item = Holding>,
    heights: RangeInclusive<u32>,
) -> Vec<Coverage> {
    let (start, end) = heights.into_inner();
    if start > end {
        return Vec::new();
    }
    // At each height where anything changes, the holdings that begin there or have ended.
    let mut changes = BTreeMap::from([(start, Vec::new())]);
    for Holding { first, last, share } in holdings {
        let (first, last) = (first.max(start), last.min(end));
        if first <= last {
            changes.entry(first).or_default().push((share, 1));
            if last < end {
                changes.entry(last + 1).or_default().push((share, -1));
            }
        }
    }
    let mut copies = BTreeMap::<Option<ShareId>, i64>::new();
    let mut shares = BTreeMap::<Code, usize>::new();
    let mut runs: Vec<Coverage> = Vec::new();
    for (first, changes) in changes {
        for (share, change) in changes {
            let count = copies.entry(share).or_default();
            *count += change;
            match (share, *count, change) {
                (Some(share), 1, 1) => *shares.entry(share.code()).or_default() += 1,
                (Some(share), 0, _) => *shares.entry(share.code()).or_default() -= 1,
                _ => {}
            }
        }
        shares.retain(|_, count| *count > 0);
        let is_whole = copies.get(&None).is_some_and(|count| *count > 0);
        if let Some(run) = runs.last_mut() {
            if run.is_whole == is_whole && run.shares == shares {
                continue;
            }
            run.last = first - 1;
        }
        runs.push(Coverage {
            first,
            last: end,
            is_whole,
            shares: shares.clone(),
        });
    }
    runs
}
