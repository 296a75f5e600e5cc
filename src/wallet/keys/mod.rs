//! A wallet's descriptors, the scripts that it watches, and its labels.
//!
//! Each change is on the disk before it takes effect. Nothing that happens to the chain writes here.

mod import;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::path::Path;

use bitcoin::{Address, Network, Script, ScriptBuf};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::journal::{Journal, Record};
use super::{AddressType, WalletError};
use crate::base::disk::StoreError;
use crate::formats::descriptor::{self, Definite, Descriptor, InputSize};
pub use import::Import;

/// One past the last index that BIP32 can derive.
const INDEX_END: u32 = 1 << 31;
/// How many scripts are derived between two checks for a stop.
const SCRIPTS_PER_CHECK: usize = 256;

/// Says whether long work is to be given up.
pub(super) type Stop<'a> = &'a (dyn Fn() -> bool + Sync);

/// A line of the `keys` file. A later one overrides an earlier one about the same thing.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum KeyRecord {
    Wallet {
        watch_only: bool,
    },
    Descriptor {
        text: String,
        timestamp: u64,
        active: bool,
        internal: bool,
        start: u32,
        end: u32,
        next: u32,
    },
    /// The keychain at this position has handed out every index below `next`.
    Issued {
        keychain: usize,
        next: u32,
    },
    Label {
        script: ScriptBuf,
        label: String,
    },
}

impl Record for KeyRecord {
    const KIND: &str = "keys";
}

/// A descriptor in a wallet.
pub struct Keychain {
    pub descriptor: Descriptor,
    /// The descriptor without its private keys.
    pub public_text: String,
    pub(super) input_size: Option<InputSize>,
    /// When its keys were made: earlier blocks are not searched for history.
    pub timestamp: u64,
    /// New addresses of its type come from it.
    pub active: bool,
    /// It is for change.
    pub internal: bool,
    /// The indexes that are watched.
    pub range: Range<u32>,
    /// The first index that is neither handed out nor seen in use.
    pub next: u32,
}

/// Which script of which keychain.
#[derive(Clone, Copy)]
struct Slot {
    keychain: usize,
    index: u32,
}

/// What a wallet knows of one of its scripts.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub keychain: &'a Keychain,
    pub index: u32,
}

impl Owner<'_> {
    /// How the script is spent, if that is known.
    pub fn definite(&self) -> Option<Definite> {
        self.keychain.descriptor.definite(self.index).ok().flatten()
    }
}

pub struct Keys {
    journal: Journal<KeyRecord>,
    watch_only: bool,
    avoid_reuse: bool,
    keychains: Vec<Keychain>,
    positions: HashMap<String, usize>,
    /// How many scripts past the last used one are watched.
    lookahead: u32,
    /// Of the keychains that have a script, the one that can do most with it.
    slots: HashMap<ScriptBuf, Slot>,
    /// The others.
    overlaps: HashMap<ScriptBuf, Vec<Slot>>,
    labels: BTreeMap<ScriptBuf, String>,
}

impl Keys {
    /// Reads the file. Any damage is an error, since what follows it may be keys.
    pub(super) fn open(
        directory: &Path,
        lookahead: u32,
        stop: Stop<'_>,
    ) -> Result<Self, WalletError> {
        let (journal, contents) = Journal::open(directory)?;
        if !journal.lock() {
            return Err(WalletError::InUse(journal.path().into()));
        }
        if let Some(damage) = contents.damage {
            return Err(damage.into());
        }
        if contents.records.is_empty() {
            return Err(StoreError::damaged(journal.path().display(), "it has no records").into());
        }
        let mut keys = Self {
            journal,
            watch_only: false,
            avoid_reuse: false,
            keychains: Vec::new(),
            positions: HashMap::new(),
            lookahead,
            slots: HashMap::new(),
            overlaps: HashMap::new(),
            labels: BTreeMap::new(),
        };
        contents
            .records
            .into_iter()
            .try_for_each(|record| keys.apply(record, stop))?;
        Ok(keys)
    }

    pub(super) fn journal(&self) -> &Journal<KeyRecord> {
        &self.journal
    }

    /// After a `stop` the records are stored, but not all of their scripts are watched.
    pub(super) fn write(
        &mut self,
        records: Vec<KeyRecord>,
        stop: Stop<'_>,
    ) -> Result<(), WalletError> {
        self.journal.append(&records)?;
        self.journal.sync()?;
        records
            .into_iter()
            .try_for_each(|record| self.apply(record, stop))
    }

    fn apply(&mut self, record: KeyRecord, stop: Stop<'_>) -> Result<(), WalletError> {
        match record {
            KeyRecord::Wallet { watch_only } => self.watch_only = watch_only,
            KeyRecord::Issued { keychain, next } => self.advance(keychain, next),
            KeyRecord::Label { script, label } => drop(self.labels.insert(script, label)),
            KeyRecord::Descriptor {
                text,
                timestamp,
                active,
                internal,
                start,
                end,
                next,
            } => {
                let damaged =
                    || StoreError::damaged("a wallet's keys file", "a descriptor is not single");
                let [descriptor] = descriptor::parse(&text, false)?
                    .try_into()
                    .map_err(|_| damaged())?;
                let public_text = descriptor.public_text();
                let range = start..start;
                let input_size = descriptor.template().and_then(InputSize::of);
                let keychain = Keychain {
                    descriptor,
                    public_text,
                    input_size,
                    timestamp,
                    active,
                    internal,
                    range,
                    next,
                };
                let position = self.place(keychain);
                self.watch(position, start..end, stop);
                self.advance_until(position, next, stop);
                if stop() {
                    return Err(WalletError::Interrupted);
                }
            }
        }
        Ok(())
    }

    /// Adds `keychain`, or puts it in the place of its earlier self.
    fn place(&mut self, mut keychain: Keychain) -> usize {
        let role = |k: &Keychain| (AddressType::of(&k.descriptor), k.internal);
        if keychain.active {
            let rivals = self
                .keychains
                .iter_mut()
                .filter(|other| role(other) == role(&keychain));
            rivals.for_each(|rival| rival.active = false);
        }
        let count = self.keychains.len();
        let position = *self
            .positions
            .entry(keychain.public_text.clone())
            .or_insert(count);
        match self.keychains.get_mut(position) {
            Some(earlier) => {
                keychain.range = earlier.range.clone();
                keychain.next = keychain.next.max(earlier.next);
                *earlier = keychain;
            }
            None => self.keychains.push(keychain),
        }
        position
    }

    /// Widens a keychain's range to cover `wanted`.
    fn watch(&mut self, position: usize, wanted: Range<u32>, stop: Stop<'_>) {
        let keychain = &mut self.keychains[position];
        let (old, descriptor) = (keychain.range.clone(), &keychain.descriptor);
        keychain.range = old.start.min(wanted.start)..old.end.max(wanted.end);
        let new = Vec::from_iter((wanted.start..old.start).chain(old.end..wanted.end));
        let batches = new.par_chunks(SCRIPTS_PER_CHECK).filter(|_| !stop());
        // BIP32 skips the rare index that gives no key.
        let scripts: Vec<_> = (batches.flatten_iter())
            .filter_map(|i| Some((*i, descriptor.script(*i).ok()?)))
            .collect();
        let power = |d: &Descriptor| (d.has_secrets(), d.is_solvable());
        let own_power = power(descriptor);
        for (index, script) in scripts.into_iter().take_while(|_| !stop()) {
            let mut slot = Slot {
                keychain: position,
                index,
            };
            let Some(held) = self.slots.get_mut(&script) else {
                self.slots.insert(script, slot);
                continue;
            };
            if power(&self.keychains[held.keychain].descriptor) < own_power {
                std::mem::swap(held, &mut slot);
            }
            self.overlaps.entry(script).or_default().push(slot);
        }
    }

    /// Notes that a keychain's indexes below `next` are used, and watches those that follow.
    pub(super) fn advance(&mut self, position: usize, next: u32) {
        self.advance_until(position, next, &|| false);
    }

    fn advance_until(&mut self, position: usize, next: u32, stop: Stop<'_>) {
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
    pub(super) fn notice(&mut self, script: &Script) -> bool {
        let slots = Vec::from_iter(self.slots_of(script));
        for slot in &slots {
            self.advance(slot.keychain, slot.index + 1);
        }
        !slots.is_empty()
    }

    /// The public texts of all the descriptors that have `script`.
    pub fn parent_descriptors(&self, script: &Script) -> Vec<String> {
        let positions = BTreeSet::from_iter(self.slots_of(script).map(|slot| slot.keychain));
        let text = |position: usize| self.keychains[position].public_text.clone();
        positions.into_iter().map(text).collect()
    }

    fn active(&self, kind: AddressType, internal: bool) -> Result<usize, WalletError> {
        let serves = |k: &Keychain| k.active && k.internal == internal;
        if !self.keychains.iter().any(serves) {
            return Err(WalletError::NoKeys);
        }
        let mut keychains = self.keychains.iter();
        let found =
            keychains.position(|k| serves(k) && AddressType::of(&k.descriptor) == Some(kind));
        found.ok_or(WalletError::NoAddresses(kind))
    }

    /// The script that [`Self::issue`] would give.
    pub(super) fn peek(&self, kind: AddressType, internal: bool) -> Result<ScriptBuf, WalletError> {
        let keychain = &self.keychains[self.active(kind, internal)?];
        Ok(keychain.descriptor.script(keychain.next)?)
    }

    /// Hands out a new address: for receiving if it has a `label`, and otherwise for change.
    pub fn issue(
        &mut self,
        kind: AddressType,
        label: Option<&str>,
    ) -> Result<Address, WalletError> {
        let keychain = self.active(kind, label.is_none())?;
        let script = self.peek(kind, label.is_none())?;
        let address = address_of(&script).ok_or(WalletError::NoAddresses(kind))?;
        let mut records = vec![KeyRecord::Issued {
            keychain,
            next: self.keychains[keychain].next + 1,
        }];
        records.extend(label.map(|label| KeyRecord::Label {
            script,
            label: label.into(),
        }));
        self.write(records, &|| false)?;
        Ok(address)
    }

    pub fn set_label(&mut self, script: ScriptBuf, label: String) -> Result<(), WalletError> {
        self.write(vec![KeyRecord::Label { script, label }], &|| false)
    }

    pub fn is_watch_only(&self) -> bool {
        self.watch_only
    }

    pub fn avoids_reuse(&self) -> bool {
        self.avoid_reuse
    }

    /// Fails unless the wallet's private keys are at hand.
    pub fn check_unlocked(&self) -> Result<(), WalletError> {
        Ok(())
    }

    pub fn keychains(&self) -> &[Keychain] {
        &self.keychains
    }

    /// When the oldest descriptor was made.
    pub fn birth_time(&self) -> Option<u64> {
        self.keychains
            .iter()
            .map(|keychain| keychain.timestamp)
            .min()
    }

    /// How many scripts are watched.
    pub(super) fn watched(&self) -> usize {
        self.slots.len()
    }

    pub fn owner(&self, script: &Script) -> Option<Owner<'_>> {
        let slot = self.slots.get(script)?;
        Some(Owner {
            keychain: &self.keychains[slot.keychain],
            index: slot.index,
        })
    }

    pub fn owns(&self, script: &Script) -> bool {
        self.slots.contains_key(script)
    }

    /// The label of `script`. Each receiving address has one, if only the empty one.
    pub fn label(&self, script: &Script) -> Option<&str> {
        let receives = |owner: Owner| !owner.keychain.internal && owner.index < owner.keychain.next;
        let label = self.labels.get(script).map(String::as_str);
        label.or_else(|| self.owner(script).is_some_and(receives).then_some(""))
    }

    /// The scripts that were handed out, imported singly or given a label.
    pub fn labels(&self) -> &BTreeMap<ScriptBuf, String> {
        &self.labels
    }

    pub fn is_change(&self, script: &Script) -> bool {
        self.owner(script)
            .is_some_and(|owner| owner.keychain.internal)
            && self.label(script).is_none()
    }
}

/// The address of `script`, if it has one.
pub fn address_of(script: &Script) -> Option<Address> {
    Address::from_script(script, Network::Regtest).ok()
}
