//! A light client's bloom filter (BIP37), and the part of a block that passes it.

use std::collections::BTreeSet;
use std::sync::Arc;

use bitcoin::consensus::{deserialize_partial, serialize};
use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::script::Instruction;
use bitcoin::{BlockHash, OutPoint, Script, Transaction, Txid};
use parking_lot::Mutex;
use secureprune_bitcoin::message::Message;

use super::items::{announcement, is_served, readable};
use super::limits;
use super::logic::is_stock_network;
use crate::consensus::inclusion;
use crate::engine::Engine;
use crate::mempool::Entry;

/// The low bits of a filter's flags say which outputs that match are added to it.
const UPDATE_MASK: u8 = 3;
const UPDATE_ALL: u8 = 1;
const UPDATE_BARE_KEYS: u8 = 2;

/// The logic and the job that serves the peer both add to it, so its clones are one filter.
#[derive(Clone)]
pub struct Filter(Arc<Mutex<Bits>>);

struct Bits {
    /// If there are none, everything matches.
    bytes: Vec<u8>,
    hashes: u32,
    tweak: u32,
    flags: u8,
}

impl Filter {
    /// Reads the payload of `filterload`. `None` if it is malformed or too large.
    pub fn decode(payload: &[u8]) -> Option<Self> {
        let ((bytes, hashes, tweak, flags), _) = deserialize_partial(payload).ok()?;
        let bits = Bits {
            bytes,
            hashes,
            tweak,
            flags,
        };
        let fits = bits.bytes.len() <= limits::BLOOM_BYTES && hashes <= limits::BLOOM_HASHES;
        fits.then(|| Self(Arc::new(Mutex::new(bits))))
    }

    pub fn insert(&self, element: &[u8]) {
        self.0.lock().insert(element);
    }

    /// Whether `tx` is of interest. If it is for an output, what spends that may be from now on.
    pub fn admits(&self, txid: Txid, tx: &Transaction) -> bool {
        let mut bits = self.0.lock();
        let mut is_match = bits.contains(txid.as_byte_array());
        for (vout, output) in (0..).zip(&tx.output) {
            let script = &output.script_pubkey;
            if bits.contains_push(script) {
                is_match = true;
                let is_followed = match bits.flags & UPDATE_MASK {
                    UPDATE_ALL => true,
                    UPDATE_BARE_KEYS => script.is_p2pk() || script.is_multisig(),
                    _ => false,
                };
                if is_followed {
                    bits.insert(&serialize(&OutPoint { txid, vout }));
                }
            }
        }
        is_match
            || tx.input.iter().any(|input| {
                bits.contains(&serialize(&input.previous_output))
                    || bits.contains_push(&input.script_sig)
            })
    }

    /// `merkleblock`, whose payload is that of `gettxoutproof`, and then the transactions that match.
    pub fn block(&self, engine: &Engine, hash: BlockHash) -> Option<Vec<Message>> {
        let full = is_served(engine, hash).then(|| readable(engine.chain.block(hash)))???;
        let all = full.txids.iter().zip(full.block.transactions());
        let matches: Vec<_> = all.filter(|(txid, tx)| self.admits(**txid, tx)).collect();
        let txids: BTreeSet<_> = matches.iter().map(|(txid, _)| **txid).collect();
        let payload = inclusion::prove(&full.header, Some(&full.block), &full.txids, &txids)?;
        let command = "merkleblock".into();
        let transactions = matches.into_iter().map(|(_, tx)| {
            let mut tx = tx.clone();
            // The clients that use these filters are older than witnesses.
            if is_stock_network(engine) {
                tx.input.iter_mut().for_each(|input| input.witness.clear());
            }
            Message::Tx(tx)
        });
        let proof = Message::Unknown { command, payload };
        Some([proof].into_iter().chain(transactions).collect())
    }
}

/// A transaction to announce. It is taken out of the mempool first, so that no filter runs under that lock.
pub struct Candidate {
    item: Inventory,
    txid: Txid,
    tx: Arc<Transaction>,
}

impl Candidate {
    pub fn new(entry: &Entry, by_wtxid: bool) -> Self {
        Self {
            item: announcement(entry, by_wtxid),
            txid: entry.txid,
            tx: Arc::clone(&entry.tx),
        }
    }
}

/// The announcements of those that pass the peer's filter, if it has one.
pub fn sift(candidates: Vec<Candidate>, filter: Option<&Filter>) -> Vec<Inventory> {
    let passes = |it: &Candidate| filter.is_none_or(|filter| filter.admits(it.txid, &it.tx));
    candidates
        .into_iter()
        .filter(passes)
        .map(|it| it.item)
        .collect()
}

impl Bits {
    /// The byte and the bit of each hash of `element`.
    fn places<'a>(&self, element: &'a [u8]) -> impl Iterator<Item = (usize, u8)> + use<'a> {
        let (count, tweak) = (self.bytes.len() * 8, self.tweak);
        (0..self.hashes).filter_map(move |number| {
            let seed = number.wrapping_mul(0xfba4_c795).wrapping_add(tweak);
            let place = (murmur3(seed, element) as usize).checked_rem(count)?;
            Some((place / 8, 1 << (place % 8)))
        })
    }

    fn insert(&mut self, element: &[u8]) {
        for (byte, bit) in self.places(element) {
            self.bytes[byte] |= bit;
        }
    }

    fn contains(&self, element: &[u8]) -> bool {
        (self.places(element)).all(|(byte, bit)| self.bytes[byte] & bit != 0)
    }

    fn contains_push(&self, script: &Script) -> bool {
        script.instructions().map_while(Result::ok).any(|step| {
            matches!(step, Instruction::PushBytes(data) if !data.is_empty() && self.contains(data.as_bytes()))
        })
    }
}

/// MurmurHash3, in its 32-bit form.
fn murmur3(seed: u32, data: &[u8]) -> u32 {
    let mut hash = seed;
    for chunk in data.chunks(4) {
        let word = (chunk.iter().rev()).fold(0, |word, byte| (word << 8) | u32::from(*byte));
        hash ^= word
            .wrapping_mul(0xcc9e_2d51)
            .rotate_left(15)
            .wrapping_mul(0x1b87_3593);
        if chunk.len() == 4 {
            hash = hash
                .rotate_left(13)
                .wrapping_mul(5)
                .wrapping_add(0xe654_6b64);
        }
    }
    hash ^= data.len() as u32;
    hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    hash ^ (hash >> 16)
}

#[cfg(test)]
mod tests {
    use bitcoin::absolute::LockTime;
    use bitcoin::transaction::Version;
    use bitcoin::{ScriptBuf, TxIn, TxOut};

    use super::*;

    /// From Bitcoin Core's `hash_tests`.
    #[test]
    fn the_hash_is_murmur3() {
        assert_eq!(murmur3(0xfba4_c795, b""), 0x6a39_6f08);
        assert_eq!(murmur3(0, b"\xff"), 0xfd6c_f10d);
        assert_eq!(murmur3(0, b"\x00\x11\x22\x33"), 0xb447_1bf8);
        assert_eq!(murmur3(0, b"\x00\x11\x22\x33\x44\x55\x66"), 0xb074_502c);
    }

    #[test]
    fn the_flags_say_whether_a_match_is_followed_to_its_spender() {
        let spending = |previous_output, script_pubkey| Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn {
                previous_output,
                ..TxIn::default()
            }],
            output: vec![TxOut {
                script_pubkey,
                ..TxOut::NULL
            }],
        };
        let parent = spending(OutPoint::null(), ScriptBuf::from(vec![2, 7, 7]));
        let child = spending(OutPoint::new(parent.compute_txid(), 0), ScriptBuf::new());
        for flags in [0, UPDATE_ALL, UPDATE_BARE_KEYS] {
            let filter =
                Filter::decode(&serialize(&(vec![0_u8; 99], 9_u32, 5_u32, flags))).unwrap();
            let admits = |tx: &Transaction| filter.admits(tx.compute_txid(), tx);
            assert!(!admits(&parent));
            filter.insert(&[7, 7]);
            assert!(!admits(&child) && admits(&parent));
            assert_eq!(admits(&child), flags == UPDATE_ALL);
        }
    }
}
