//! The best way to cut a cluster into chunks, on sets of at most 64 transactions held as bits.
//!
//! Give each transaction its *surplus*: what it pays above the fee rate of the whole set. Let surplus
//! flow from transactions to their ancestors that fall short. If some is left over, those that it can
//! still reach pay better than the rest and need none of them, so the set splits there (a minimum
//! cut). If none is, no part pays better than the whole, and transactions that can reach each other
//! form the smallest chunks.

use std::collections::{HashMap, VecDeque};

use super::Totals;

/// The positions of the set bits, lowest first.
pub(super) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        position
    })
}

/// The chunks of `set`, in no order. `ancestors[i]` holds `i` itself too.
pub(super) fn partition(set: u64, own: &[Totals], ancestors: &[u64]) -> Vec<u64> {
    let (mut chunks, mut pending) = (Vec::new(), vec![set]);
    while let Some(set) = pending.pop() {
        if set.count_ones() <= 1 {
            chunks.extend((set != 0).then_some(set));
            continue;
        }
        let mut flow = Flow::new(set, own, ancestors);
        match flow.saturate() {
            0 => chunks.extend(flow.components()),
            better => pending.extend([better, set & !better]),
        }
    }
    chunks
}

struct Flow<'a> {
    set: u64,
    ancestors: &'a [u64],
    /// What each has left to give, or lacks, in satoshis times the set's weight.
    surplus: Vec<i128>,
    /// What has gone from a transaction to an ancestor.
    sent: HashMap<(usize, usize), i128>,
    /// For each, the descendants that have sent it something, which it can hand back.
    donors: Vec<u64>,
}

impl<'a> Flow<'a> {
    fn new(set: u64, own: &[Totals], ancestors: &'a [u64]) -> Self {
        let whole: Totals = bits(set).map(|i| own[i]).sum();
        let cross = |a: &Totals, b: &Totals| a.modified * i128::from(b.weight);
        let surplus = own.iter().map(|tx| cross(tx, &whole) - cross(&whole, tx));
        Self {
            set,
            ancestors,
            surplus: surplus.collect(),
            sent: HashMap::new(),
            donors: vec![0; own.len()],
        }
    }

    /// Searches from `start` for one that falls short. Returns all that it reached, and the shortest
    /// path, from its end backwards.
    fn search(&self, start: u64) -> (u64, Vec<usize>) {
        let (mut reached, mut before) = (start, [None; 64]);
        let mut queue: VecDeque<usize> = bits(start).collect();
        while let Some(at) = queue.pop_front() {
            if self.surplus[at] < 0 {
                let path = std::iter::successors(Some(at), |step| before[*step]);
                return (reached, path.collect());
            }
            let new = (self.ancestors[at] & self.set | self.donors[at]) & !reached;
            reached |= new;
            for next in bits(new) {
                before[next] = Some(at);
                queue.push_back(next);
            }
        }
        (reached, Vec::new())
    }

    /// Moves all the surplus that can move, and returns the transactions that the rest can reach.
    fn saturate(&mut self) -> u64 {
        loop {
            let rich = bits(self.set).filter(|i| self.surplus[*i] > 0);
            let (reached, path) = self.search(rich.fold(0, |all, i| all | 1 << i));
            let [end, .., start] = path[..] else {
                return reached;
            };
            let steps = || path.windows(2).map(|pair| (pair[1], pair[0]));
            let limits = steps().filter_map(|(from, to)| self.sent.get(&(to, from)).copied());
            let amount = limits.fold(self.surplus[start].min(-self.surplus[end]), i128::min);
            for (from, to) in steps() {
                match self.ancestors[from] >> to & 1 {
                    1 => self.send(from, to, amount),
                    _ => self.send(to, from, -amount),
                }
            }
            self.surplus[start] -= amount;
            self.surplus[end] += amount;
        }
    }

    fn send(&mut self, donor: usize, ancestor: usize, amount: i128) {
        let sent = self.sent.entry((donor, ancestor)).or_default();
        *sent += amount;
        self.donors[ancestor] |= 1 << donor;
        if *sent == 0 {
            self.sent.remove(&(donor, ancestor));
            self.donors[ancestor] &= !(1 << donor);
        }
    }

    /// The groups that can reach each other, once nothing falls short.
    fn components(&self) -> Vec<u64> {
        let mut by_reach: HashMap<u64, u64> = HashMap::new();
        for i in bits(self.set) {
            *by_reach.entry(self.search(1 << i).0).or_default() |= 1 << i;
        }
        by_reach.into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        /// Checked against every subset: of those that can be mined next, the chunks start with the
        /// one that pays best and is lightest.
        #[test]
        fn no_other_set_pays_better(
            transactions in prop::collection::vec((-2..6_i128, 1..4_u64, any::<(u8, u8)>()), 1..10),
        ) {
            let (mut own, mut ancestors) = (Vec::new(), Vec::<u64>::new());
            for (i, (modified, weight, (a, b))) in transactions.into_iter().enumerate() {
                own.push(Totals { modified, weight, ..Totals::default() });
                let parents = bits(u64::from(a & b) % (1 << i));
                ancestors.push(parents.fold(1 << i, |all, parent| all | ancestors[parent]));
            }
            let mut left = (1 << own.len()) - 1;
            let chunks = partition(left, &own, &ancestors);
            prop_assert_eq!(chunks.iter().sum::<u64>(), left);
            let totals = |set| bits(set).map(|i| own[i]).sum::<Totals>();
            while left != 0 {
                let is_ready = |set: &u64| {
                    set & !left == 0 && bits(*set).all(|i| ancestors[i] & left & !set == 0)
                };
                let ready = (1..=left).filter(is_ready);
                let best = ready.min_by(|a, b| totals(*a).cmp_rank(&totals(*b))).unwrap();
                prop_assert!(chunks.contains(&best), "{best:b} is not among {chunks:?}");
                left &= !best;
            }
        }
    }
}
