//! The mining order of linked transactions, and how two such orders compare.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::iter::Sum;
use std::ops::{AddAssign, SubAssign};

use bitcoin::{Amount, SignedAmount, Txid};

use super::partition::{bits, partition};
use super::{Entry, FeeRate, MAX_CLUSTER_COUNT};

/// The sums over some transactions. Sizes are raised where signature operations are dense.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    pub count: u64,
    /// What they really pay.
    pub fee: Amount,
    /// What they are judged by: that, with the operator's deltas. No sum of those overflows it.
    pub(super) modified: i128,
    pub vsize: u64,
    pub weight: u64,
}

impl Totals {
    /// The fees with the deltas of `prioritisetransaction`.
    pub fn modified_fee(&self) -> SignedAmount {
        SignedAmount::from_sat(self.modified.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    /// The rate of [`Self::modified_fee`], or zero if that is negative.
    pub fn modified_rate(&self) -> FeeRate {
        let fee = self.modified_fee().to_unsigned().unwrap_or_default();
        FeeRate::of(fee, self.vsize)
    }

    /// Whether the modified fee is at least `due`.
    pub(super) fn covers(&self, due: Amount) -> bool {
        self.modified >= i128::from(due.to_sat())
    }

    /// Compares modified fee rates exactly.
    pub(super) fn cmp_rate(&self, other: &Self) -> Ordering {
        let cross = |a: &Self, b: &Self| a.modified * i128::from(b.weight);
        cross(self, other).cmp(&cross(other, self))
    }

    /// Puts the higher fee rate first, and of equal ones the lighter.
    pub(super) fn cmp_rank(&self, other: &Self) -> Ordering {
        other.cmp_rate(self).then(self.weight.cmp(&other.weight))
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.fee += other.fee;
        self.modified += other.modified;
        self.vsize += other.vsize;
        self.weight += other.weight;
    }
}

impl SubAssign for Totals {
    fn sub_assign(&mut self, other: Self) {
        self.count -= other.count;
        self.fee -= other.fee;
        self.modified -= other.modified;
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
pub struct Chunk {
    pub members: Vec<Txid>,
    pub totals: Totals,
    pub(super) rank: Rank,
}

/// A place in the mining order. Ties are broken as Core breaks them, so that both nodes make the same
/// block, and the same coinbase, of the same pool.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Rank {
    /// A chunk's sums, with those of the chunks of equal fee rate before it in its cluster.
    totals: Totals,
    greatest: Option<Txid>,
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_txid = self.greatest.cmp(&other.greatest);
        self.totals.cmp_rank(&other.totals).then(by_txid)
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The order of at most 64 entries that earns most, as chunks of falling fee rate.
pub(super) fn linearise(mut entries: Vec<&Entry>) -> Vec<Chunk> {
    debug_assert!(entries.len() <= MAX_CLUSTER_COUNT);
    // A parent always arrives before its child, so this order is topological.
    entries.sort_unstable_by_key(|entry| entry.arrival);
    let own: Vec<Totals> = entries.iter().map(|entry| entry.totals()).collect();
    let ancestors = ancestor_masks(&entries);
    let rank = |set| Rank {
        totals: bits(set).map(|i| own[i]).sum(),
        greatest: bits(set).map(|i| entries[i].txid).max(),
    };
    let in_order = |sets: Vec<u64>| best_first(sets, &ancestors, rank);

    let all = ancestors.iter().fold(0, |all, mask| all | mask);
    let mut chunks: Vec<Chunk> = Vec::new();
    for (mut rank, set) in in_order(partition(all, &own, &ancestors)) {
        let members = in_order(bits(set).map(|i| 1 << i).collect());
        let members = members.into_iter().flat_map(|(_, one)| bits(one));
        let backwards = regroup(Vec::from_iter(members), Ordering::Less, &own, &ancestors);
        let members = regroup(backwards, Ordering::Greater, &own, &ancestors);
        let totals = rank.totals;
        if let Some(last) = chunks.last().filter(|c| c.totals.cmp_rate(&totals).is_eq()) {
            rank.totals += last.rank.totals;
        }
        chunks.push(Chunk {
            members: members.into_iter().map(|i| entries[i].txid).collect(),
            totals,
            rank,
        });
    }
    chunks
}

/// Takes, again and again, the best of `sets` that has no ancestor in those that are left.
fn best_first(sets: Vec<u64>, ancestors: &[u64], rank: impl Fn(u64) -> Rank) -> Vec<(Rank, u64)> {
    let mut left: u64 = sets.iter().sum();
    let needs = |set: u64| bits(set).fold(0, |all, i| all | ancestors[i]) & !set;
    let mut waiting: Vec<_> = sets.into_iter().map(|s| (rank(s), s, needs(s))).collect();
    waiting.sort_unstable();
    std::iter::from_fn(|| {
        let ready = waiting.iter().position(|(.., needs)| needs & left == 0)?;
        let (rank, set, _) = waiting.remove(ready);
        left &= !set;
        Some((rank, set))
    })
    .collect()
}

/// One pass of Core's post-linearisation, which settles the order inside a chunk. It takes `order` from
/// its end. Each newcomer overtakes the groups against which its fee rate is `ahead`, or joins them if
/// they are relatives. Two passes give the first direction back.
fn regroup(order: Vec<usize>, ahead: Ordering, own: &[Totals], ancestors: &[u64]) -> Vec<usize> {
    let are_related = |a: usize, b: usize| (ancestors[a] >> b | ancestors[b] >> a) & 1 == 1;
    let mut groups: Vec<(Totals, Vec<usize>)> = Vec::new();
    for newcomer in order.into_iter().rev() {
        let (mut totals, mut members) = (own[newcomer], vec![newcomer]);
        let mut place = groups.len();
        while place > 0 && totals.cmp_rate(&groups[place - 1].0) == ahead {
            place -= 1;
            let others = &groups[place].1;
            if (members.iter()).any(|a| others.iter().any(|b| are_related(*a, *b))) {
                let (more, earlier) = groups.remove(place);
                totals += more;
                members.splice(..0, earlier);
            }
        }
        groups.insert(place, (totals, members));
    }
    groups.into_iter().flat_map(|(_, group)| group).collect()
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
pub(super) fn diagram(mut chunks: Vec<Totals>) -> Vec<Totals> {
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
        return point.modified.cmp(&from.modified);
    };
    let rise = |to: &Totals| to.modified - from.modified;
    let run = |to: &Totals| i128::from(to.weight - from.weight);
    (rise(point) * run(to)).cmp(&(rise(to) * run(point)))
}
