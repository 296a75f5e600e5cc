//! The bytes of `mempool.dat`.
//!
//! ```text
//! file  = "spmp" ‖ u16 2 ‖ compact size ‖ that many deltas ‖ entries, parents first
//!         ‖ SHA-256 of all before
//! delta = txid ‖ i64 satoshis
//! entry = u64 time ‖ u8 unbroadcast ‖ transaction
//! ```
//!
//! Format 1 lacks the deltas and their count. That and Bitcoin Core's two formats are only read.

use std::collections::HashSet;
use std::sync::Arc;

use bitcoin::consensus::{Decodable, serialize};
use bitcoin::{Transaction, Txid, VarInt};
use sha2::{Digest, Sha256};

const MAGIC: &[u8; 4] = b"spmp";
const VERSION: u16 = 2;

/// What a file holds.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// Satoshis to add to the fees of transactions, which need not be among those below.
    pub deltas: Vec<(Txid, i64)>,
    pub transactions: Vec<Saved>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Saved {
    /// When it came.
    pub time: u64,
    pub unbroadcast: bool,
    pub tx: Arc<Transaction>,
}

pub fn encode(contents: &Contents) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    bytes.extend(serialize(&VarInt::from(contents.deltas.len())));
    bytes.extend(contents.deltas.iter().flat_map(serialize));
    for saved in &contents.transactions {
        bytes.extend(serialize(&(saved.time, saved.unbroadcast, &*saved.tx)));
    }
    bytes.extend(Sha256::digest(&bytes));
    bytes
}

/// The error says what is wrong with the file.
pub fn decode(bytes: &[u8]) -> Result<Contents, String> {
    let rest = bytes
        .strip_prefix(MAGIC)
        .and_then(<[u8]>::split_first_chunk);
    let Some((version, rest)) = rest else {
        return decode_stock(bytes);
    };
    let version = u16::from_le_bytes(*version);
    if !(1..=VERSION).contains(&version) {
        return Err(format!(
            "it has format {version}, and this securePrune reads 1 to {VERSION}"
        ));
    }
    let (mut rest, checksum) = rest.split_last_chunk::<32>().ok_or("it is cut short")?;
    if Sha256::digest(&bytes[..bytes.len() - checksum.len()])[..] != checksum[..] {
        return Err("its checksum does not match".into());
    }
    let mut contents = Contents::default();
    if version > 1 {
        contents.deltas = take_list(&mut rest)?;
    }
    while !rest.is_empty() {
        let (time, unbroadcast, tx) = take(&mut rest)?;
        contents.transactions.push(Saved {
            time,
            unbroadcast,
            tx: Arc::new(tx),
        });
    }
    Ok(contents)
}

/// Bitcoin Core's file. Its format 2 has a key, which masks each later byte according to its offset.
fn decode_stock(file: &[u8]) -> Result<Contents, String> {
    let mut rest = file;
    let key = match take::<u64>(&mut rest) {
        Ok(1) => vec![0],
        Ok(2) => take(&mut rest)?,
        _ => return Err("it is not a mempool file".into()),
    };
    let unmasked = (file.iter().zip(key.iter().cycle())).map(|(byte, mask)| byte ^ mask);
    let plain: Vec<u8> = unmasked.skip(file.len() - rest.len()).collect();

    let (mut rest, mut contents) = (&plain[..], Contents::default());
    for _ in 0..take::<u64>(&mut rest)? {
        let (tx, time, delta): (Transaction, i64, i64) = take(&mut rest)?;
        if delta != 0 {
            contents.deltas.push((tx.compute_txid(), delta));
        }
        contents.transactions.push(Saved {
            time: time.try_into().unwrap_or(0),
            unbroadcast: false,
            tx: Arc::new(tx),
        });
    }
    contents.deltas.extend(take_list::<(Txid, i64)>(&mut rest)?);
    let unbroadcast = HashSet::<Txid>::from_iter(take_list::<Txid>(&mut rest)?);
    for saved in &mut contents.transactions {
        saved.unbroadcast = unbroadcast.contains(&saved.tx.compute_txid());
    }
    Ok(contents)
}

fn take<T: Decodable>(bytes: &mut &[u8]) -> Result<T, String> {
    T::consensus_decode(bytes).map_err(|error| error.to_string())
}

/// A count, then the items. Nothing is set aside on the count's word.
fn take_list<T: Decodable>(bytes: &mut &[u8]) -> Result<Vec<T>, String> {
    let VarInt(count) = take(bytes)?;
    (0..count).map(|_| take(bytes)).collect()
}
