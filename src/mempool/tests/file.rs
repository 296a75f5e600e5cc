//! `mempool.dat`, in each of its formats.

use bitcoin::consensus::serialize;
use bitcoin::hashes::sha256;

use super::*;
use crate::mempool::format::decode;

const NOW_BYTES: &[u8] = b"\x00\xf1\x53\x65\0\0\0\0";
const MINUS_TWO: &[u8] = b"\xfe\xff\xff\xff\xff\xff\xff\xff";

fn sealed(parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&body, &sha256::Hash::hash(&body)[..]].concat()
}

/// One unbroadcast transaction that came at [`NOW`].
fn holding(tx: &Transaction, deltas: &[(Txid, i64)]) -> Contents {
    Contents {
        deltas: deltas.to_vec(),
        transactions: vec![Saved {
            time: NOW,
            unbroadcast: true,
            tx: Arc::new(tx.clone()),
        }],
    }
}

#[test]
fn the_file_keeps_its_bytes_and_damage_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(FILE_NAME);
    let mut bench = Bench::new();
    let tx = bench.add_funded(1, 500);
    let txid = tx.compute_txid();
    bench.pool.mark_unbroadcast(txid);
    bench.pool.prioritise(txid, -2);
    bench.pool.save(&path).unwrap();

    let mut bytes = std::fs::read(&path).unwrap();
    let (head, raw) = (b"spmp\x02\x00\x01", serialize(&tx));
    let parts = [head, &txid[..], MINUS_TWO, NOW_BYTES, &[1], &raw];
    assert_eq!(bytes, sealed(&parts));

    let mut pool = Mempool::new(Policy::default());
    assert_eq!(pool.load(&path, &bench.chain, NOW + 60).unwrap(), 1);
    assert_eq!(pool.contents(), holding(&tx, &[(txid, -2)]));

    bytes[20] ^= 1;
    std::fs::write(&path, bytes).unwrap();
    let error = pool.load(&path, &bench.chain, NOW).unwrap_err().to_string();
    assert!(
        error.contains("mempool.dat") && error.contains("checksum"),
        "{error}"
    );
}

/// A node wrote the fixture, of a parent and its child that no peer had fetched.
#[test]
fn a_file_of_format_1_opens_whole() {
    let bytes = include_bytes!("fixtures/mempool-v1");
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(FILE_NAME);
    std::fs::write(&path, bytes).unwrap();
    let contents = decode(bytes).unwrap();
    let reward = contents.transactions[0].tx.input[0].previous_output;

    let Bench {
        mut pool,
        mut chain,
        ..
    } = Bench::new();
    chain.add(reward, pay(50 * FUNDS));
    assert_eq!(pool.load(&path, &chain, NOW + 60).unwrap(), 2);
    let found = Vec::from_iter(pool.entries().map(|it| (it.fee.to_sat(), it.time)));
    assert_eq!(found, [(1000, NOW), (2000, NOW)]);
    assert_eq!(pool.unbroadcast().len(), 2);
    pool.save(&path).unwrap();
    assert_eq!(read_file(&path).unwrap(), contents);
}

#[test]
fn a_later_format_is_refused() {
    let refusal = decode(&sealed(&[b"spmp\x03\x00\x00"])).unwrap_err();
    assert!(refusal.contains("format 3"), "{refusal}");
}

#[test]
fn both_of_cores_formats_are_read_whole_or_not_at_all() {
    let tx = spend(&[Bench::new().fund()], 1, 500);
    let (txid, absent) = (tx.compute_txid(), Txid::from_byte_array([9; 32]));
    let entry = [&serialize(&tx), NOW_BYTES, MINUS_TWO].concat();
    let lists = [&[1], &absent[..], MINUS_TWO, &[1], &txid[..]].concat();
    let body = [serialize(&1_u64), entry, lists].concat();
    let key = vec![1_u8, 2, 3, 4, 5, 6, 7, 8];
    let masked = (17..).zip(&body).map(|(at, byte)| byte ^ key[at % 8]);
    for file in [
        [serialize(&2_u64), serialize(&key), masked.collect()].concat(),
        [serialize(&1_u64), body].concat(),
    ] {
        assert_eq!(decode(&file), Ok(holding(&tx, &[(txid, -2), (absent, -2)])));
        assert!((0..file.len()).all(|length| decode(&file[..length]).is_err()));
    }
}
