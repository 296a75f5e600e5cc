//! Where a soft fork that miners signal for stands on a chain (BIP9).

use bitcoin::block::Header;
use serde::Serialize;

use super::params::{Deployment, Start};
use super::{Entry, HeaderTree, Height};

/// It changes only from one period to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Defined,
    Started,
    LockedIn,
    Active,
    Failed,
}

impl Deployment {
    /// The status of the block at `height`, and the height from which it has held (Core's
    /// `GetStateFor`). That block is on the chain that ends in `tip`, or the next after it.
    pub fn status(&self, tree: &HeaderTree, tip: &Entry, height: Height) -> (Status, Height) {
        let Start::At(start) = self.start else {
            return (Status::Active, Height::GENESIS);
        };
        let (mut status, mut since) = (Status::Defined, Height::GENESIS);
        for first in (1..=height.to_u32() / self.period).map(|n| Height::new(n * self.period)) {
            let Some(last) = tree.ancestor(tip, first - 1) else {
                break;
            };
            let time = i64::from(tree.median_time(last));
            let has_passed = || {
                let signals = self.signals(tree, last).into_iter();
                signals.filter(|&signal| signal).count() >= self.threshold as usize
            };
            status = match status {
                Status::Defined if time >= start => Status::Started,
                Status::Started if has_passed() => Status::LockedIn,
                Status::Started if time >= self.timeout => Status::Failed,
                Status::LockedIn if first >= self.min_activation_height => Status::Active,
                _ => continue,
            };
            since = first;
        }
        (status, since)
    }

    /// Whether each block signals, from the start of the period of `last` up to that one.
    pub fn signals(&self, tree: &HeaderTree, last: &Entry) -> Vec<bool> {
        let elapsed = last.height.to_u32() % self.period + 1;
        let blocks = tree.ancestors(last).take(elapsed as usize);
        let mut signals: Vec<bool> = blocks.map(|b| self.is_signalled(&b.header)).collect();
        signals.reverse();
        signals
    }

    fn is_signalled(&self, header: &Header) -> bool {
        let version = header.version.to_consensus();
        version >> 29 == 1 && version >> self.bit & 1 == 1
    }
}
