//! Encrypting, locking and unlocking a wallet's private keys.
//!
//! A locked wallet has only public descriptors. They give all of its scripts, except in a range of
//! hardened steps. Those scripts are stored one by one whenever the wallet is unlocked.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rayon::prelude::*;
use tracing::warn;

use super::import::seed_records;
use super::keychain::{hd_keys, parse_stored};
use super::records::Secret;
use super::vault::{Cipher, Vault};
use super::{KeyRecord, Keys};
use crate::base::disk::{Durability, StoreError};
use crate::formats::descriptor::Descriptor;
use crate::wallet::{EncryptionError, WalletError};

/// The master key of a wallet, while it is unlocked.
pub(super) struct Unlocked {
    pub master: Cipher,
    /// By the real clock, which `setmocktime` does not hold up.
    deadline: Instant,
    /// The same by the node's clock.
    until: u64,
}

impl Keys {
    pub fn is_encrypted(&self) -> bool {
        self.vault.is_some()
    }

    /// Fails unless the wallet's private keys are at hand.
    pub fn check_unlocked(&self) -> Result<(), WalletError> {
        if self.is_encrypted() && self.unlocked.is_none() {
            return Err(WalletError::Locked);
        }
        Ok(())
    }

    /// For an encrypted wallet, when it locks again, or zero if it is locked.
    pub fn unlocked_until(&self) -> Option<u64> {
        let until = self.unlocked.as_ref().map_or(0, |unlocked| unlocked.until);
        self.is_encrypted().then_some(until)
    }

    /// Writes the file anew with no private key in the clear, and leaves the wallet locked. A wallet
    /// that made its own seed goes on with a new one, since the old one has been on the disk.
    pub fn encrypt(&mut self, passphrase: &str, now: u64) -> Result<(), WalletError> {
        if self.watch_only {
            return Err(EncryptionError::NoSecrets.into());
        }
        if self.is_encrypted() {
            return Err(EncryptionError::Encrypted.into());
        }
        let mut records = self.stored()?;
        if self.blank.map_or(self.has_own_seed, |blank| !blank) {
            records.extend(seed_records(now)?);
        }
        let mut records = encrypted(records, passphrase)?;
        for (position, keychain) in self.keychains.iter().enumerate() {
            if is_hardened(&parse_stored(&keychain.public_text)?) {
                let indexes = keychain.range.clone().collect();
                records.push(derived(position, &keychain.descriptor, indexes));
            }
        }
        let old = self.replace_file(&records)?;
        for record in records {
            self.apply(record, &|| false)?;
        }
        Durability::Synced.sync(self.journal.directory())?;
        Ok(old.erase()?)
    }

    pub fn change_passphrase(&mut self, old: &str, new: &str) -> Result<(), WalletError> {
        if new.is_empty() {
            return Err(EncryptionError::EmptyPassphrase.into());
        }
        let vault = Vault::new(&self.open_vault(old)?, new)?;
        let mut records = self.stored()?;
        records.retain(|record| !matches!(record, KeyRecord::Vault(_)));
        records.push(KeyRecord::Vault(vault));
        let old = self.replace_file(&records)?;
        if let Some(KeyRecord::Vault(vault)) = records.pop() {
            self.vault = Some(vault);
        }
        Durability::Synced.sync(self.journal.directory())?;
        Ok(old.erase()?)
    }

    /// Keeps the private keys at hand for `seconds` from `now`. The wallet may watch more scripts
    /// afterwards.
    pub(in crate::wallet) fn unlock(
        &mut self,
        passphrase: &str,
        seconds: u32,
        now: u64,
    ) -> Result<(), WalletError> {
        let master = self.open_vault(passphrase)?;
        let opened = self
            .keychains
            .iter()
            .map(|keychain| match &keychain.secret {
                Some(secret) => secret.open(&master, &keychain.public_text),
                None => Ok(keychain.descriptor.clone()),
            });
        let opened: Vec<Descriptor> = opened.collect::<Result<_, _>>()?;
        for (position, descriptor) in opened.into_iter().enumerate() {
            self.keychains[position].descriptor = descriptor;
            self.advance(position, 0);
        }
        self.unlocked = Some(Unlocked {
            master,
            deadline: Instant::now() + Duration::from_secs(seconds.into()),
            until: now.saturating_add(seconds.into()),
        });
        self.store_derived().inspect_err(|_| self.lock())
    }

    /// Drops the private keys of an encrypted wallet.
    pub fn lock(&mut self) {
        if let Err(fault) = self.store_derived() {
            warn!(
                "Some hardened addresses are not watched after a restart, until an unlock: {fault}"
            );
        }
        self.unlocked = None;
        for keychain in self.keychains.iter_mut().filter(|k| k.secret.is_some()) {
            keychain.descriptor = parse_stored(&keychain.public_text)
                .expect("the same text was read when its record was applied");
        }
    }

    pub(in crate::wallet) fn lock_if_due(&mut self) {
        if (self.unlocked.as_ref()).is_some_and(|unlocked| unlocked.deadline <= Instant::now()) {
            self.lock();
        }
    }

    fn open_vault(&self, passphrase: &str) -> Result<Cipher, EncryptionError> {
        (self.vault.as_ref().ok_or(EncryptionError::NotEncrypted)?).open(passphrase)
    }

    /// Stores the watched scripts that a locked wallet could not derive.
    pub(super) fn store_derived(&mut self) -> Result<(), WalletError> {
        let mut records = Vec::new();
        for (position, keychain) in self.keychains.iter().enumerate() {
            if let Some(stored) = keychain.derived.as_ref().filter(|_| !keychain.is_capped())
                && stored.len() < keychain.range.len()
            {
                let missing = keychain.range.clone().filter(|i| !stored.contains_key(i));
                records.push(derived(position, &keychain.descriptor, missing.collect()));
            }
        }
        if records.is_empty() {
            return Ok(());
        }
        self.store(records, &|| false)
    }
}

impl Secret {
    pub(super) fn open(
        &self,
        master: &Cipher,
        public_text: &str,
    ) -> Result<Descriptor, WalletError> {
        let damaged = || StoreError::damaged("a wallet's keys file", "a key cannot be decrypted");
        let text = master.open(&self.text, public_text).ok_or_else(damaged)?;
        parse_stored(str::from_utf8(&text).map_err(|_| damaged())?)
    }
}

/// Whether the scripts of a public descriptor take private keys to derive.
pub(super) fn is_hardened(public: &Descriptor) -> bool {
    public.script(0).is_err()
}

fn derived(keychain: usize, descriptor: &Descriptor, indexes: Vec<u32>) -> KeyRecord {
    let text = |index: u32| Some((index, descriptor.text_at(index).ok()?));
    let texts: BTreeMap<u32, String> = indexes.into_par_iter().filter_map(text).collect();
    KeyRecord::Derived { keychain, texts }
}

/// `records` under a new master key, and that key under `passphrase`.
pub(super) fn encrypted(
    mut records: Vec<KeyRecord>,
    passphrase: &str,
) -> Result<Vec<KeyRecord>, WalletError> {
    let master = Cipher::random();
    seal(&mut records, &master)?;
    records.push(KeyRecord::Vault(Vault::new(&master, passphrase)?));
    Ok(records)
}

/// Takes the private keys out of the texts of `records`.
pub(super) fn seal(records: &mut [KeyRecord], master: &Cipher) -> Result<(), WalletError> {
    for record in records {
        if let KeyRecord::Descriptor { text, secret, .. } = record {
            let descriptor = parse_stored(text)?;
            let public_text = descriptor.public_text();
            // A text that did not read back would keep the whole wallet from loading.
            parse_stored(&public_text)?;
            *secret = Some(Secret {
                text: master.seal(text.as_bytes(), &public_text),
                hd_keys: hd_keys(&descriptor),
            });
            *text = public_text;
        }
    }
    Ok(())
}
