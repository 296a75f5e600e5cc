//! The bytes of `mempool.dat`.
//!
//! ```text
//! file  = "spmp" ‖ u16 1 ‖ entries, parents first ‖ SHA-256 of all before
//! entry = u64 time ‖ u8 unbroadcast ‖ transaction
//! ```

use bitcoin::Transaction;
use bitcoin::consensus::{Decodable, serialize};
use sha2::{Digest, Sha256};

const MAGIC: &[u8; 4] = b"spmp";
const VERSION: u16 = 1;

/// When a transaction came, whether it is unbroadcast, and the transaction.
pub type Saved = (u64, bool, Transaction);

pub fn encode<'a>(entries: impl IntoIterator<Item = (u64, bool, &'a Transaction)>) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    for entry in entries {
        bytes.extend(serialize(&entry));
    }
    bytes.extend(Sha256::digest(&bytes));
    bytes
}

/// The error says what is wrong with the file.
pub fn decode(bytes: &[u8]) -> Result<Vec<Saved>, String> {
    let rest = bytes
        .strip_prefix(MAGIC)
        .and_then(<[u8]>::split_first_chunk);
    let (version, rest) = rest.ok_or("it is not a securePrune mempool file")?;
    let version = u16::from_le_bytes(*version);
    if version != VERSION {
        return Err(format!(
            "it has format {version}, and this securePrune reads {VERSION}"
        ));
    }
    let (mut entries, checksum) = rest.split_last_chunk::<32>().ok_or("it is cut short")?;
    if Sha256::digest(&bytes[..bytes.len() - checksum.len()])[..] != checksum[..] {
        return Err("its checksum does not match".into());
    }
    let mut saved = Vec::new();
    while !entries.is_empty() {
        saved.push(Saved::consensus_decode(&mut entries).map_err(|error| error.to_string())?);
    }
    Ok(saved)
}
