//! The scripts that a wallet watches, and how that set grows.

use std::collections::BTreeSet;
use std::ops::Range;

use bitcoin::Script;
use rayon::prelude::*;

use super::{KeyRecord, Keychain, Keys, Owner, Stop};
use crate::wallet::WalletError;

/// One past the last index that BIP32 can derive.
const INDEX_END: u32 = 1 << 31;
/// How many scripts are derived between two checks for a stop.
const SCRIPTS_PER_CHECK: usize = 256;

/// Which script of which keychain.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    keychain: usize,
    index: u32,
}

impl Keys {
    /// Widens a keychain's range to cover `wanted`, as far as its scripts can be had.
    pub(super) fn watch(&mut self, position: usize, mut wanted: Range<u32>, stop: Stop<'_>) {
        let keychain = &mut self.keychains[position];
        if let Some(stored) = keychain.derived.as_ref().filter(|_| keychain.is_capped()) {
            let Some((first, last)) = stored.keys().next().zip(stored.keys().next_back()) else {
                return;
            };
            wanted = *first..last.saturating_add(1);
        }
        let old = keychain.range.clone();
        keychain.range = old.start.min(wanted.start)..old.end.max(wanted.end);
        let keychain = &*keychain;
        let new = Vec::from_iter((wanted.start..old.start).chain(old.end..wanted.end));
        let batches = new.par_chunks(SCRIPTS_PER_CHECK).filter(|_| !stop());
        // BIP32 skips the rare index that gives no key.
        let scripts: Vec<_> = (batches.flatten_iter())
            .filter_map(|i| Some((*i, keychain.script(*i).ok()?)))
            .collect();
        let power = |k: &Keychain| (k.has_secrets(), k.descriptor.is_solvable());
        let own_power = power(keychain);
        for (index, script) in scripts.into_iter().take_while(|_| !stop()) {
            let mut slot = Slot {
                keychain: position,
                index,
            };
            let Some(held) = self.slots.get_mut(&script) else {
                self.slots.insert(script, slot);
                continue;
            };
            if power(&self.keychains[held.keychain]) < own_power {
                std::mem::swap(held, &mut slot);
            }
            self.overlaps.entry(script).or_default().push(slot);
        }
    }

    /// Notes that a keychain's indexes below `next` are used, and watches those that follow.
    pub(in crate::wallet) fn advance(&mut self, position: usize, next: u32) {
        self.advance_until(position, next, &|| false);
    }

    pub(super) fn advance_until(&mut self, position: usize, next: u32, stop: Stop<'_>) {
        let Some(keychain) = self.keychains.get_mut(position) else {
            return;
        };
        if keychain.descriptor.is_ranged() {
            keychain.next = keychain.next.max(next);
            let end = keychain.next.saturating_add(self.lookahead).min(INDEX_END);
            if end > keychain.range.end {
                let start = keychain.range.start;
                self.watch(position, start..end, stop);
            }
        }
    }

    fn slots_of(&self, script: &Script) -> impl Iterator<Item = Slot> + use<'_> {
        let first = self.slots.get(script);
        let others = first.and_then(|_| self.overlaps.get(script));
        first
            .into_iter()
            .chain(others.into_iter().flatten())
            .copied()
    }

    /// Whether `script` is ours; if so, it will not be handed out from now on.
    pub(in crate::wallet) fn notice(&mut self, script: &Script) -> bool {
        let slots = Vec::from_iter(self.slots_of(script));
        for slot in &slots {
            self.advance(slot.keychain, slot.index + 1);
        }
        !slots.is_empty()
    }

    /// The public texts of all the descriptors that have `script`.
    pub fn parent_descriptors(&self, script: &Script) -> Vec<String> {
        let positions = BTreeSet::from_iter(self.slots_of(script).map(|slot| slot.keychain));
        let sources = |position: usize| self.keychains[position].sources(false);
        let sources = positions.into_iter().flat_map(sources);
        sources.map(|(text, _)| text).collect()
    }

    /// How many scripts are watched.
    pub(in crate::wallet) fn watched(&self) -> usize {
        self.slots.len()
    }

    /// Of the keychains that have `script`, the one that can do most with it.
    pub fn owner(&self, script: &Script) -> Option<Owner<'_>> {
        self.owners(script).next()
    }

    pub fn owners(&self, script: &Script) -> impl Iterator<Item = Owner<'_>> + use<'_> {
        self.slots_of(script).map(|slot| Owner {
            keychain: &self.keychains[slot.keychain],
            index: slot.index,
        })
    }

    pub fn owns(&self, script: &Script) -> bool {
        self.slots.contains_key(script)
    }

    pub(in crate::wallet) fn scripts(&self) -> impl Iterator<Item = &Script> {
        self.slots.keys().map(|script| script.as_script())
    }

    /// Makes each active keychain watch at least `count` unused scripts, from now on.
    pub(in crate::wallet) fn refill(&mut self, count: u32) -> Result<(), WalletError> {
        self.check_unlocked()?;
        let active = self.keychains.iter().enumerate().filter(|(_, k)| k.active);
        let records = active.filter_map(|(keychain, Keychain { next, range, .. })| {
            let end = next.saturating_add(count).min(INDEX_END);
            (end > range.end).then_some(KeyRecord::Issued {
                keychain,
                next: *next,
                end: Some(end),
            })
        });
        self.write(records.collect(), &|| false)
    }
}
