//! Scripts, transactions and the hashes that signatures cover.

use std::collections::HashMap;

use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::opcodes::all::OP_CODESEPARATOR;
use bitcoin::secp256k1::{Secp256k1, SecretKey, constants};
use bitcoin::sighash::SighashCache;
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, Value, json};
use secureprune_script::Flags;

use super::assembly::{all_flags, assemble, flags};
use super::{bytes, list, rows, source, text, verify};
use crate::common;
use crate::pair::ask;
use crate::pair::spend::pay;

/// The reasons of the rules that need no coins.
const MALFORMED: &str = "bad-txns-vin-empty bad-txns-vout-empty bad-txns-oversize \
    bad-txns-vout-negative bad-txns-vout-toolarge bad-txns-txouttotal-toolarge \
    bad-txns-inputs-duplicate bad-cb-length bad-txns-prevout-null";

/// The message of each error, by the name that the vectors have for it.
fn error_messages() -> Option<HashMap<String, String>> {
    let source = source("script/script_error.cpp")?;
    let cases = source.split("case SCRIPT_ERR_").skip(1).filter_map(|case| {
        let name = case.split_once(':')?.0.replace("SIG_NULLFAIL", "NULLFAIL");
        Some((name, case.split('"').nth(1)?.to_owned()))
    });
    Some(cases.collect())
}

/// A witness, and the key of the taproot output that it asks to have made for it.
fn witness(items: &[Value]) -> (Witness, String) {
    let (mut witness, mut output_key) = (Witness::new(), String::new());
    for item in items {
        if let Some(words) = text(item).strip_prefix("#SCRIPT#") {
            witness.push(assemble(words));
        } else if item == "#CONTROLBLOCK#" {
            let secp = Secp256k1::new();
            let key = SecretKey::from_slice(&constants::ONE).unwrap();
            let leaf = ScriptBuf::from(witness.last().unwrap().to_vec());
            let tree = TaprootBuilder::new().add_leaf(0, leaf.clone()).unwrap();
            let tree = tree
                .finalize(&secp, key.x_only_public_key(&secp).0)
                .unwrap();
            let control = tree.control_block(&(leaf, LeafVersion::TapScript));
            witness.push(control.unwrap().serialize());
            output_key = format!("0x{}", tree.output_key());
        } else {
            witness.push(bytes(item));
        }
    }
    (witness, output_key)
}

/// The transaction that the vectors' signatures cover.
fn spend(spent: &TxOut, script_sig: ScriptBuf, witness: Witness) -> Transaction {
    let transaction = |previous_output, script_sig, witness, output| Transaction {
        version: Version::ONE,
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            previous_output,
            script_sig,
            witness,
            ..TxIn::default()
        }],
        output: vec![output],
    };
    let (null, zeros) = (OutPoint::null(), assemble("0 0"));
    let credit = transaction(null, zeros, Witness::new(), spent.clone());
    let output = pay(spent.value.to_sat(), ScriptBuf::new());
    let coin = OutPoint::new(credit.compute_txid(), 0);
    transaction(coin, script_sig, witness, output)
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn each_script_gets_its_verdict() {
    let Some(messages) = error_messages() else {
        return;
    };
    for row in rows("script_tests", 1000).unwrap() {
        let ((witness, output_key), value, fields) = match row[0].as_array() {
            Some(items) => {
                let (amount, items) = items.split_last().unwrap();
                let value = Amount::from_btc(amount.as_f64().unwrap()).unwrap();
                (witness(items), value, &row[1..])
            }
            None => (witness(&[]), Amount::ZERO, &row[..]),
        };
        let script_pubkey = assemble(&text(&fields[1]).replace("#TAPROOTOUTPUT#", &output_key));
        let spent = pay(value.to_sat(), script_pubkey);
        let tx = spend(&spent, assemble(text(&fields[0])), witness);
        let implied = match text(&fields[2]).contains("CLEANSTACK") {
            true => Flags::P2SH | Flags::WITNESS,
            false => Flags::NONE,
        };
        let verdict = verify(&tx, &[spent], flags(text(&fields[2])) | implied);
        let message = verdict.map_or_else(|error| error.to_string(), |()| messages["OK"].clone());
        assert_eq!(message, messages[text(&fields[3])], "{row:?}");
    }
}

/// Decodes the transaction of `row` as one from a peer, and finds the outputs that it spends.
fn transaction(row: &[Value]) -> (Transaction, Vec<TxOut>) {
    let Ok(Message::Tx(tx)) = Message::from_payload("tx", &bytes(&row[1])) else {
        panic!("{row:?} does not decode");
    };
    let coin = |coin: &Value| {
        let vout = coin[1].as_i64().unwrap() as u32;
        let output = pay(coin[3].as_u64().unwrap_or(0), assemble(text(&coin[2])));
        (OutPoint::new(text(&coin[0]).parse().unwrap(), vout), output)
    };
    let coins: HashMap<_, _> = list(&row[0]).iter().map(coin).collect();
    let spent = tx.input.iter().map(|it| coins[&it.previous_output].clone());
    let spent = spent.collect();
    (tx, spent)
}

fn is_malformed(node: &Node, hex: &Value) -> bool {
    let verdict = ask(node, "testmempoolaccept", json!([[hex]])).unwrap();
    (MALFORMED.split_whitespace()).any(|reason| verdict[0]["reject-reason"] == reason)
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn the_valid_transactions_pass() {
    let Some(rows) = rows("tx_valid", 100) else {
        return;
    };
    let node = common::node().start().unwrap();
    for row in rows {
        assert!(!is_malformed(&node, &row[1]), "{row:?}");
        let ((tx, spent), excluded) = (transaction(&row), flags(text(&row[2])));
        let verdict = verify(&tx, &spent, all_flags().without(excluded));
        assert_eq!(verdict, Ok(()), "{row:?}");
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn the_invalid_transactions_fail() {
    let Some(rows) = rows("tx_invalid", 80) else {
        return;
    };
    let node = common::node().start().unwrap();
    for row in rows {
        assert_eq!(is_malformed(&node, &row[1]), row[2] == "BADTX", "{row:?}");
        if row[2] != "BADTX" {
            let (tx, spent) = transaction(&row);
            let fault = verify(&tx, &spent, flags(text(&row[2]))).err();
            let misuse = secureprune_script::ScriptError::INCOHERENT_FLAGS;
            assert!(fault.is_some_and(|it| it != misuse), "{row:?}");
        }
    }
}

/// The node signs with rust-bitcoin's hashes, which leave `OP_CODESEPARATOR` to their caller.
#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn legacy_signatures_cover_the_same_hashes() {
    for row in rows("sighash", 500).unwrap_or_default() {
        let tx: Transaction = deserialize_hex(text(&row[0])).unwrap();
        // These scripts push no data.
        let mut code = bytes(&row[1]);
        code.retain(|byte| *byte != OP_CODESEPARATOR.to_u8());
        let (input, kind) = (row[2].as_u64().unwrap(), row[3].as_i64().unwrap());
        let hash = SighashCache::new(&tx)
            .legacy_signature_hash(input as usize, &ScriptBuf::from(code), kind as u32)
            .unwrap();
        assert_eq!(hash.to_raw_hash().to_string(), text(&row[4]), "{row:?}");
    }
}
