//! The crate gives Core's verdicts, and survives any input.

use std::thread;

use bitcoin::consensus::serialize;
use bitcoin::key::{Keypair, Secp256k1, TapTweak};
use bitcoin::secp256k1::SecretKey;
use bitcoin::secp256k1::ecdsa::Signature;
use bitcoin::sighash::{EcdsaSighashType, Prevouts, SighashCache, TapSighashType};
use bitcoin::{
    Amount, CompressedPublicKey, ScriptBuf, Transaction, TxIn, TxOut, Witness, absolute, ecdsa,
    transaction,
};
use proptest::collection::vec;
use proptest::prelude::*;
use secureprune_script::{Flags, ScriptError, SpentOutput, Verifier};

const VALUE: Amount = Amount::from_sat(1000);

fn script(hex: &str) -> ScriptBuf {
    ScriptBuf::from_hex(&hex.replace(' ', "")).unwrap()
}

fn spend(script_sig: ScriptBuf, witness: Witness) -> Transaction {
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn {
            script_sig,
            witness,
            ..TxIn::default()
        }],
        output: Vec::new(),
    }
}

fn spent(script: &ScriptBuf) -> SpentOutput<'_> {
    SpentOutput {
        value: VALUE.to_sat(),
        script_pubkey: script.as_bytes(),
    }
}

fn verifier(tx: &Transaction, script_pubkey: &ScriptBuf) -> Verifier {
    Verifier::new(&serialize(tx), [spent(script_pubkey)]).unwrap()
}

fn bare(script_sig: &str, script_pubkey: &str) -> Verifier {
    let tx = spend(script(script_sig), Witness::new());
    verifier(&tx, &script(script_pubkey))
}

fn message(verdict: Result<(), ScriptError>) -> String {
    verdict.unwrap_err().to_string()
}

#[test]
fn each_consensus_flag_brings_in_its_own_rule() {
    let ones = "11".repeat(32);
    let false_in_p2sh = format!("{:x}", script("00").to_p2sh());
    let legacy = Flags::CONSENSUS.without(Flags::WITNESS);
    for (flag, all, script_sig, script_pubkey) in [
        (Flags::P2SH, legacy, "0100", false_in_p2sh),
        (Flags::DERSIG, legacy, "020101 51", "ac 91".into()),
        (Flags::NULLDUMMY, legacy, "51", "00 00 ae".into()),
        (Flags::CHECKLOCKTIMEVERIFY, legacy, "", "51 b1".into()),
        (Flags::CHECKSEQUENCEVERIFY, legacy, "", "51 b2".into()),
        (Flags::WITNESS, Flags::CONSENSUS, "", format!("00 20{ones}")),
        (Flags::TAPROOT, Flags::CONSENSUS, "", format!("51 20{ones}")),
    ] {
        let verifier = bare(script_sig, &script_pubkey);
        assert!(verifier.verify(0, all).is_err(), "{flag:?}");
        assert_eq!(verifier.verify(0, all.without(flag)), Ok(()), "{flag:?}");
        assert_eq!(verifier.verify(0, Flags::NONE), Ok(()), "{flag:?}");
    }
}

#[test]
fn the_standard_flags_include_the_consensus_flags() {
    assert_eq!(Flags::standard() | Flags::CONSENSUS, Flags::standard());
    let unclean = bare("51", "51");
    assert_eq!(unclean.verify(0, Flags::CONSENSUS), Ok(()));
    assert_eq!(
        message(unclean.verify(0, Flags::standard())),
        "Stack size must be exactly one after execution"
    );
}

#[test]
fn a_high_s_is_valid_but_not_standard_and_a_wrong_signature_is_neither() {
    let (secp, all) = (Secp256k1::new(), EcdsaSighashType::All);
    let secret = SecretKey::from_slice(&[1; 32]).unwrap();
    let key = CompressedPublicKey(secret.public_key(&secp));
    let locked = ScriptBuf::new_p2wpkh(&key.wpubkey_hash());
    let blank = spend(ScriptBuf::new(), Witness::new());
    let sign = |value| {
        let hash = SighashCache::new(&blank).p2wpkh_signature_hash(0, &locked, value, all);
        secp.sign_ecdsa(&hash.unwrap().into(), &secret)
    };
    let with = |signature| {
        let witness = Witness::p2wpkh(&ecdsa::Signature::sighash_all(signature), &key.0);
        verifier(&spend(ScriptBuf::new(), witness), &locked)
    };
    let (standard, consensus) = (Flags::standard(), Flags::CONSENSUS);
    assert_eq!(
        with(sign(VALUE)).verify_both(0, standard, consensus),
        Ok(())
    );

    let mut bytes = sign(VALUE).serialize_compact();
    let negated = SecretKey::from_slice(&bytes[32..]).unwrap().negate();
    bytes[32..].copy_from_slice(&negated.secret_bytes());
    let high = with(Signature::from_compact(&bytes).unwrap());
    assert_eq!(high.verify(0, consensus), Ok(()));
    for (first, second) in [(standard, consensus), (consensus, standard)] {
        assert_eq!(
            message(high.verify_both(0, first, second)),
            "Non-canonical signature: S value is unnecessarily high"
        );
    }

    let wrong = with(sign(Amount::ZERO));
    assert!(wrong.verify(0, consensus).is_err());
    assert_eq!(
        wrong.verify_both(0, standard, consensus),
        Err(ScriptError::SIG_NULLFAIL)
    );
}

#[test]
fn a_remembered_signature_counts_only_for_its_own_key() {
    let secp = Secp256k1::new();
    let [own, other] = [1, 2].map(|byte| SecretKey::from_slice(&[byte; 32]).unwrap());
    let check = |second: SecretKey| {
        let [first, second] = [own, second].map(|secret| secret.public_key(&secp));
        // OP_DUP <first> OP_CHECKSIGVERIFY <second> OP_CHECKSIG
        let locked = script(&format!("76 21{first} ad 21{second} ac"));
        let mut tx = spend(ScriptBuf::new(), Witness::new());
        let hash = SighashCache::new(&tx).legacy_signature_hash(0, &locked, 1);
        let signature = ecdsa::Signature::sighash_all(secp.sign_ecdsa(&hash.unwrap().into(), &own));
        tx.input[0].script_sig.push_slice(signature.serialize());
        verifier(&tx, &locked).verify_both(0, Flags::standard(), Flags::CONSENSUS)
    };
    assert_eq!(check(own), Ok(()));
    assert_eq!(check(other), Err(ScriptError::SIG_NULLFAIL));
}

#[test]
fn threads_share_one_parsed_taproot_transaction() {
    const INPUTS: usize = 8;
    let secp = Secp256k1::new();
    let keys = Keypair::from_seckey_slice(&secp, &[1; 32]).unwrap();
    let output = TxOut {
        value: VALUE,
        script_pubkey: ScriptBuf::new_p2tr(&secp, keys.x_only_public_key().0, None),
    };
    let (keys, outputs) = (keys.tap_tweak(&secp, None), [&output; INPUTS]);
    let mut tx = spend(ScriptBuf::new(), Witness::new());
    tx.input = vec![TxIn::default(); INPUTS];
    let mut hashes = SighashCache::new(tx.clone());
    for (index, input) in tx.input.iter_mut().enumerate() {
        // The last input gets the first one's signature.
        let (signed, all) = (index % (INPUTS - 1), Prevouts::All(&outputs));
        let hash = hashes.taproot_key_spend_signature_hash(signed, &all, TapSighashType::Default);
        let signature = secp.sign_schnorr_no_aux_rand(&hash.unwrap().into(), keys.as_keypair());
        input.witness.push(signature.serialize());
    }

    let verifier = &Verifier::new(&serialize(&tx), [spent(&output.script_pubkey); INPUTS]).unwrap();
    let verdicts = thread::scope(|scope| {
        let check = |index| scope.spawn(move || verifier.verify(index, Flags::standard()));
        std::array::from_fn::<_, INPUTS, _>(check).map(|thread| thread.join().unwrap())
    });
    assert_eq!(verdicts[..INPUTS - 1], [Ok(()); INPUTS - 1]);
    assert_eq!(message(verdicts[INPUTS - 1]), "Invalid Schnorr signature");
}

#[test]
fn what_core_would_assert_on_is_an_error() {
    let open = script("51");
    let bytes = serialize(&spend(ScriptBuf::new(), Witness::new()));
    let trailing = [&bytes[..], &[0]].concat();
    let cuts = (0..bytes.len()).map(|length| (&bytes[..length], 1));
    for (bytes, outputs) in cuts.chain([(&trailing[..], 1), (&bytes, 0), (&bytes, 2)]) {
        let refused = Verifier::new(bytes, vec![spent(&open); outputs]).err();
        assert_eq!(refused, Some(ScriptError::MALFORMED_TRANSACTION));
    }

    let verifier = bare("", "51");
    for index in [1, 1 << 31, usize::MAX] {
        let verdict = verifier.verify(index, Flags::NONE);
        assert_eq!(verdict, Err(ScriptError::NO_SUCH_INPUT));
    }
    let without = |flags| Flags::standard().without(flags);
    for flags in [
        Flags::WITNESS,
        without(Flags::WITNESS),
        without(Flags::P2SH),
    ] {
        let verdict = verifier.verify_both(0, Flags::NONE, flags);
        assert_eq!(verdict, Err(ScriptError::INCOHERENT_FLAGS));
    }
    assert_eq!(
        bare("", "76").verify(0, Flags::NONE),
        Err(ScriptError::INVALID_STACK_OPERATION)
    );
}

/// Short scripts, rich in the opcodes that do something.
fn any_script() -> impl Strategy<Value = ScriptBuf> {
    vec(prop_oneof![Just(0), 0x4f..=0xba_u8, any::<u8>()], 0..12).prop_map(ScriptBuf::from)
}

proptest! {
    #![proptest_config(ProptestConfig {
        failure_persistence: None,
        ..ProptestConfig::with_cases(5000)
    })]

    #[test]
    fn policy_only_refuses_more(
        code in any_script(),
        mut stack in vec(vec(any::<u8>(), 0..3), 0..4),
        is_segwit: bool,
    ) {
        let verifier = if is_segwit {
            stack.push(code.to_bytes());
            verifier(&spend(ScriptBuf::new(), Witness::from_slice(&stack)), &code.to_p2wsh())
        } else {
            verifier(&spend(stack.concat().into(), Witness::new()), &code)
        };
        let standard = verifier.verify(0, Flags::standard());
        prop_assert_eq!(verifier.verify_both(0, Flags::standard(), Flags::CONSENSUS), standard);
    }

    #[test]
    fn a_damaged_transaction_gets_a_verdict(
        damage in vec(any::<(prop::sample::Index, u8)>(), 0..4),
        value: u64,
    ) {
        let code = script("51");
        let mut bytes = serialize(&spend(ScriptBuf::new(), Witness::from_slice(&[&code])));
        for (position, byte) in damage {
            *position.get_mut(&mut bytes) = byte;
        }
        let locked = code.to_p2wsh();
        if let Ok(verifier) = Verifier::new(&bytes, [SpentOutput { value, ..spent(&locked) }]) {
            let tx: Transaction = bitcoin::consensus::deserialize(&bytes).unwrap();
            let TxIn { script_sig, witness, .. } = &tx.input[0];
            let is_intact = script_sig.is_empty() && witness.to_vec() == [code.to_bytes()];
            prop_assert_eq!(verifier.verify(0, Flags::CONSENSUS).is_ok(), is_intact);
        }
    }
}
