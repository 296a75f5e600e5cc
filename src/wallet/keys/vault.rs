//! The cryptography of an encrypted wallet. No I/O.
//!
//! ChaCha20-Poly1305 seals each secret under a random master key, and the master key under one that
//! Argon2id stretches from the passphrase. So a new passphrase changes one record.

use argon2::{Algorithm, Argon2, Params, Version};
use chacha20_poly1305::{ChaCha20Poly1305, Key, Nonce};
use rand::RngCore;
use rand::rngs::OsRng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::wallet::EncryptionError;

/// The costs of a new passphrase: RFC 9106's choice for when memory is limited.
const MEMORY_KIB: u32 = 64 * 1024;
const PASSES: u32 = 3;
const LANES: u32 = 4;
/// The most that a file can make the node spend.
const MAX_MEMORY_KIB: u32 = 2 * 1024 * 1024;
const MAX_PASSES: u32 = 64;

const MASTER_CONTEXT: &str = "master key";

pub(super) struct Cipher(Zeroizing<[u8; 32]>);

/// The nonce, the ciphertext and the tag, in hex.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub(in crate::wallet) struct Sealed(String);

impl Cipher {
    pub fn random() -> Self {
        Self(Zeroizing::new(random()))
    }

    /// Only the same `context` opens it.
    pub fn seal(&self, secret: &[u8], context: &str) -> Sealed {
        let (nonce, mut bytes) = (random(), secret.to_vec());
        let tag = (self.with(nonce)).encrypt(&mut bytes, Some(context.as_bytes()));
        Sealed(hex::encode([&nonce[..], &bytes, &tag].concat()))
    }

    pub fn open(&self, sealed: &Sealed, context: &str) -> Option<Zeroizing<Vec<u8>>> {
        let bytes = hex::decode(&sealed.0).ok()?;
        let (nonce, rest) = bytes.split_first_chunk()?;
        let (text, tag) = rest.split_last_chunk()?;
        let mut secret = Zeroizing::new(text.to_vec());
        let outcome = (self.with(*nonce)).decrypt(&mut secret, *tag, Some(context.as_bytes()));
        outcome.ok().map(|()| secret)
    }

    fn with(&self, nonce: [u8; 12]) -> ChaCha20Poly1305 {
        ChaCha20Poly1305::new(Key::new(*self.0), Nonce::new(nonce))
    }
}

/// The master key under a passphrase.
#[derive(Serialize, Deserialize)]
pub(in crate::wallet) struct Vault {
    argon2id: Stretching,
    master: Sealed,
}

#[derive(Serialize, Deserialize)]
struct Stretching {
    salt: String,
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Vault {
    pub(super) fn new(master: &Cipher, passphrase: &str) -> Result<Self, EncryptionError> {
        let argon2id = Stretching {
            salt: hex::encode(random::<16>()),
            memory_kib: MEMORY_KIB,
            passes: PASSES,
            lanes: LANES,
        };
        let master = (argon2id.stretch(passphrase)?).seal(&*master.0, MASTER_CONTEXT);
        Ok(Self { argon2id, master })
    }

    pub(super) fn open(&self, passphrase: &str) -> Result<Cipher, EncryptionError> {
        let opened = (self.argon2id.stretch(passphrase)?).open(&self.master, MASTER_CONTEXT);
        let master = opened.and_then(|bytes| bytes[..].try_into().ok());
        let master = master.ok_or(EncryptionError::WrongPassphrase)?;
        Ok(Cipher(Zeroizing::new(master)))
    }
}

impl Stretching {
    fn stretch(&self, passphrase: &str) -> Result<Cipher, EncryptionError> {
        if passphrase.is_empty() {
            return Err(EncryptionError::EmptyPassphrase);
        }
        let params = Params::new(self.memory_kib, self.passes, self.lanes, None).ok();
        let params = params
            .filter(|_| self.memory_kib <= MAX_MEMORY_KIB && self.passes <= MAX_PASSES)
            .ok_or(EncryptionError::Stretching)?;
        let salt = hex::decode(&self.salt).map_err(|_| EncryptionError::Stretching)?;
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into(passphrase.as_bytes(), &salt, &mut *key)
            .map_err(|_| EncryptionError::Stretching)?;
        Ok(Cipher(key))
    }
}

pub(super) fn random<const LENGTH: usize>() -> [u8; LENGTH] {
    let mut bytes = [0; LENGTH];
    OsRng.fill_bytes(&mut bytes);
    bytes
}
