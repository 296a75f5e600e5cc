//! Where a soft fork that miners signal for stands on a chain (BIP9).

use bitcoin::block::Header;
use serde::Serialize;

use super::params::{Deployment, Params, Start};
use super::{BlockId, Entry, HeaderTree, Height};

/// How many of the low bits of a version can signal.
const SIGNAL_BITS: u32 = 29;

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
        signalled_bits(header) >> self.bit & 1 == 1
    }
}

fn signalled_bits(header: &Header) -> u32 {
    let version = header.version.to_consensus().cast_unsigned();
    match version >> SIGNAL_BITS {
        1 => version ^ 1 << SIGNAL_BITS,
        _ => 0,
    }
}

/// How many of the lowest bits a new soft fork may use. The others are the miners' (BIP323).
const FORK_BITS: usize = 5;

/// Finds the soft forks that miners have activated and that this node does not know.
#[derive(Default)]
pub struct UnknownForks {
    /// The end of the last period counted.
    counted: Option<BlockId>,
    /// The bits found. As in Core, a reorg takes none back.
    active: u32,
}

impl UnknownForks {
    pub fn bits(&self) -> impl Iterator<Item = u32> + use<> {
        ones(self.active)
    }

    /// Counts the periods that it has not seen on the chain of `tip`, and returns the new bits.
    pub fn follow(&mut self, params: &Params, tree: &HeaderTree, tip: &Entry) -> Vec<u32> {
        let (period, before) = (params.signal_period, self.active);
        let open = (params.deployments.iter()).filter(|it| matches!(it.start, Start::At(_)));
        let known = open.fold(0, |bits, deployment| bits | 1 << deployment.bit);
        // No signal counts in the first period, and a fork is active one period after it has passed.
        let counted = self.counted.filter(|block| tree.contains(tip, *block));
        let mut end = counted.map_or(Height::new(period - 1), |block| block.height) + period;
        while end + period <= tip.height
            && let Some(last) = tree.ancestor(tip, end)
        {
            let mut votes = [0; FORK_BITS];
            for block in tree.ancestors(last).take(period as usize) {
                let bits = signalled_bits(&block.header) & !known & ((1 << FORK_BITS) - 1);
                ones(bits).for_each(|it| votes[it as usize] += 1);
            }
            let passed = (0..).zip(votes).filter(|(_, n)| *n >= period * 3 / 4);
            passed.for_each(|(bit, _): (u32, u32)| self.active |= 1 << bit);
            (self.counted, end) = (Some(last.id()), end + period);
        }
        ones(self.active & !before).collect()
    }
}

/// The places of the bits that are set, lowest first.
fn ones(bits: u32) -> impl Iterator<Item = u32> {
    (0..u32::BITS - bits.leading_zeros()).filter(move |bit| bits >> bit & 1 == 1)
}
