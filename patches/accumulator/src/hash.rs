//! BIP340 tagged hashes under the prefix `securePrune/`.

use std::io;

use sha2::{Digest, Sha256};

/// The BIP340 hash of the concatenated `parts`, with the tag `securePrune/` + `tag`.
pub fn tagged_hash(tag: &str, parts: &[&[u8]]) -> [u8; 32] {
    TaggedHasher::new(tag).hash(parts)
}

/// A tagged hash whose tag is already absorbed. Make one outside a hot loop, and use it many times.
#[derive(Clone, Debug)]
pub struct TaggedHasher(Sha256);

impl TaggedHasher {
    /// Starts a hash with the tag `securePrune/` + `tag`.
    pub fn new(tag: &str) -> TaggedHasher {
        let tag = Sha256::new_with_prefix("securePrune/")
            .chain_update(tag)
            .finalize();
        TaggedHasher(Sha256::new_with_prefix(tag).chain_update(tag))
    }

    /// The hash of what was absorbed so far followed by `parts`. The hasher stays as it is.
    pub fn hash(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut hasher = self.clone();
        parts.iter().for_each(|part| hasher.update(part));
        hasher.finalize()
    }

    /// Absorbs `bytes`.
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// The hash of everything absorbed.
    pub fn finalize(self) -> [u8; 32] {
        self.0.finalize().into()
    }
}

impl io::Write for TaggedHasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
