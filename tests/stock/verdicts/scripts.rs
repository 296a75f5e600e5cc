//! Core's script policy: the mempool refuses these with Core's words, and a block may hold them.

use std::slice::from_ref;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::key::{Keypair, Secp256k1};
use bitcoin::secp256k1::SecretKey;
use bitcoin::secp256k1::ecdsa::Signature;
use bitcoin::sighash::{EcdsaSighashType, SighashCache};
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::{Amount, PublicKey, ScriptBuf, Transaction, ecdsa};
use secureprune_regtest::json;

use crate::pair::spend::{Coin, output, push, script, spend, unlock};
use crate::pair::{Pair, ask};

/// The least signature in strict DER, without its hash type. It signs nothing.
const NO_SIGNATURE: &str = "3006020101020101";
/// `OP_NOP4 OP_TRUE`.
const UPGRADABLE: &str = "b3 51";

#[track_caller]
fn nonstandard(pair: &mut Pair, tx: &Transaction, words: &str) {
    pair.refuse(tx, &format!("mempool-script-verify-flag-failed ({words}"));
    pair.judge(from_ref(tx), "");
}

fn secret() -> SecretKey {
    SecretKey::from_slice(&[1; 32]).unwrap()
}

fn key() -> PublicKey {
    secret().public_key(&Secp256k1::new()).into()
}

/// Runs `code` as a witness script, on a stack of `items`.
fn run(pair: &mut Pair, items: &[&str], code: &str) -> Transaction {
    let [coin] = pair.lock([script(code).to_p2wsh()]);
    let witness: Vec<ScriptBuf> = items.iter().chain([&code]).map(|hex| script(hex)).collect();
    let witness: Vec<&[u8]> = witness.iter().map(|item| item.as_bytes()).collect();
    unlock(coin, ScriptBuf::new(), &witness)
}

/// Runs `code` as a redeem script, after `pushes`.
fn redeem(pair: &mut Pair, pushes: &str, code: &str) -> Transaction {
    let [coin] = pair.lock([script(code).to_p2sh()]);
    let script_sig = script(&format!("{pushes} {:x}", push(script(code))));
    unlock(coin, script_sig, &[])
}

/// Runs `code` as the one leaf of a taproot tree.
fn leaf(pair: &mut Pair, version: u8, code: &str) -> Transaction {
    let secp = Secp256k1::new();
    let (internal, _) = Keypair::from_secret_key(&secp, &secret()).x_only_public_key();
    let leaf = (script(code), LeafVersion::from_consensus(version).unwrap());
    let tree = TaprootBuilder::new().add_leaf_with_ver(0, leaf.0.clone(), leaf.1);
    let tree = tree.unwrap().finalize(&secp, internal).unwrap();
    let control = tree.control_block(&leaf).unwrap().serialize();
    let [coin] = pair.lock([ScriptBuf::new_p2tr_tweaked(tree.output_key())]);
    unlock(coin, ScriptBuf::new(), &[leaf.0.as_bytes(), &control])
}

/// One spend of a coin of [`key`], with a low S and with a high one.
fn signed(pair: &mut Pair) -> [Transaction; 2] {
    let locked = ScriptBuf::new_p2wpkh(&key().wpubkey_hash().unwrap());
    let [coin] = pair.lock([locked.clone()]);
    let (blank, value) = (
        unlock(coin, ScriptBuf::new(), &[]),
        Amount::from_sat(coin.1),
    );
    let hash =
        SighashCache::new(blank).p2wpkh_signature_hash(0, &locked, value, EcdsaSighashType::All);
    let low = Secp256k1::new().sign_ecdsa(&hash.unwrap().into(), &secret());
    let mut bytes = low.serialize_compact();
    let negated = SecretKey::from_slice(&bytes[32..]).unwrap().negate();
    bytes[32..].copy_from_slice(&negated.secret_bytes());
    [low, Signature::from_compact(&bytes).unwrap()].map(|signature| {
        let signature = ecdsa::Signature::sighash_all(signature).to_vec();
        unlock(coin, ScriptBuf::new(), &[&signature, &key().to_bytes()])
    })
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn each_policy_flag_holds_with_or_without_acceptnonstdtxn() {
    let not_signed = &format!("21{} ac 91", key());
    let long_key = hex::encode(key().inner.serialize_uncompressed());
    let [failing, odd_type] = ["01", "04"].map(|hash_type| format!("{NO_SIGNATURE}{hash_type}"));
    for flags in [&[][..], &["-acceptnonstdtxn"]] {
        let pair = &mut Pair::funded(flags, 16);
        let [_, high] = signed(pair);
        for (tx, words) in [
            (high, "Non-canonical signature: S value"),
            (run(pair, &[&failing], not_signed), "Signature must be zero"),
            (run(pair, &[&odd_type], not_signed), "Signature hash type"),
            (run(pair, &[""], "0105 ac 91"), "Data push larger"),
            (run(pair, &[""], "0155 ac 91"), "Public key is neither"),
            (
                run(pair, &[""], &format!("41{long_key} ac 91")),
                "Using non-compressed",
            ),
            (run(pair, &["0100"], "8b"), "Script number"),
            (run(pair, &["02"], "63 51 68"), "OP_IF/NOTIF argument"),
            (run(pair, &[], UPGRADABLE), "NOPx reserved"),
            (redeem(pair, "51", "51"), "Stack size must be exactly one"),
            (redeem(pair, "", "ab 51"), "Using OP_CODESEPARATOR"),
            (leaf(pair, 0xc2, "51"), "Taproot version reserved"),
            (leaf(pair, 0xc0, "50"), "OP_SUCCESSx reserved"),
            (leaf(pair, 0xc0, "51 51 ac"), "Public key version reserved"),
        ] {
            nonstandard(pair, &tx, words);
        }
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_later_witness_version_is_reserved_and_an_anchor_is_not() {
    let pair = &mut Pair::funded(&["-acceptnonstdtxn"], 1);
    let coins = pair.lock([script("52 02 4e73"), script("51 02 4e73")]);
    let [later, anchor] = coins.map(|coin| unlock(coin, ScriptBuf::new(), &[]));
    nonstandard(pair, &later, "Witness version reserved");
    pair.send(&anchor);
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_spoilt_witness_does_not_keep_the_true_one_out() {
    let pair = &mut Pair::funded(&[], 1);
    let [low, high] = signed(pair);
    let mut stripped = low.clone();
    stripped.input[0].witness.clear();
    for spoilt in [stripped, high] {
        pair.refuse(&spoilt, "mempool-script-verify-flag-failed (");
    }
    pair.send(&low);
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn policy_holds_in_a_package_and_after_a_reorg() {
    let pair = &mut Pair::funded(&[], 3);
    let odd = run(pair, &[], UPGRADABLE);
    let child = spend(&[output(&odd, 0)], 1, 500);
    let plain = spend(&[pair.coin()], 1, 500);
    for package in [[&plain, &odd], [&odd, &plain], [&odd, &child]] {
        let answer = pair.same("testmempoolaccept", json!([package.map(serialize_hex)]));
        assert!(answer.to_string().contains("NOPx reserved"), "{answer}");
    }

    // The miner's pass under the consensus flags must not let it back in.
    let block = pair.include(&[odd, child, plain.clone()]);
    pair.same("invalidateblock", json!([block]));
    let left = pair.same("getrawmempool", json!([]));
    assert_eq!(left, json!([plain.compute_txid()]));
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn signing_names_each_input_that_falls_short_as_core_does() {
    let pair = &mut Pair::funded(&[], 5);
    let [low, high] = signed(pair);
    let failing = run(
        pair,
        &[&format!("{NO_SIGNATURE}01")],
        &format!("21{} ac", key()),
    );
    let coins: [Coin; 3] = pair.lock([
        ScriptBuf::new_p2pkh(&key().pubkey_hash()),
        ScriptBuf::new_p2wpkh(&key().wpubkey_hash().unwrap()),
        script(&format!("51 20{}", key().inner.x_only_public_key().0)),
    ]);
    let mut unsigned = spend(&coins, 1, 500);
    unsigned
        .input
        .iter_mut()
        .for_each(|input| input.witness.clear());
    let unknown = spend(&[pair.coin(), output(&low, 0)], 1, 500);
    ask(&pair.ours, "createwallet", json!(["stranger"])).unwrap();

    // Core is built without a wallet, and its two calls share the code that judges the inputs.
    let sign = |pair: &Pair, tx| {
        let hex = serialize_hex(&tx);
        [
            ask(&pair.ours, "signrawtransactionwithwallet", json!([hex])),
            ask(&pair.core, "signrawtransactionwithkey", json!([hex, []])),
        ]
    };
    for (tx, errors) in [
        (low, 0),
        (unsigned, 3),
        (unknown, 1),
        (high, 1),
        (failing, 1),
    ] {
        let answers = sign(pair, tx);
        let core = pair.compare("signrawtransactionwithwallet", &json!([]), answers);
        assert_eq!(core["errors"].as_array().map_or(0, Vec::len), errors);
    }
}
