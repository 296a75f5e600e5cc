//! The `keys` file of an encrypted wallet.

use std::fs;

use tempfile::TempDir;

use super::*;
use crate::wallet::EncryptionError;

const KEYS_V1: &str = include_str!("../fixtures/keys-v1");
/// That wallet with `avoid_reuse`, encrypted under [`PASSPHRASE`].
const KEYS_V2: &str = include_str!("../fixtures/keys-v2");
const PASSPHRASE: &str = "correct horse";

fn directory_with(text: &str) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("keys"), text).unwrap();
    directory
}

fn open(directory: &TempDir) -> Keys {
    Keys::open(directory.path(), 2, &|| false).unwrap()
}

fn text_in(directory: &TempDir) -> String {
    fs::read_to_string(directory.path().join("keys")).unwrap()
}

fn private_text(keys: &Keys) -> String {
    keys.keychains()[0].descriptor.private_text()
}

#[test]
fn version_2_keeps_its_bytes_and_meaning() {
    let (plain, directory) = (open(&directory_with(KEYS_V1)), directory_with(KEYS_V2));
    let mut keys = open(&directory);
    keys.replace_file(&keys.stored().unwrap()).unwrap();
    assert_eq!(text_in(&directory), KEYS_V2);

    assert!(keys.avoids_reuse() && keys.check_unlocked().is_err());
    assert_eq!(keys.labels(), plain.labels());
    assert!(plain.scripts().all(|script| keys.owns(script)));
    keys.unlock(PASSPHRASE, 60, 0).unwrap();
    assert_eq!(private_text(&keys), private_text(&plain));
}

#[test]
fn a_file_stays_in_version_1_until_it_needs_more() {
    let directory = directory_with(KEYS_V1);
    let mut keys = open(&directory);
    keys.refill(20).unwrap();
    assert!(text_in(&directory).starts_with(KEYS_V1));
    keys.set_avoid_reuse(true).unwrap();
    assert!(text_in(&directory).starts_with(&KEYS_V1.replace("keys 1", "keys 2")));
    let second = Keys::open(directory.path(), 2, &|| false);
    assert!(matches!(second, Err(WalletError::InUse(_))));
    drop(keys);
    assert_eq!(open(&directory).keychains()[0].range, 0..21);
}

#[test]
fn encrypting_leaves_no_secret_in_the_file_or_in_the_one_that_it_replaces() {
    let directory = directory_with(KEYS_V1);
    let old = fs::File::open(directory.path().join("keys")).unwrap();
    let mut keys = open(&directory);
    let secret = private_text(&keys);
    keys.encrypt("first", 0).unwrap();
    assert!(!text_in(&directory).contains("tprv") && !private_text(&keys).contains("tprv"));
    assert!(!std::io::read_to_string(old).unwrap().contains("tprv"));

    keys.change_passphrase("first", "second").unwrap();
    drop(keys);
    let mut keys = open(&directory);
    assert!(matches!(
        keys.unlock("first", 60, 0),
        Err(WalletError::Encryption(EncryptionError::WrongPassphrase))
    ));
    keys.unlock("second", 0, 0).unwrap();
    assert_eq!(private_text(&keys), secret);
    keys.lock_if_due();
    assert!(!keys.keychains()[0].descriptor.has_secrets());
}

#[test]
fn a_locked_wallet_hands_out_only_the_hardened_scripts_that_it_has_stored() {
    let directory = directory_with(KEYS_V2);
    let exhaust = |keys: &mut Keys| {
        let issued = (0..20).map_while(|_| keys.issue(AddressType::Bech32, Some("")).ok());
        let count = issued.count();
        let outcome = keys.peek(AddressType::Bech32, false);
        assert!(matches!(outcome, Err(WalletError::KeypoolRanOut)));
        count
    };
    let mut keys = open(&directory);
    assert_eq!(exhaust(&mut keys), 9);
    keys.unlock(PASSPHRASE, 60, 0).unwrap();
    drop(keys);
    assert_eq!(exhaust(&mut open(&directory)), 2);
}
