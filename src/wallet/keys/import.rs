//! How descriptors get into a wallet: from a fresh seed, or from its user.

use std::ops::Range;
use std::path::Path;

use bitcoin::Network;
use bitcoin::bip32::Xpriv;
use zeroize::Zeroizing;

use super::{KeyRecord, Keychain, Keys, encryption, vault};
use crate::formats::descriptor::{Descriptor, DescriptorError, parse_stored};
use crate::wallet::journal::Journal;
use crate::wallet::{AddressType, ImportError, WalletError};

/// How far a descriptor's new range may be from its old one.
const MAX_DISTANCE: u32 = 1_000_000;

/// What a new wallet starts with.
#[derive(Default, Clone, Copy)]
pub struct NewWallet<'a> {
    /// It never holds private keys.
    pub watch_only: bool,
    /// It starts without descriptors.
    pub blank: bool,
    pub avoid_reuse: bool,
    pub passphrase: Option<&'a str>,
}

/// A request to add a descriptor, or to change one that the wallet has.
pub struct Import {
    pub descriptor: Descriptor,
    pub timestamp: u64,
    pub active: bool,
    pub internal: bool,
    pub range: Option<Range<u32>>,
    pub next: Option<u32>,
    pub label: Option<String>,
    /// It is one of the script types of a `combo`.
    pub combo: bool,
}

impl Import {
    /// Only such a descriptor can be active.
    pub fn has_addresses(&self) -> bool {
        AddressType::of(&self.descriptor).is_some()
    }

    /// The active descriptor that a wallet with the seed `master` has for `kind`.
    pub fn standard(
        master: &Xpriv,
        kind: AddressType,
        internal: bool,
        now: u64,
    ) -> Result<Self, WalletError> {
        Ok(Self {
            descriptor: super::parse_stored(&standard_descriptor(master, kind, internal))?,
            timestamp: now,
            active: true,
            internal,
            range: None,
            next: None,
            label: None,
            combo: false,
        })
    }
}

impl Keys {
    /// Writes the file of a new wallet.
    pub(in crate::wallet) fn create(
        directory: &Path,
        new: NewWallet<'_>,
        now: u64,
    ) -> Result<(), WalletError> {
        let mut records = vec![KeyRecord::Wallet {
            watch_only: new.watch_only,
            blank: Some(new.blank),
        }];
        records.extend(new.avoid_reuse.then_some(KeyRecord::AvoidReuse(true)));
        if !(new.watch_only || new.blank) {
            records.extend(seed_records(now)?);
        }
        if let Some(passphrase) = new.passphrase {
            records = encryption::encrypted(records, passphrase)?;
        }
        Journal::create(directory, &records)?;
        Ok(())
    }

    /// Notes that the wallet has made descriptors of its own.
    pub fn end_blankness(&mut self) -> Result<(), WalletError> {
        let record = KeyRecord::Wallet {
            watch_only: self.watch_only,
            blank: Some(false),
        };
        self.write(vec![record], &|| false)
    }

    /// Checks `import`, and gives the records that carry it out.
    pub(in crate::wallet) fn records_for(
        &self,
        import: Import,
    ) -> Result<Vec<KeyRecord>, WalletError> {
        let has_addresses = import.has_addresses();
        let Import {
            descriptor,
            timestamp,
            active,
            internal,
            range,
            next,
            label,
            combo,
        } = import;
        self.check_unlocked()?;
        let ranged = descriptor.is_ranged();
        let faults = [
            (!ranged && range.is_some(), ImportError::NeedlessRange),
            (!ranged && active, ImportError::ActiveUnranged),
            (ranged && label.is_some(), ImportError::RangedLabel),
            (internal && label.is_some(), ImportError::InternalLabel),
            (
                self.watch_only && descriptor.has_secrets(),
                ImportError::UnwantedSecrets,
            ),
            (
                !self.watch_only && !descriptor.has_secrets(),
                ImportError::NoSecrets,
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(holds, _)| *holds) {
            return Err(fault.into());
        }
        let earlier = self
            .positions
            .get(&descriptor.public_text())
            .map(|p| &self.keychains[*p]);
        let range = range.unwrap_or(0..if ranged { self.lookahead } else { 1 });
        let next = next.filter(|_| ranged).unwrap_or(range.start);
        if !range.contains(&next) {
            return Err(ImportError::NextIndex.into());
        }
        // Everything between two ranges of one descriptor is watched too.
        if let Some(Keychain { range: old, .. }) = earlier
            && range
                .start
                .saturating_sub(old.end)
                .max(old.start.saturating_sub(range.end))
                > MAX_DISTANCE
        {
            return Err(ImportError::DistantRange(old.start, old.end.saturating_sub(1)).into());
        }
        let script = descriptor.script(range.start)?;
        // A descriptor that comes again must not cost the wallet a private key.
        let text = match earlier {
            Some(earlier) => earlier.descriptor.merged_text(&descriptor),
            None => descriptor.private_text(),
        };
        // A text that did not read back would keep the whole wallet from loading.
        parse_stored(&text)?;
        let mut records = vec![KeyRecord::Descriptor {
            text,
            timestamp: earlier.map_or(timestamp, |earlier| earlier.timestamp.min(timestamp)),
            active: active && has_addresses,
            internal,
            start: range.start,
            end: range.end,
            next,
            secret: None,
            combo,
        }];
        if !ranged && !internal {
            let label = label
                .or_else(|| self.labels.get(&script).cloned())
                .unwrap_or_default();
            records.push(KeyRecord::Label { script, label });
        }
        Ok(records)
    }
}

/// A receiving and a change descriptor of every address type, from a fresh seed.
pub(super) fn seed_records(now: u64) -> Result<Vec<KeyRecord>, DescriptorError> {
    let seed = Zeroizing::new(vault::random::<32>());
    let master = Xpriv::new_master(Network::Regtest, &*seed);
    let master = master.map_err(|error| DescriptorError::Invalid(error.to_string()))?;
    let records = [false, true].map(|internal| {
        AddressType::ALL.map(|kind| KeyRecord::Descriptor {
            text: standard_descriptor(&master, kind, internal),
            timestamp: now,
            active: true,
            internal,
            start: 0,
            end: 0,
            next: 0,
            secret: None,
            combo: false,
        })
    });
    Ok(records.into_iter().flatten().collect())
}

/// The descriptor of BIP44, BIP49, BIP84 or BIP86 for the first account on a test network.
fn standard_descriptor(master: &Xpriv, kind: AddressType, internal: bool) -> String {
    let key = |purpose: u32| format!("{master}/{purpose}h/1h/0h/{}/*", u8::from(internal));
    match kind {
        AddressType::Legacy => format!("pkh({})", key(44)),
        AddressType::P2shSegwit => format!("sh(wpkh({}))", key(49)),
        AddressType::Bech32 => format!("wpkh({})", key(84)),
        AddressType::Bech32m => format!("tr({})", key(86)),
    }
}
