//! The blocks of the active chain that a wallet has not read, by height.

use serde::{Deserialize, Serialize};

use crate::consensus::Height;

/// A run of blocks. It is empty if `last` is below `first`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    pub first: Height,
    pub last: Height,
}

impl Gap {
    pub fn new(first: Height, last: Height) -> Self {
        Self { first, last }
    }

    pub(super) fn at(height: Height) -> Self {
        Self::new(height, height)
    }

    pub(super) fn heights(self) -> impl Iterator<Item = Height> {
        (self.first.to_u32()..=self.last.to_u32()).map(Height::new)
    }

    fn is_empty(self) -> bool {
        self.last < self.first
    }

    /// What a user must know of it, on a node that holds the blocks from `first_held`.
    pub fn warning(self, first_held: Height) -> String {
        let Self { first, last } = self;
        let (cause, outlook) = if last <= first_held {
            let start = last + 1;
            let outlook = format!("Unbroken history starts at the prune height {start}");
            ("are pruned", outlook)
        } else {
            let outlook = "The wallet reads them as soon as it can".into();
            ("cannot be read", outlook)
        };
        format!(
            "The balance is complete, but the history has a gap: blocks {first} to {last} {cause}. \
             Payments received there are listed from their coins, so one that was also spent there \
             is missing, and so is what spent it. {outlook}."
        )
    }
}

/// Gaps in order. No two touch.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Gaps(Vec<Gap>);

impl Gaps {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Genesis pays nobody, so it is in no gap.
    pub(super) fn add(&mut self, gap: Gap) {
        let mut new = Gap::new(gap.first.max(Height::new(1)), gap.last);
        if new.is_empty() {
            return;
        }
        self.0.retain(|old| {
            let is_apart = old.last + 1 < new.first || new.last + 1 < old.first;
            if !is_apart {
                new = Gap::new(new.first.min(old.first), new.last.max(old.last));
            }
            is_apart
        });
        let place = self.0.partition_point(|old| old.first < new.first);
        self.0.insert(place, new);
    }

    pub(super) fn remove(&mut self, read: Gap) {
        if !read.is_empty() {
            let before = self.within(Gap::new(Height::new(1), read.first - 1));
            let after = self.within(Gap::new(read.last + 1, Height::MAX));
            self.0 = [before, after].concat();
        }
    }

    /// The parts that lie in `bounds`.
    pub fn within(&self, bounds: Gap) -> Vec<Gap> {
        let clip = |gap: &Gap| Gap::new(gap.first.max(bounds.first), gap.last.min(bounds.last));
        let clipped = self.0.iter().map(clip);
        clipped.filter(|gap| !gap.is_empty()).collect()
    }

    /// The parts that `earlier` does not have.
    pub(super) fn since(&self, earlier: &Self) -> Vec<Gap> {
        let mut new = self.clone();
        earlier.0.iter().for_each(|gap| new.remove(*gap));
        new.0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn gaps_are_a_set_of_heights(steps: Vec<(bool, u8, u8)>) {
            let (mut gaps, mut model) = (Gaps::default(), BTreeSet::new());
            for (adds, first, last) in steps {
                let gap = Gap::new(Height::new((first % 32).into()), Height::new((last % 32).into()));
                if adds {
                    gaps.add(gap);
                    model.extend(gap.heights().filter(|height| *height > Height::GENESIS));
                } else {
                    gaps.remove(gap);
                    model.retain(|height| !(gap.first..=gap.last).contains(height));
                }
                prop_assert!(gaps.0.iter().flat_map(|gap| gap.heights()).eq(model.iter().copied()));
                prop_assert!(gaps.0.windows(2).all(|pair| pair[0].last + 1 < pair[1].first));
            }
        }
    }
}
