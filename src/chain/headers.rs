//! Making the header tree from a file that may be damaged. No I/O.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::Hash;

use crate::consensus::{HeaderTree, Params};

/// Each correction takes up to 20,480 hashes, so only this many are tried.
const CORRECTIONS: usize = 100;

/// The tree of those of `headers` that are valid and lead back to genesis, all pinned; and a list
/// of them in which parents come first, and that otherwise keeps their order.
pub fn grow(
    params: &Arc<Params>,
    headers: impl IntoIterator<Item = Header>,
) -> (HeaderTree, Vec<Header>) {
    let (mut tree, mut list) = (HeaderTree::new(Arc::clone(params)), Vec::new());
    let mut orphans: HashMap<BlockHash, Vec<Header>> = HashMap::new();
    let mut ready = Vec::new();
    for header in headers {
        ready.push(header);
        while let Some(header) = ready.pop() {
            let parent = header.prev_blockhash;
            if tree.get(parent).is_none() {
                orphans.entry(parent).or_default().push(header);
            } else if let Ok(hash) = tree.insert(header, u64::MAX).map(|entry| entry.hash) {
                list.extend(tree.pin(hash));
                ready.extend(orphans.remove(&hash).into_iter().flatten());
            }
        }
    }
    (tree, list)
}

/// The headers that can be trusted: `sound`, which come from blocks, and those of `stored` that
/// another header or `needed` names. On regtest, half of all damaged headers have enough work.
///
/// A stored header with one wrong byte is put right. Below its snapshot, a pruned node has no other
/// copy of it.
pub fn mend(stored: &[Header], sound: &[Header], needed: &[BlockHash]) -> Vec<Header> {
    let hashes: Vec<BlockHash> = stored.iter().map(Header::block_hash).collect();
    let present = sound.iter().map(Header::block_hash);
    let present: HashSet<BlockHash> = present.chain(hashes.iter().copied()).collect();
    let parents = |headers: &[Header]| Vec::from_iter(headers.iter().map(|it| it.prev_blockhash));
    let named = |headers: &[Header]| -> HashSet<BlockHash> {
        HashSet::from_iter([&parents(headers), &parents(sound), needed].concat())
    };
    let absent = &named(stored) - &present;

    let mut mended = stored.to_vec();
    let is_followed_by_orphan =
        |at: &usize| (stored.get(at + 1)).is_none_or(|next| absent.contains(&next.prev_blockhash));
    let suspects = (0..stored.len()).filter(is_followed_by_orphan);
    for at in suspects.take(CORRECTIONS) {
        mended[at] = correct(&stored[at], &absent).unwrap_or(stored[at]);
    }
    let named = named(&mended);
    mended.retain(|header| named.contains(&header.block_hash()));
    mended.extend(sound);
    mended
}

/// The header that differs from `header` in one byte and has one of the hashes `wanted`.
fn correct(header: &Header, wanted: &HashSet<BlockHash>) -> Option<Header> {
    let mut bytes = serialize(header);
    for at in 0..bytes.len() {
        let original = bytes[at];
        for byte in 0..=u8::MAX {
            bytes[at] = byte;
            if wanted.contains(&BlockHash::hash(&bytes)) {
                return deserialize(&bytes).ok();
            }
        }
        bytes[at] = original;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chain(params: &Params, length: usize) -> Vec<Header> {
        let child = |parent: &Header| {
            let with_nonce = |nonce| Header {
                version: bitcoin::block::Version::NO_SOFT_FORK_SIGNALLING,
                prev_blockhash: parent.block_hash(),
                time: parent.time + 1,
                nonce,
                ..*parent
            };
            let mut candidates = (0..).map(with_nonce);
            candidates.find(|header| header.validate_pow(header.target()).is_ok())
        };
        let headers = std::iter::successors(Some(params.genesis.header), child);
        headers.skip(1).take(length).collect()
    }

    #[test]
    fn a_wrong_byte_in_any_field_of_any_header_is_put_right() {
        let params = Arc::new(Params::regtest());
        let headers = chain(&params, 3);
        let tip = [headers[2].block_hash()];
        for at in 0..headers.len() {
            for offset in [0, 4, 36, 68, 72, 79] {
                let mut bytes = serialize(&headers[at]);
                bytes[offset] ^= 0x55;
                let mut stored = headers.clone();
                stored[at] = deserialize(&bytes).unwrap();
                let (_, list) = grow(&params, mend(&stored, &[], &tip));
                assert_eq!(list, headers, "header {at}, byte {offset}");
            }
        }
    }

    #[test]
    fn a_lost_header_comes_from_its_block_or_cuts_the_chain() {
        let params = Arc::new(Params::regtest());
        let headers = chain(&params, 5);
        let tip = [headers[4].block_hash()];
        let mut stored = headers.clone();
        stored[2] = deserialize(&[0; Header::SIZE]).unwrap();
        let mended = |sound| grow(&params, mend(&stored, sound, &tip)).1;
        assert_eq!(mended(&headers[2..3]), headers);
        assert_eq!(mended(&[]), headers[..1]);
    }
}
