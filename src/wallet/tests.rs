//! Descriptors, files and funding, without a node.

use std::fs;

use bitcoin::absolute::LockTime;
use bitcoin::bip32::Xpub;
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{Amount, ScriptBuf, Sequence, Transaction, TxOut, WPubkeyHash, Weight};
use proptest::prelude::*;
use proptest::sample::Index;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::backlog::Backlog;
use super::fund::{Candidate, Order};
use super::keys::KeyRecord;
use super::select::Group;
use super::*;
use crate::formats::descriptor::{DescriptorError, InputSize, SECP, parse};
use crate::mempool::Policy;

/// The master key of BIP32's first test vector, for test networks.
const MASTER: &str = "tprv8ZgxMBicQKsPeDgjzdC36fs6bMjGApWDNLR9erAXMs5skhMv36j9MV5ecvfavji5khqjWaWSFhN3YcCUUdiKH6isR4Pwy3U5y5egddBr16m";

/// Files as version 1 wrote them. Every later version must still read these.
const KEYS_V1: &str = include_str!("fixtures/keys-v1");
const HISTORY_V1: &str = include_str!("fixtures/history-v1");
/// The same version, with every member that may be absent.
const HISTORY_V1_OPTIONAL: &str = include_str!("fixtures/history-v1-optional");

fn directory_with(name: &str, text: &str) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join(name), text).unwrap();
    directory
}

fn open_keys(directory: &Path) -> Result<Keys, WalletError> {
    Keys::open(directory, 10, &|| false)
}

/// Reads `text` as a journal and writes its records again.
fn rewritten<R: journal::Record>(text: &str) -> String {
    let directory = directory_with(R::KIND, text);
    let (_, contents) = Journal::<R>::open(directory.path()).unwrap();
    assert!(contents.damage.is_none());
    Journal::create(directory.path(), &contents.records).unwrap();
    fs::read_to_string(directory.path().join(R::KIND)).unwrap()
}

#[test]
fn version_1_files_keep_their_bytes_and_meaning() {
    assert_eq!(rewritten::<KeyRecord>(KEYS_V1), KEYS_V1);
    assert_eq!(rewritten::<HistoryRecord>(HISTORY_V1), HISTORY_V1);
    assert_eq!(
        rewritten::<HistoryRecord>(HISTORY_V1_OPTIONAL),
        HISTORY_V1_OPTIONAL
    );

    let directory = directory_with("keys", KEYS_V1);
    let mut keys = open_keys(directory.path()).unwrap();
    let script = |index| keys.keychains()[0].descriptor.script(index).unwrap();
    let (first, second) = (script(0), script(1));
    assert_eq!(keys.label(&first), Some("café \"one\""));
    assert_eq!(
        keys.issue(AddressType::Bech32, Some(""))
            .unwrap()
            .script_pubkey(),
        second
    );
}

#[test]
fn a_file_that_went_through_an_editor_reads_like_a_clean_one() {
    let edited = format!("\u{feff}{}", KEYS_V1.replace('\n', "\r\n"));
    assert_eq!(rewritten::<KeyRecord>(&edited), KEYS_V1);
}

#[test]
fn a_write_cut_short_anywhere_loses_only_itself() {
    let last_line = KEYS_V1.trim_end().rfind('\n').unwrap() + 1;
    for length in last_line..KEYS_V1.len() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("keys");
        fs::write(&path, &KEYS_V1.as_bytes()[..length]).unwrap();
        let (mut journal, contents) = Journal::<KeyRecord>::open(directory.path()).unwrap();
        assert!(contents.damage.is_none());
        journal
            .append(&[KeyRecord::Wallet {
                watch_only: false,
                blank: None,
            }])
            .unwrap();
        // Only the line feed is missing from the longest, so its record counts.
        let kept = if length == KEYS_V1.len() - 1 {
            KEYS_V1
        } else {
            &KEYS_V1[..last_line]
        };
        let added = KEYS_V1.lines().nth(1).unwrap();
        assert_eq!(
            fs::read_to_string(&path).unwrap(),
            format!("{kept}{added}\n")
        );
    }
}

#[test]
fn a_later_format_is_refused_by_number() {
    let directory = directory_with("keys", &KEYS_V1.replacen("keys 1", "keys 3", 1));
    let error = open_keys(directory.path()).err().unwrap().to_string();
    assert!(error.contains("it has format 3"), "{error}");

    let later = HISTORY_V1.replacen("history 1", "history 2", 1);
    let directory = directory_with("history", &later);
    let error = Journal::<HistoryRecord>::salvage(directory.path()).err();
    assert!(error.unwrap().to_string().contains("it has format 2"));
}

#[test]
fn keys_derive_as_in_bip32s_first_vector() {
    let expected =
        "pk([3442193e/0h/1/2h]0357bfe1e341d01c69fe5654309956cbea516822fba8a601743a012a7896ee8dc2)";
    for (path, index) in [("0'/1/2'", 9), ("0h/1/*h", 2)] {
        let descriptor = &parse(&format!("pk({MASTER}/{path})"), false).unwrap()[0];
        assert!(descriptor.text_at(index).unwrap().starts_with(expected));
        assert!(!descriptor.public_text().contains("tprv"));
    }
    let hardened = parse(&format!("pk({MASTER}/*h)"), false).unwrap()[0].public_text();
    let outcome = parse(&hardened, true).unwrap()[0].script(0);
    assert!(matches!(outcome, Err(DescriptorError::NeedsSecret)));
}

#[test]
fn rawtr_names_the_output_key_itself() {
    let key = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
    let script = parse(&format!("rawtr({key})"), false).unwrap()[0].script(0);
    assert_eq!(script.unwrap().to_hex_string(), format!("5120{key}"));
    assert!(parse(&format!("rawtr({key},pk({key}))"), false).is_err());
    assert!(matches!(parse("raw()", false), Err(DescriptorError::Hex)));
}

#[test]
fn a_leaf_that_repeats_a_key_in_its_public_form_is_refused() {
    let public = Xpub::from_priv(&SECP, &MASTER.parse().unwrap());
    let text = format!("tr({MASTER}/1,and_v(v:pk({public}),pk({MASTER})))");
    let error = parse(&text, false).err().unwrap();
    assert!(error.to_string().contains("repeated pubkeys"), "{error}");

    // As in Core, a `multi_a` may.
    let text = format!("tr({MASTER}/1,multi_a(1,{public},{MASTER}))");
    let shown = parse(&text, false).unwrap()[0].public_text();
    assert_eq!(parse(&shown, true).unwrap()[0].public_text(), shown);
}

#[test]
fn one_text_can_name_several_descriptors() {
    let count = |text: String| {
        parse(&text, false)
            .map(|all| all.len())
            .map_err(|e| e.to_string())
    };
    assert_eq!(count(format!("combo({MASTER}/0)")), Ok(4));
    assert_eq!(
        count(format!(
            "wsh(multi(1,{MASTER}/<0;1;2>/*,{MASTER}/<3;4;5>/*))"
        )),
        Ok(3)
    );
    for paths in ["<0>", "<0;1", "<0;1>/<2;3>", "<0;0>"] {
        assert!(
            count(format!("wpkh({MASTER}/{paths}/*)"))
                .unwrap_err()
                .contains("Multipath"),
            "{paths}"
        );
    }
}

#[test]
fn importing_again_keeps_every_private_key() {
    let secret = [1, 2].map(|account| format!("{MASTER}/{account}h/0"));
    let public = secret.clone().map(|key| {
        let text = parse(&format!("pk({key})"), false).unwrap()[0].public_text();
        text.split(['(', ')']).nth(1).unwrap().to_owned()
    });
    let directory = tempfile::tempdir().unwrap();
    let blank = NewWallet {
        blank: true,
        ..NewWallet::default()
    };
    Keys::create(directory.path(), blank, 0).unwrap();
    for (a, b) in [(&secret[0], &public[1]), (&public[0], &secret[1])] {
        let descriptor = parse(&format!("wsh(multi(2,{a},{b}))"), false)
            .unwrap()
            .remove(0);
        let import = Import {
            descriptor,
            timestamp: 1,
            active: false,
            internal: false,
            range: None,
            next: None,
            label: None,
            combo: false,
        };
        let mut keys = open_keys(directory.path()).unwrap();
        let records = keys.records_for(import).unwrap();
        keys.write(records, &|| false).unwrap();
    }
    let keys = open_keys(directory.path()).unwrap();
    assert!(matches!(keys.keychains(), [only] if only.descriptor.has_all_secrets()));
}

fn pay(value: u64, key: u8) -> TxOut {
    let script_pubkey = ScriptBuf::new_p2wpkh(&WPubkeyHash::from_byte_array([key; 20]));
    TxOut {
        value: Amount::from_sat(value),
        script_pubkey,
    }
}

/// Descriptors to be spoiled, in pieces. `K` stands for a key.
const SAMPLES: &[&str] = &[
    "sh( wpkh( [ 00000000 /1h ] K /0 /* ) )",
    "combo( K /<0;1> /*h )",
    "sh( wsh( sortedmulti( 1 , K , K /1 ) ) )",
    "multi( 1 , K /0 , K /1 )",
    "wsh( thresh( 2 , pk( K ) , s: pk( K /0 ) , sln: older( 1 ) ) )",
    "tr( K , { multi_a( 1 , K /0 , K /1 ) , and_v( v: pkh( K /* ) , after( 2 ) ) } )",
    "raw( 00 é # )",
];

proptest! {
    #[test]
    fn no_text_makes_the_descriptor_parser_panic(
        sample in prop::sample::select(SAMPLES),
        edits in prop::collection::vec(any::<(Index, Index, u8)>(), 0..4),
    ) {
        let all: Vec<&str> = SAMPLES.iter().flat_map(|sample| sample.split(' ')).collect();
        let mut pieces: Vec<&str> = sample.split(' ').collect();
        for (place, other, kind) in edits {
            let place = place.index(pieces.len());
            match kind % 3 {
                0 => pieces[place] = "",
                1 => pieces[place] = *other.get(&all),
                _ => pieces.insert(place, *other.get(&all)),
            }
        }
        for descriptor in parse(&pieces.concat().replace('K', MASTER), false).into_iter().flatten() {
            prop_assert!(parse(&descriptor.public_text(), true).is_ok());
            prop_assert_eq!(descriptor.script(1).is_ok(), descriptor.text_at(1).is_ok());
        }
    }

    #[test]
    fn funding_balances_and_pays_the_rate(
        values in prop::collection::vec(1..200_000_u64, 1..12),
        amount in 294..600_000_u64,
        per_kvb in 0..50_000_u64,
        long_term in 0..50_000_u64,
        subtract: bool,
    ) {
        let coins: Vec<Candidate> = (0..).zip(&values).map(|(vout, value)| Candidate {
            outpoint: OutPoint::new(Txid::all_zeros(), vout),
            output: pay(*value, 0),
            size: InputSize { satisfaction: Weight::from_wu(107), has_witness: true },
            linked: 0,
        }).collect();
        let tx = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input: Vec::new(), output: vec![pay(amount, 1)] };
        let rate = FeeRate::from_per_kvb(Amount::from_sat(per_kvb));
        let order = Order {
            tx: &tx,
            preset: Vec::new(),
            subtract_from: if subtract { &[0] } else { &[] },
            rate,
            backlog: Backlog::new(rate),
            long_term_rate: FeeRate::from_per_kvb(Amount::from_sat(long_term)),
            discard_rate: Policy::default().dust_fee,
            change_spend_size: 68,
            max_fee: Amount::ONE_BTC,
            max_weight: *WEIGHTS.end(),
            sequence: Sequence::MAX,
            change_script: Some(pay(0, 2).script_pubkey),
            change_position: Some(1),
            policy: &Policy::default(),
        };
        // One input is 68 virtual bytes, one output 31, and the rest 10.5.
        let fee = |inputs: usize, outputs: usize| rate.fee(11 + 68 * inputs as u64 + 31 * outputs as u64).to_sat();
        let Ok((funded, _)) = order.fund_from(&Group::singles(&coins), &mut ChaCha8Rng::seed_from_u64(0)) else {
            let all = fee(values.len(), 2);
            prop_assert!(values.iter().sum::<u64>() < amount + all || subtract && amount < all + 294);
            return Ok(());
        };
        let (inputs, outputs) = (&funded.tx.input, &funded.tx.output);
        let spent: u64 = inputs.iter().map(|input| values[input.previous_output.vout as usize]).sum();
        let (paid, due) = (funded.fee.to_sat(), fee(inputs.len(), outputs.len()));
        prop_assert_eq!(spent, outputs.iter().map(|output| output.value.to_sat()).sum::<u64>() + paid);
        // Only what is too little for change goes to the miner.
        prop_assert!(paid == due || outputs.len() == 1 && paid > due && paid < fee(inputs.len(), 2) + 294);
        prop_assert!(subtract || outputs[0].value.to_sat() == amount);
        prop_assert!(outputs.iter().all(|output| output.value.to_sat() >= 294));
    }
}
