//! Snapshot files, chunks and the compact coin encoding.

use std::io::{self, Read};

use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, ScriptBuf, TxOut, Txid};
use proptest::prelude::*;
use secureprune_bitcoin::accumulator::Prover;
use secureprune_bitcoin::snapshot::{
    ChunkEncoder, ChunkError, ChunkInfo, FileError, FileHead, SnapshotError, Verifier,
    decode_chunk, verify_file,
};
use secureprune_bitcoin::{Coin, DecodeError, Element, HintedCoin, compact};

use crate::{TIP, data};

/// Each bad file, and words from the reason that it must be refused with.
const BAD: [(&str, &str); 29] = [
    ("chunk-count", "the number of chunks is"),
    ("chunk-ends-early", "ends before 262144"),
    ("chunk-ends-late", "goes on after the group"),
    ("chunk-hash", "do not match the manifest's hash"),
    ("coin-above-the-snapshot-height", "outside 1 to"),
    ("coin-added", "the proof fails"),
    ("coin-at-height-zero", "has height 0"),
    ("coin-count", "the manifest claims"),
    ("coin-missing", "the proof fails"),
    ("coin-repeated", "repeated or out of order"),
    ("coinbase-flag", "the proof fails"),
    ("empty-group", "is empty"),
    ("group-split", "repeated or out of order"),
    ("height", "the proof fails"),
    ("hint", "the proof fails"),
    ("hint-above-16-bits", "hint is"),
    ("long-integer", "shortest form"),
    ("network", "another network"),
    ("order", "repeated or out of order"),
    ("output-index", "the proof fails"),
    ("proof-of-work", "proof of work"),
    ("script", "the proof fails"),
    ("script-not-templated", "a template fits"),
    ("supply", "worth more than"),
    ("trailing-byte", "after its last chunk"),
    ("truncated", "truncated"),
    ("unspendable-script", "unspendable"),
    ("value", "the proof fails"),
    ("vout-above-32-bits", "an output index is"),
];

fn file(name: &str) -> Vec<u8> {
    data(&format!("snapshots/{name}.dat"))
}

fn split(name: &str) -> (FileHead, Vec<Vec<u8>>) {
    let file = file(name);
    let head = FileHead::read(&file[..]).unwrap();
    let chunks = (head.manifest.chunk_offsets().zip(&head.manifest.chunks))
        .map(|(offset, info)| file[offset as usize..][..info.length as usize].to_vec())
        .collect();
    (head, chunks)
}

fn encode<'a>(coins: impl IntoIterator<Item = &'a HintedCoin>) -> Vec<Vec<u8>> {
    let mut encoder = ChunkEncoder::new();
    let mut chunks: Vec<_> = coins
        .into_iter()
        .filter_map(|coin| encoder.push(coin).unwrap())
        .collect();
    chunks.extend(encoder.finish().unwrap());
    chunks
}

#[test]
fn valid_files_verify_and_encode_again() {
    for name in ["valid", "valid-empty", "valid-three-chunks"] {
        let (file, (head, chunks)) = (file(name), split(name));
        let coins: Vec<_> = chunks
            .iter()
            .flat_map(|chunk| decode_chunk(chunk).unwrap())
            .collect();
        let summary = verify_file(&file[..]).unwrap();
        assert_eq!(summary.coins, coins.len() as u64);
        assert_eq!(
            summary.supply,
            coins.iter().map(|hinted| hinted.coin.output.value).sum()
        );
        assert_eq!(encode(&coins), chunks);
        assert_eq!([head.to_bytes(), chunks.concat()].concat(), file);
        assert_eq!(head.manifest.file_size(), file.len() as u64);
        assert_eq!(
            file[head.manifest.proof_offset() as usize..][..256],
            *head.proof.as_bytes()
        );
    }
}

#[test]
fn the_chain_gives_the_valid_file() {
    let (head, chunks) = split("valid");
    assert_eq!(encode(TIP.coins.values()), chunks);
    assert_eq!(
        head.manifest.prove(&Prover::new(), &TIP.product()),
        head.proof
    );
}

#[test]
fn each_bad_file_is_refused_for_its_own_reason() {
    let wrong: Vec<_> = (BAD.iter())
        .filter_map(|(name, words)| {
            let reason = verify_file(&file(&format!("bad-{name}"))[..])
                .unwrap_err()
                .to_string();
            (!reason.contains(words)).then_some((name, reason))
        })
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn chunks_pass_in_any_order_and_a_wrong_copy_or_proof_spoils_nothing() {
    let (head, chunks) = split("valid-three-chunks");
    let mut verifier = Verifier::new(head.manifest).unwrap();
    assert!(verifier.push(0, &chunks[1]).unwrap_err().is_wrong_chunk());
    assert_eq!(
        verifier.push(3, &chunks[0]),
        Err(SnapshotError::UnknownChunk(3))
    );
    for index in [2, 0, 2, 1] {
        let chunk = &chunks[index as usize];
        assert_eq!(
            verifier.push(index, chunk).unwrap(),
            decode_chunk(chunk).unwrap()
        );
    }
    let folded = verifier.finish().unwrap();
    assert_eq!(
        folded.verify(&Element::GENERATOR),
        Err(SnapshotError::Proof)
    );
    assert!(folded.verify(&head.proof).is_ok());
}

#[test]
fn a_withheld_chunk_is_named() {
    let (head, chunks) = split("valid-three-chunks");
    let mut verifier = Verifier::new(head.manifest).unwrap();
    verifier.push(0, &chunks[0]).unwrap();
    assert_eq!(
        verifier.finish().unwrap_err(),
        SnapshotError::MissingChunk(1)
    );
}

#[test]
fn order_is_checked_across_chunks_whichever_comes_first() {
    let (mut head, mut chunks) = split("valid-three-chunks");
    chunks.swap(0, 1);
    head.manifest.chunks = chunks.iter().map(|chunk| ChunkInfo::of(chunk)).collect();
    for [first, second] in [[0, 1], [1, 0]] {
        let mut verifier = Verifier::new(head.manifest.clone()).unwrap();
        verifier.push(first, &chunks[first as usize]).unwrap();
        assert!(matches!(
            verifier.push(second, &chunks[second as usize]),
            Err(SnapshotError::Chunk {
                index: 1,
                reason: ChunkError::GroupOrder(_)
            })
        ));
    }
}

#[test]
fn a_failing_disk_is_not_a_bad_snapshot() {
    struct Failing;
    impl Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("bad sector"))
        }
    }
    assert!(matches!(
        verify_file(file("valid")[..1000].chain(Failing)),
        Err(FileError::Io(_))
    ));
}

#[test]
fn other_files_are_told_apart() {
    assert!(matches!(
        verify_file(&b""[..]),
        Err(FileError::NotASnapshot)
    ));
    assert!(matches!(
        verify_file(&b"utxo\xff\x02\x00"[..]),
        Err(FileError::StockDump)
    ));
    assert!(matches!(
        verify_file(&b"spsn\x02\x00spRT"[..]),
        Err(FileError::Version(2))
    ));
}

#[test]
fn the_encoder_refuses_coins_out_of_order() {
    let coins: Vec<_> = TIP.coins.values().collect();
    let mut encoder = ChunkEncoder::new();
    encoder.push(coins[1]).unwrap();
    for &coin in &coins[..2] {
        assert_eq!(
            encoder.push(coin),
            Err(ChunkError::CoinOrder(coin.coin.outpoint))
        );
    }
    let mut sibling = coins[1].clone();
    sibling.coin.outpoint.vout += 1;
    sibling.coin.height += 1;
    assert_eq!(
        encoder.push(&sibling),
        Err(ChunkError::MixedGroup(sibling.coin.outpoint))
    );
}

#[test]
fn integers_have_one_form() {
    let read = |mut bytes: &[u8]| compact::read_varint(&mut bytes);
    assert_eq!(read(&[0xac, 0x02]), Ok(300));
    assert_eq!(read(&[0x80, 0x00]), Err(DecodeError::NonMinimalInteger));
    assert_eq!(read(&[0x80]), Err(DecodeError::UnexpectedEnd));
    let wide = |last| read(&[&[0xff; 9][..], &[last, 1]].concat());
    assert_eq!(wide(1), Ok(u64::MAX));
    assert!(matches!(wide(2), Err(DecodeError::Malformed(_))));
    assert!(matches!(wide(0x81), Err(DecodeError::Malformed(_))));
}

fn scripts() -> impl Strategy<Value = Vec<u8>> {
    let frames: [(&[u8], &[u8]); 6] = [
        (&[0x76, 0xa9, 0x14], &[0x88, 0xac]),
        (&[0xa9, 0x14], &[0x87]),
        (&[0x00, 0x14], &[]),
        (&[0x00, 0x20], &[]),
        (&[0x51, 0x20], &[]),
        (&[], &[]),
    ];
    let lengths = prop::sample::select(vec![0, 19, 20, 21, 32, 33, 300]);
    (prop::sample::select(frames.to_vec()), lengths, any::<u8>())
        .prop_map(|((prefix, suffix), n, fill)| [prefix, &vec![fill; n], suffix].concat())
}

proptest! {
    #[test]
    fn any_coin_survives_both_encodings(
        (txid, vout, is_coinbase, value, hint) in any::<([u8; 32], u32, bool, u64, u16)>(),
        height in 0..1u32 << 31,
        script in scripts(),
    ) {
        let outpoint = OutPoint { txid: Txid::from_byte_array(txid), vout };
        let script_pubkey = ScriptBuf::from_bytes(script);
        let output = TxOut { value: Amount::from_sat(value), script_pubkey };
        let coin = Coin { outpoint, height, is_coinbase, output };
        prop_assert_eq!(&Coin::from_bytes(&coin.to_bytes()).unwrap(), &coin);
        let tagged = secureprune_bitcoin::accumulator::tagged_hash("coin", &[&coin.to_bytes()]);
        prop_assert_eq!(coin.digest(), tagged);

        let hinted = HintedCoin { coin, hint: hint | 1 };
        let mut bytes = Vec::new();
        compact::write_coin(&mut bytes, &hinted);
        let mut input = &bytes[..];
        prop_assert_eq!(compact::read_coin(&mut input, outpoint), Ok(hinted));
        prop_assert!(input.is_empty());
    }
}
