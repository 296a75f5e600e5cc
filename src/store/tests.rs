//! Recovery, and the pinned bytes of data format 1.

use std::fs;

use bitcoin::block::Header;
use bitcoin::constants::genesis_block;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, Network, OutPoint, ScriptBuf, TxOut, Txid, WPubkeyHash};
use secureprune_accumulator::{Element, Prime};
use secureprune_bitcoin::coinbase::Side;
use secureprune_bitcoin::{Coin, HintedCoin};
use tempfile::{TempDir, tempdir};

use super::records::BacklogId;
use super::records::{Body, SetId, StateRecord, States};
use super::*;
use crate::consensus::{Anchor, BlockId, Height};

const BLOCKS: FileId = FileId::Blocks(10);

fn open(directory: &TempDir) -> (Store, Contents) {
    let (store, contents) =
        Store::open(layout(directory), Form::Header, Durability::Synced).unwrap();
    store.settle_headers(&contents.headers, true).unwrap();
    store.settle_blocks(contents.bodies.values()).unwrap();
    (store, contents)
}

fn layout(directory: &TempDir) -> Layout {
    Layout::new(directory.path(), None)
}

fn commit(store: &Store, update: Update) {
    store.commit(store.prepare(update).unwrap()).unwrap();
}

fn genesis() -> Header {
    genesis_block(Network::Regtest).header
}

fn coin(vout: u32) -> HintedCoin {
    let script_pubkey = ScriptBuf::new_p2wpkh(&WPubkeyHash::from_byte_array([0x22; 20]));
    let coin = Coin {
        outpoint: OutPoint::new(bitcoin::Txid::from_byte_array([0x11; 32]), vout),
        height: 100,
        is_coinbase: true,
        output: TxOut {
            value: Amount::from_sat(300),
            script_pubkey,
        },
    };
    HintedCoin { coin, hint: 0x0101 }
}

/// Commits a block record of `bytes`, and a header.
fn commit_block(store: &Store, bytes: Vec<u8>) -> Body {
    let body = Body {
        segment: 10,
        transactions: 1,
        is_plain: false,
        block: store.append(BLOCKS, bytes).unwrap(),
        undo: None,
    };
    let mut update = Update::default();
    update.add_header(&genesis());
    update.set_body(BlockHash::from_byte_array([0x33; 32]), Some(&body));
    commit(store, update);
    body
}

#[test]
fn the_bytes_of_format_1_are_pinned() {
    let directory = tempdir().unwrap();
    drop(DataDir::lock(directory.path(), Form::Header).unwrap());
    let (store, _) = open(&directory);
    let mut body = commit_block(&store, b"abc".to_vec());
    body.undo = Some(
        store
            .append(FileId::Undo(10), records::encode_undo(&[coin(1)]))
            .unwrap(),
    );
    let hash = BlockHash::from_byte_array([0x33; 32]);
    let header = Some(secureprune_bitcoin::Header {
        base: genesis(),
        accumulator: Element::GENERATOR,
    });
    let states = States {
        live: StateRecord::GENESIS,
        staged: Some(StateRecord {
            set: SetId::ALL[1],
            shown: true,
            coins: 2,
            first_held: Height::new(4),
            base_height: Height::new(3),
            base: header.map(Anchor::Header),
            anchor_height: Height::new(5),
            anchor: header.map(Anchor::Header),
            plain_tip: None,
        }),
    };
    let mut update = Update::default();
    update.set_body(hash, Some(&body));
    update.set_coin(SetId::ALL[1], coin(258).coin.outpoint, Some(&coin(258)));
    let mut digest = CoinDigest::salted([0x44; 16]);
    digest.insert(&coin(258));
    update.set_digest(SetId::ALL[1], hash, &digest);
    update.set_failed(hash, true);
    update.set_skipped(hash, true);
    update.set_hints(hash, &Hints::from_raw(vec![0x0103, 7]));
    update.set_states(&states);
    commit(&store, update);
    let mut rows = LookupUpdate::default();
    rows.add(&[coin(0).coin.outpoint.txid], hash);
    store.update_lookup::<Txid>(rows, hash).unwrap();
    let mut rows = LookupUpdate::default();
    rows.add(&[coin(0).coin.outpoint], hash);
    rows.add(&[1, 2].map(|vout| coin(vout).coin.outpoint), hash);
    store.update_lookup::<OutPoint>(rows, hash).unwrap();

    let (txid, block) = ("11".repeat(32), "33".repeat(32));
    let coin = format!("c901ac0202{}8001", "22".repeat(20));
    let short = bitcoin::consensus::encode::serialize_hex(&genesis());
    let long = format!("{short}{}02", "00".repeat(255));
    let expected = [
        format!("49 {block}"),
        format!("4f{txid}00000000 {block}"),
        format!("4f{txid}01000000 {block} 02000000"),
        format!("4f{txid}02000000 {block} 02000000"),
        format!("61{block}"),
        format!(
            "62{block} 0a000000 01000000 0000000000000000 03000000 ba7816bf 0000000000000000 1b000000 8505cb67"
        ),
        format!("6301{txid}00000102 {coin}"),
        format!(
            "6401 {block} {} d05c2eb83dbe82cb27cd9866e90037c8692a82965f82595bd0b9f76654f13c2f",
            "44".repeat(16)
        ),
        "68 5000000000000000".to_owned(),
        format!("69 {block}"),
        "6a0000000000000000 01 0a000000 0000000000000000 616263".to_owned(),
        format!("6a0000000000000001 00 00000000 0000000000000000 {short}"),
        format!("6a0000000000000002 02 0a000000 0000000000000000 {coin}"),
        format!("70{block} 0301 0700"),
        format!(
            "73 {} 0101 0200000000000000 04000000 03000000 {long} 05000000 {long}",
            "00".repeat(22)
        ),
        format!("74{txid} {block}"),
        format!("78{block}"),
    ];
    let rows = store
        .db
        .iterator(rocksdb::IteratorMode::Start)
        .map(Result::unwrap);
    let rows: Vec<_> = rows
        .map(|(key, value)| hex::encode([key, value].concat()))
        .collect();
    assert_eq!(rows, expected.map(|row| row.replace(' ', "")));

    let file = |name| fs::read(directory.path().join(name)).unwrap();
    assert_eq!(file("FORMAT"), b"secureprune data directory 2\n");
    assert_eq!(file("blocks/index/FORMAT"), file("FORMAT"));
    assert_eq!(file("blocks/blk00000010.dat"), b"abc");
    assert_eq!(hex::encode(file("blocks/rev00000010.dat")), coin);
    assert_eq!(hex::encode(file("blocks/index/headers.dat")), short);

    drop(store);
    let (_, contents) = open(&directory);
    assert_eq!(
        (contents.states, contents.failed),
        (Some(states), vec![hash])
    );
    assert_eq!(contents.bodies[&hash], body);
}

#[test]
fn the_journal_restores_what_a_power_cut_took_from_the_files() {
    let directory = tempdir().unwrap();
    let body = commit_block(&open(&directory).0, b"never synced".to_vec());
    fs::remove_file(layout(&directory).path(BLOCKS)).unwrap();
    fs::write(layout(&directory).path(FileId::Headers), [0; 80]).unwrap();

    let (store, contents) = open(&directory);
    assert_eq!(store.read(BLOCKS, body.block).unwrap(), b"never synced");
    assert_eq!(contents.headers, [genesis()]);
    assert_eq!(database::rows(&store.db, key::JOURNAL).count(), 0);
}

#[test]
fn a_large_commit_syncs_the_files_and_empties_the_journal() {
    let directory = tempdir().unwrap();
    let (store, _) = open(&directory);
    commit_block(&store, vec![1; 100]);
    assert_eq!(database::rows(&store.db, key::JOURNAL).count(), 2);
    commit_block(&store, vec![2; 3 << 20]);
    assert_eq!(database::rows(&store.db, key::JOURNAL).count(), 0);
}

#[test]
fn what_no_commit_refers_to_is_removed_at_the_next_start() {
    let directory = tempdir().unwrap();
    let (store, _) = open(&directory);
    commit_block(&store, b"kept".to_vec());
    store.append(BLOCKS, b"half a block".to_vec()).unwrap();
    store
        .append(FileId::Blocks(20), b"a whole file".to_vec())
        .unwrap();
    let mut loader = store.load_set(SetId::ALL[2]).unwrap();
    loader.push(&coin(0)).unwrap();
    let set = loader.finish().unwrap().set;
    assert_eq!(
        store.coin(set, coin(0).coin.outpoint).unwrap(),
        Some(coin(0))
    );
    drop(store);

    let (store, _) = open(&directory);
    assert_eq!(fs::read(layout(&directory).path(BLOCKS)).unwrap(), b"kept");
    assert_eq!(layout(&directory).block_files().unwrap().len(), 1);
    assert_eq!(store.freeze(set).coins().count(), 0);
}

#[test]
fn a_retracted_record_leaves_no_bytes() {
    let directory = tempdir().unwrap();
    let (store, _) = open(&directory);
    let kept = commit_block(&store, b"kept".to_vec());
    let spoiled = store.append(BLOCKS, b"spoiled".to_vec()).unwrap();
    store.retract(BLOCKS, spoiled).unwrap();
    store.retract(BLOCKS, kept.block).unwrap();
    assert_eq!(fs::read(layout(&directory).path(BLOCKS)).unwrap(), b"kept");
}

#[test]
fn a_changed_byte_fails_the_checksum() {
    let directory = tempdir().unwrap();
    let (store, _) = open(&directory);
    let body = commit_block(&store, b"good".to_vec());
    fs::write(layout(&directory).path(BLOCKS), b"goof").unwrap();
    let error = store.read(BLOCKS, body.block).unwrap_err().to_string();
    assert!(error.contains("blk00000010.dat is damaged"), "{error}");
}

#[test]
fn a_store_that_stopped_reclaiming_still_commits_and_closes() {
    let directory = tempdir().unwrap();
    let (store, _) = open(&directory);
    let reclaiming = store.reclaiming.lock();
    store.stop_reclaiming();
    drop(reclaiming);
    let body = commit_block(&store, b"last".to_vec());
    store.reclaim(0).unwrap();
    store.close().unwrap();
    drop(store);
    assert_eq!(
        Vec::from_iter(open(&directory).1.bodies.into_values()),
        [body]
    );
}

#[test]
fn an_empty_record_needs_no_file() {
    let directory = tempdir().unwrap();
    let undo = FileId::Undo(10);
    let location = open(&directory).0.append(undo, Vec::new()).unwrap();
    assert!(!layout(&directory).path(undo).exists());
    assert_eq!(open(&directory).0.read(undo, location).unwrap(), b"");
}

#[test]
fn the_running_digest_is_that_of_the_stored_coins() {
    let directory = tempdir().unwrap();
    let (store, _) = open(&directory);
    let mut loader = store.load_set(SetId::ALL[1]).unwrap();
    (0..3).for_each(|vout| loader.push(&coin(vout)).unwrap());
    let LoadedSet {
        set, mut digest, ..
    } = loader.finish().unwrap();
    let stored = |digest: CoinDigest| store.freeze(set).digest(digest.emptied()).unwrap();
    let put = |vout, new: Option<&HintedCoin>| {
        let mut update = Update::default();
        update.set_coin(set, coin(vout).coin.outpoint, new);
        commit(&store, update);
    };
    assert_eq!(stored(digest), (digest, 3));

    put(1, None);
    put(7, Some(&coin(7)));
    assert_ne!(stored(digest).0, digest);
    digest.remove(&coin(1));
    digest.insert(&coin(7));
    assert_eq!(stored(digest), (digest, 3));

    put(7, Some(&HintedCoin { hint: 3, ..coin(7) }));
    assert_ne!(stored(digest).0, digest);
}

#[test]
fn the_bytes_of_the_coinbase_form_are_pinned() {
    let directory = tempdir().unwrap();
    drop(DataDir::lock(directory.path(), Form::Coinbase).unwrap());
    let format = fs::read(directory.path().join("FORMAT")).unwrap();
    assert_eq!(format, b"secureprune data directory 2 coinbase\n");

    let open = |form| Store::open(layout(&directory), form, Durability::Synced);
    let (store, _) = open(Form::Coinbase).unwrap();
    let hash = BlockHash::from_byte_array([0x33; 32]);
    let body = Body {
        is_plain: true,
        ..commit_block(&store, b"abc".to_vec())
    };
    let height = Height::new(7);
    let states = States {
        live: StateRecord {
            plain_tip: Some(BlockId { hash, height }),
            ..StateRecord::GENESIS
        },
        staged: None,
    };
    let (set, since) = (SetId::ALL[0], Height::new(258));
    let entries = [(0x88, Side::Spent), (0x99, Side::Added)];
    let entries = entries.map(|(byte, side)| (Prime::from_hint(&[byte; 32], 0x0103), side));
    let (mut update, mut digest) = (Update::default(), CoinDigest::new());
    update.set_body(hash, Some(&body));
    update.set_states(&states);
    for entry in entries {
        update.add_to_backlog(BacklogId { set, since }, entry, &mut digest);
    }
    commit(&store, update);

    let block = "33".repeat(32);
    let expected = [
        format!("62{block} 0a000000 01000080 0000000000000000 03000000 ba7816bf"),
        format!("73 0002 {} 07000000 {block}", "00".repeat(20)),
        format!("7700 00000102 {}0103 00", "88".repeat(30)),
        format!("7700 00000102 {}0103 01", "99".repeat(30)),
    ];
    let rows = store
        .db
        .iterator(rocksdb::IteratorMode::Start)
        .map(Result::unwrap);
    let rows = rows.filter(|(key, _)| b"bsw".contains(&key[0]));
    let rows = Vec::from_iter(rows.map(|(key, value)| hex::encode([key, value].concat())));
    assert_eq!(rows, expected.map(|row| row.replace(' ', "")));
    assert!(store.freeze(set).backlog(since).unwrap().iter().eq(entries));
    assert_eq!(
        store.freeze(set).digest(digest.emptied()).unwrap(),
        (digest, 0)
    );

    drop(store);
    assert!(matches!(
        open(Form::Header),
        Err(StoreError::WrongForm("coinbase"))
    ));
    let (_, contents) = open(Form::Coinbase).unwrap();
    assert_eq!(
        (contents.states, contents.bodies[&hash]),
        (Some(states), body)
    );
}
