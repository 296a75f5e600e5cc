//! A wallet's descriptors, the scripts that it watches, and its labels.
//!
//! Each change is on the disk before it takes effect. Nothing that happens to the chain writes here.

mod encryption;
mod import;
mod keychain;
mod records;
mod scripts;
#[cfg(test)]
mod tests;
mod vault;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use bitcoin::{Address, Network, Script, ScriptBuf};

use super::journal::Journal;
use super::{AddressType, WalletError};
use crate::base::disk::{Durability, StoreError};
use crate::formats::descriptor::InputSize;
use encryption::Unlocked;
pub use import::{Import, NewWallet};
use keychain::parse_stored;
pub use keychain::{Keychain, Owner};
pub(super) use records::KeyRecord;
use scripts::Slot;
use vault::Vault;

/// Says whether long work is to be given up.
pub(super) type Stop<'a> = &'a (dyn Fn() -> bool + Sync);

pub struct Keys {
    journal: Journal<KeyRecord>,
    watch_only: bool,
    /// Absent from a wallet that has not stored it.
    blank: Option<bool>,
    has_own_seed: bool,
    avoid_reuse: bool,
    vault: Option<Vault>,
    unlocked: Option<Unlocked>,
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
            blank: None,
            has_own_seed: false,
            avoid_reuse: false,
            vault: None,
            unlocked: None,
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
        mut records: Vec<KeyRecord>,
        stop: Stop<'_>,
    ) -> Result<(), WalletError> {
        if (records.iter()).any(|record| matches!(record, KeyRecord::Descriptor { .. })) {
            self.check_unlocked()?;
        }
        if let Some(unlocked) = &self.unlocked {
            encryption::seal(&mut records, &unlocked.master)?;
        }
        self.store(records, stop)?;
        self.store_derived()
    }

    fn store(&mut self, mut records: Vec<KeyRecord>, stop: Stop<'_>) -> Result<(), WalletError> {
        if self.journal.admits(&records) {
            self.journal.append(&records)?;
            self.journal.sync()?;
        } else {
            let mut all = self.stored()?;
            let count = all.len();
            all.append(&mut records);
            let old = self.replace_file(&all)?;
            Durability::Synced.sync(self.journal.directory())?;
            old.erase()?;
            records = all.split_off(count);
        }
        records
            .into_iter()
            .try_for_each(|record| self.apply(record, stop))
    }

    /// The records in the file, which must be all that were written there.
    fn stored(&self) -> Result<Vec<KeyRecord>, StoreError> {
        let (_, contents) = Journal::open(self.journal.directory())?;
        let mut records = contents.records;
        if records.len() < self.journal.records() {
            let why = "it has changed while the wallet was loaded";
            return Err(StoreError::damaged(self.journal.path().display(), why));
        }
        records.truncate(self.journal.records());
        Ok(records)
    }

    /// Returns the file that it has replaced.
    fn replace_file(&mut self, records: &[KeyRecord]) -> Result<Journal<KeyRecord>, StoreError> {
        let new = Journal::put(self.journal.directory(), records)?;
        Ok(std::mem::replace(&mut self.journal, new))
    }

    fn apply(&mut self, record: KeyRecord, stop: Stop<'_>) -> Result<(), WalletError> {
        match record {
            KeyRecord::Wallet { watch_only, blank } => {
                (self.watch_only, self.blank) = (watch_only, blank);
            }
            KeyRecord::AvoidReuse(is_set) => self.avoid_reuse = is_set,
            KeyRecord::Vault(vault) => self.vault = Some(vault),
            KeyRecord::Label { script, label } => drop(self.labels.insert(script, label)),
            KeyRecord::Issued {
                keychain,
                next,
                end,
            } => {
                self.advance(keychain, next);
                if let Some((held, end)) = self.keychains.get(keychain).zip(end) {
                    self.watch(keychain, held.range.start..end, stop);
                }
            }
            KeyRecord::Derived { keychain, texts } => {
                if let Some(held) = self.keychains.get_mut(keychain) {
                    let (stored, range) =
                        (held.derived.get_or_insert_default(), held.range.clone());
                    for (index, text) in texts {
                        stored.insert(index, parse_stored(&text)?);
                    }
                    self.watch(keychain, range, stop);
                }
            }
            KeyRecord::Descriptor {
                text,
                timestamp,
                active,
                internal,
                start,
                end,
                next,
                secret,
                combo,
            } => {
                self.has_own_seed |= end == 0;
                let mut descriptor = parse_stored(&text)?;
                let is_hardened = secret.is_some() && encryption::is_hardened(&descriptor);
                let public_text = match secret {
                    Some(_) => text,
                    None => descriptor.public_text(),
                };
                if let Some((secret, unlocked)) = secret.as_ref().zip(self.unlocked.as_ref()) {
                    descriptor = secret.open(&unlocked.master, &public_text)?;
                }
                let input_size = descriptor.template().and_then(InputSize::of);
                let position = self.place(Keychain {
                    descriptor,
                    public_text,
                    input_size,
                    timestamp,
                    active,
                    internal,
                    range: start..start,
                    next,
                    secret,
                    came_alone: !combo,
                    came_in_combo: combo,
                    derived: is_hardened.then(BTreeMap::new),
                });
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
                keychain.derived = earlier.derived.take().or(keychain.derived);
                keychain.came_alone |= earlier.came_alone;
                keychain.came_in_combo |= earlier.came_in_combo;
                *earlier = keychain;
            }
            None => self.keychains.push(keychain),
        }
        position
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
        match keychain.script(keychain.next) {
            Err(_) if keychain.is_capped() => Err(WalletError::KeypoolRanOut),
            script => Ok(script?),
        }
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
            end: None,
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

    /// Whether it was made without keys of its own, and has made none since.
    pub fn is_blank(&self) -> bool {
        self.blank.unwrap_or(self.keychains.is_empty())
    }

    pub fn set_avoid_reuse(&mut self, is_set: bool) -> Result<(), WalletError> {
        self.write(vec![KeyRecord::AvoidReuse(is_set)], &|| false)
    }

    pub fn avoids_reuse(&self) -> bool {
        self.avoid_reuse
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
