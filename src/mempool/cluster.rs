//! The mining order of linked transactions, and how two such orders compare.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::iter::Sum;
use std::ops::{AddAssign, SubAssign};

use bitcoin::{Amount, Txid};

use super::{Entry, MAX_CLUSTER_COUNT};

/// The sums over some transactions. Sizes are raised where signature operations are dense.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    pub count: u64,
    pub fee: Amount,
    pub vsize: u64,
    pub weight: u64,
}

impl Totals {
    /// Compares fee rates exactly.
    pub(super) fn cmp_rate(&self, other: &Self) -> Ordering {
        let cross = |a: &Self, b: &Self| u128::from(a.fee.to_sat()) * u128::from(b.weight);
        cross(self, other).cmp(&cross(other, self))
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.fee += other.fee;
        self.vsize += other.vsize;
        self.weight += other.weight;
    }
}

impl SubAssign for Totals {
    fn sub_assign(&mut self, other: Self) {
        self.count -= other.count;
        self.fee -= other.fee;
        self.vsize -= other.vsize;
        self.weight -= other.weight;
    }
}

impl Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut sum = Self::default();
        parts.for_each(|part| sum += part);
        sum
    }
}

/// Transactions that are best mined together, parents first.
#[derive(Debug, Clone)]
pub(super) struct Chunk {
    pub members: Vec<Txid>,
    pub totals: Totals,
}

/// Orders at most 64 entries by ancestor fee rate, as chunks of falling fee rate.
pub(super) fn linearise(mut entries: Vec<&Entry>) -> Vec<Chunk> {
    debug_assert!(entries.len() <= MAX_CLUSTER_COUNT);
    // A parent always arrives before its child, so this order is topological.
    entries.sort_unstable_by_key(|entry| entry.arrival);
    let own: Vec<Totals> = entries.iter().map(|entry| entry.totals()).collect();
    let ancestors = ancestor_masks(&entries);
    let mut packages: Vec<Totals> = ancestors
        .iter()
        .map(|mask| bits(*mask).map(|i| own[i]).sum())
        .collect();

    let mut chunks: Vec<Chunk> = Vec::new();
    let mut left = ancestors.iter().fold(0, |all, mask| all | mask);
    while let Some(best) = bits(left).min_by(|a, b| packages[*b].cmp_rate(&packages[*a])) {
        let taken = ancestors[best] & left;
        left &= !taken;
        for other in bits(left) {
            bits(ancestors[other] & taken).for_each(|i| packages[other] -= own[i]);
        }
        for i in bits(taken) {
            let mut chunk = Chunk {
                members: vec![entries[i].txid],
                totals: own[i],
            };
            while let Some(mut last) = chunks.pop_if(|c| c.totals.cmp_rate(&chunk.totals).is_lt()) {
                last.members.append(&mut chunk.members);
                last.totals += chunk.totals;
                chunk = last;
            }
            chunks.push(chunk);
        }
    }
    chunks
}

/// For each entry, the positions of itself and its ancestors, as bits.
fn ancestor_masks(entries: &[&Entry]) -> Vec<u64> {
    let mut known: HashMap<Txid, u64> = HashMap::with_capacity(entries.len());
    let masks = entries.iter().enumerate().map(|(position, entry)| {
        let parents = entry.parents.iter().filter_map(|parent| known.get(parent));
        let mask = parents.fold(1 << position, |mask, parent| mask | parent);
        known.insert(entry.txid, mask);
        mask
    });
    masks.collect()
}

/// The positions of the set bits, lowest first.
fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        position
    })
}

/// Whether a miner who fills any amount of space earns at least as much from the chunks `new` as
/// from `old`, and for some amount more: Core's test on fee rate diagrams.
pub(super) fn improves(new: Vec<Totals>, old: Vec<Totals>) -> bool {
    let (new, old) = (diagram(new), diagram(old));
    let new_corners = new.iter().map(|corner| side(corner, &old));
    let old_corners = old.iter().map(|corner| side(corner, &new).reverse());
    let sides: Vec<Ordering> = new_corners.chain(old_corners).collect();
    sides.contains(&Ordering::Greater) && !sides.contains(&Ordering::Less)
}

/// The running sums of `chunks`, best first, from zero.
fn diagram(mut chunks: Vec<Totals>) -> Vec<Totals> {
    chunks.sort_by(|a, b| b.cmp_rate(a));
    chunks.insert(0, Totals::default());
    for i in 1..chunks.len() {
        let before = chunks[i - 1];
        chunks[i] += before;
    }
    chunks
}

/// Whether `point` is above or below the line through `corners`, which is flat after the last.
fn side(point: &Totals, corners: &[Totals]) -> Ordering {
    let next = corners.partition_point(|corner| corner.weight <= point.weight);
    let from = corners[next - 1];
    let Some(to) = corners.get(next) else {
        return point.fee.cmp(&from.fee);
    };
    let rise = |to: &Totals| i128::from(to.fee.to_sat()) - i128::from(from.fee.to_sat());
    let run = |to: &Totals| i128::from(to.weight - from.weight);
    (rise(point) * run(to)).cmp(&(rise(to) * run(point)))
}
