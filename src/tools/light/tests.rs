//! The light client's files, and what it reads into proofs.

use std::fs;
use std::sync::LazyLock;

use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, ScriptBuf, TxOut, Txid};
use secureprune_accumulator::{Element, Product, Prover};
use secureprune_bitcoin::Coin;
use secureprune_bitcoin::coinproof::AbsenceProof;
use secureprune_bitcoin::form::{CoinProof, Form};
use tempfile::TempDir;

use super::directory::Directory;
use super::headers::{Headers, PARAMS, Refusal};
use super::proof_file;
use super::statement::{Rejection, Status, judge};
use super::watch_list::WatchList;
use crate::consensus::{HeaderTree, Height};

/// `length` blocks of an empty coin set after `parent`. Each `branch` gives other blocks.
fn chain(parent: &Header, length: u32, branch: u8) -> Vec<secureprune_bitcoin::Header> {
    let mut parent = *parent;
    let mine = |_| {
        let base = Header {
            version: bitcoin::block::Version::NO_SOFT_FORK_SIGNALLING,
            prev_blockhash: parent.block_hash(),
            merkle_root: Hash::hash(&[branch]),
            time: parent.time + 1,
            ..parent
        };
        let mut header = secureprune_bitcoin::Header {
            base,
            accumulator: Element::GENERATOR,
        };
        while !secureprune_bitcoin::has_valid_work(&header.pow_header()) {
            header.base.nonce += 1;
        }
        parent = header.pow_header();
        header
    };
    (0..length).map(mine).collect()
}

fn pow(chain: &[secureprune_bitcoin::Header]) -> Vec<Header> {
    chain
        .iter()
        .map(secureprune_bitcoin::Header::pow_header)
        .collect()
}

static MAIN: LazyLock<Vec<secureprune_bitcoin::Header>> =
    LazyLock::new(|| chain(&HeaderTree::new(PARAMS.clone()).genesis().header, 5, 0));

/// A longer chain that shares the first two blocks of [`MAIN`].
static FORK: LazyLock<Vec<secureprune_bitcoin::Header>> =
    LazyLock::new(|| chain(&MAIN[1].pow_header(), 4, 1));

fn coin() -> Coin {
    let output = TxOut {
        value: Amount::from_sat(5),
        script_pubkey: ScriptBuf::from_bytes(vec![0x51]),
    };
    let outpoint = OutPoint {
        txid: Txid::from_byte_array([0xab; 32]),
        vout: 1,
    };
    Coin {
        outpoint,
        height: 3,
        is_coinbase: false,
        output,
    }
}

fn absent(header: secureprune_bitcoin::Header, coin: Coin) -> CoinProof {
    let absence = Prover::new()
        .prove_absence(&Product::new(), &coin.prime())
        .unwrap();
    CoinProof::Absent(AbsenceProof {
        header: header.into(),
        absence,
        coin,
    })
}

fn folder() -> (TempDir, Directory) {
    let temporary = TempDir::new().unwrap();
    let directory = Directory::open(temporary.path()).unwrap();
    (temporary, directory)
}

fn store(headers: &mut Headers, chain: &[secureprune_bitcoin::Header]) {
    headers.add(&pow(chain), u64::MAX).unwrap();
    headers.save().unwrap();
}

#[test]
fn absence_reads_as_spent_only_after_a_sighting_of_that_coin_on_that_chain() {
    let (_guard, directory) = folder();
    let mut headers = Headers::open(&directory).unwrap();
    store(&mut headers, &MAIN);
    let status = |headers: &Headers, watch_list: &WatchList, header, coin| {
        judge(
            &absent(header, coin),
            Form::Header,
            &headers.tree,
            watch_list,
        )
        .map(|statements| statements[0].status)
    };
    let mut watch_list = WatchList::default();
    assert_eq!(
        status(&headers, &watch_list, MAIN[4], coin()),
        Ok(Status::Absent)
    );

    // The earliest sighting counts, in whichever order they come.
    for seen in [3, 2, 4] {
        watch_list.note(&headers.tree, &coin(), MAIN[seen].block_hash());
    }
    let unspent_at = headers.tree.get(MAIN[2].block_hash()).unwrap().id();
    assert_eq!(
        status(&headers, &watch_list, MAIN[3], coin()),
        Ok(Status::Spent { unspent_at })
    );
    assert_eq!(
        status(&headers, &watch_list, MAIN[1], coin()),
        Ok(Status::Absent)
    );
    assert_eq!(
        status(
            &headers,
            &watch_list,
            MAIN[4],
            Coin {
                height: 2,
                ..coin()
            }
        ),
        Ok(Status::Absent)
    );
    let unknown = Err(Rejection::UnknownBlock(FORK[3].block_hash()));
    assert_eq!(status(&headers, &watch_list, FORK[3], coin()), unknown);

    store(&mut headers, &FORK);
    assert_eq!(
        status(&headers, &watch_list, FORK[3], coin()),
        Ok(Status::Absent)
    );
    assert_eq!(
        status(&headers, &watch_list, MAIN[4], coin()),
        Err(Rejection::OffChain(MAIN[4].block_hash()))
    );
}

#[test]
fn two_clients_share_a_header_file_whose_bytes_are_fixed() {
    let (_guard, directory) = folder();
    let [mut first, mut second] = [(); 2].map(|()| Headers::open(&directory).unwrap());
    store(&mut first, &MAIN);
    second.add(&pow(&MAIN[..2]), u64::MAX).unwrap();
    store(&mut second, &FORK);
    first.save().unwrap();
    assert_eq!(first.tree.best().hash, FORK[3].block_hash());

    let records = [pow(&MAIN), pow(&FORK)].concat();
    let expected: Vec<u8> = b"splh\x01\x00"
        .iter()
        .copied()
        .chain(records.iter().flat_map(serialize))
        .collect();
    assert_eq!(directory.read("headers.dat").unwrap(), Some(expected));
}

#[test]
fn a_torn_or_damaged_header_file_keeps_its_sound_part() {
    let (_guard, directory) = folder();
    store(&mut Headers::open(&directory).unwrap(), &MAIN);
    let path = directory.file("headers.dat");
    let whole = fs::read(&path).unwrap();
    let mut damaged = whole.clone();
    damaged[6 + 2 * 80 + 10] ^= 1;
    for (bytes, height) in [(&whole[..whole.len() - 1], 4), (&damaged, 2)] {
        fs::write(&path, bytes).unwrap();
        let mut headers = Headers::open(&directory).unwrap();
        assert_eq!(headers.tree.best().height, Height::new(height));
        store(&mut headers, &MAIN);
        assert_eq!(fs::read(&path).unwrap(), whole);
    }
}

#[test]
fn files_of_another_format_are_refused_and_left_alone() {
    for (name, bytes, reason) in [
        ("headers.dat", &b"splh\x02\x00later"[..], "format 2"),
        ("headers.dat", b"something else", "not a light client's"),
        (
            "notebook.json",
            br#"{"version": 2, "later": []}"#,
            "format 2",
        ),
        ("notebook.json", b"{", "EOF"),
    ] {
        let (_guard, directory) = folder();
        directory.replace(name, bytes).unwrap();
        let opened = Headers::open(&directory).and_then(|_| WatchList::update(&directory, |_| ()));
        let error = format!("{:#}", opened.unwrap_err());
        assert!(error.contains(name) && error.contains(reason), "{error}");
        assert_eq!(directory.read(name).unwrap().unwrap(), bytes);
    }
}

#[test]
fn headers_must_follow_one_another() {
    let (_guard, directory) = folder();
    let twice = pow(&[MAIN[0], MAIN[0]]);
    assert!(matches!(
        Headers::open(&directory).unwrap().add(&twice, u64::MAX),
        Err(Refusal::Unlinked)
    ));
}

#[test]
fn the_watch_list_has_fixed_contents() {
    let (_guard, directory) = folder();
    let tree = HeaderTree::new(PARAMS.clone());
    let genesis = tree.genesis();
    WatchList::update(&directory, |watch_list| {
        watch_list.peers.push("localhost:1".into())
    })
    .unwrap();
    WatchList::update(&directory, |watch_list| {
        watch_list.note(&tree, &coin(), genesis.hash)
    })
    .unwrap();

    let stored: serde_json::Value =
        serde_json::from_slice(&directory.read("notebook.json").unwrap().unwrap()).unwrap();
    let sighting = serde_json::json!({
        "height": 3,
        "coinbase": false,
        "output": {"value": 5, "script_pubkey": "51"},
        "unspent_at": "0f9188f13cb7b2c71f2a335e3a4fc328bf5beb436012afca590b1a11466e2206",
    });
    let watch_list = serde_json::json!({"peers": ["localhost:1"], "coins": {"ab".repeat(32) + ":1": [sighting]}});
    assert_eq!(
        stored,
        serde_json::json!({"version": 1, "notebook": watch_list})
    );
    let seen = WatchList::load(&directory)
        .unwrap()
        .seen_by(&tree, coin().outpoint, genesis.hash);
    assert_eq!(seen, Some((coin(), genesis.id())));
}

#[test]
fn a_proof_reads_alike_however_it_was_saved() {
    let proof = absent(MAIN[0], coin());
    let hex = hex::encode(proof.to_bytes());
    let json = format!("{{\r\n  \"height\": 99,\r\n  \"proof\": \"{hex}\"\r\n}}\r\n");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let forms: [Vec<u8>; 8] = [
        proof.to_bytes(),
        format!("{hex}\n").into(),
        format!("\u{feff}{}\r\n{}\r\n", &hex[..60], hex[60..].to_uppercase()).into(),
        format!("\"{hex}\"\n").into(),
        utf16(&format!("\u{feff}{json}"), u16::to_le_bytes),
        utf16(&hex, u16::to_le_bytes),
        utf16(&hex, u16::to_be_bytes),
        json.into(),
    ];
    for form in forms {
        assert_eq!(proof_file::read(&form[..]).unwrap(), proof);
    }
}

#[test]
fn what_is_no_proof_is_refused_with_the_cause() {
    for (text, cause) in [
        ("\n", "empty"),
        ("hello", "nor hex"),
        ("{}", "JSON"),
        ("0100", "too early"),
    ] {
        let error = proof_file::read(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
    assert!(
        proof_file::read(std::io::repeat(b'0'))
            .unwrap_err()
            .to_string()
            .contains("larger")
    );
}
