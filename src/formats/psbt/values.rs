//! The keys and values of a PSBT that have parts.

use bitcoin::bip32::{ChildNumber, Fingerprint, KeySource};
use bitcoin::consensus::{Decodable, serialize};
use bitcoin::{TapLeafHash, VarInt};

/// Takes a length, and that many bytes, from the front of `bytes`.
pub(super) fn take_sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let VarInt(length) = VarInt::consensus_decode(bytes).ok()?;
    bytes.split_off(..usize::try_from(length).ok()?)
}

pub(super) fn put_sized(bytes: &mut Vec<u8>, item: &[u8]) {
    bytes.extend(serialize(&VarInt::from(item.len())));
    bytes.extend(item);
}

/// Where a key comes from: the master key's fingerprint, then the path.
pub fn read_origin(value: &[u8]) -> Option<KeySource> {
    let ([fingerprint, steps @ ..], []) = value.as_chunks::<4>() else {
        return None;
    };
    let step = |bytes: &[u8; 4]| ChildNumber::from(u32::from_le_bytes(*bytes));
    let path = steps.iter().map(step).collect();
    Some((Fingerprint::from(fingerprint), path))
}

pub(super) fn write_origin((fingerprint, path): &KeySource) -> Vec<u8> {
    let steps = path.into_iter().flat_map(|s| u32::from(*s).to_le_bytes());
    fingerprint.to_bytes().into_iter().chain(steps).collect()
}

/// The hashes of the leaves that a taproot key is in, and where the key comes from.
pub fn read_tap_origin(mut value: &[u8]) -> Option<(Vec<TapLeafHash>, KeySource)> {
    let leaves = Decodable::consensus_decode(&mut value).ok()?;
    Some((leaves, read_origin(value)?))
}

/// The depth, version and script of each leaf of an output's taproot tree.
pub fn read_tree(mut value: &[u8]) -> Option<Vec<(u8, u8, &[u8])>> {
    let mut leaves = Vec::new();
    while let Some(&depth) = value.split_off_first() {
        leaves.push((depth, *value.split_off_first()?, take_sized(&mut value)?));
    }
    Some(leaves)
}

/// The identifier and the subtype in a proprietary key.
pub fn read_proprietary(mut key: &[u8]) -> Option<(&[u8], u64)> {
    let identifier = take_sized(&mut key)?;
    Some((identifier, VarInt::consensus_decode(&mut key).ok()?.0))
}
