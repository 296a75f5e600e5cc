use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::hashes::{Hash, sha256};
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, NetworkKind, OutPoint, Script, Sequence, TapSighashType, Transaction, TxIn, TxOut,
    absolute,
};

use super::{Descriptors, Nonces, Steps, check_signed, sign_transaction};
use crate::formats::descriptor::{Descriptor, SECP, parse};
use crate::formats::psbt::{self, Psbt, input};

const PREIMAGE: [u8; 32] = [7; 32];

fn signing(nonces: &Nonces) -> Steps<'_> {
    Steps {
        sign: Some((TapSighashType::Default, nonces)),
        origins: true,
        finalise: false,
        vouched: &[],
    }
}

impl Descriptors for Descriptor {
    fn having(&self, script: &Script) -> Vec<(&Descriptor, u32)> {
        Vec::from_iter((self.script(0).unwrap() == *script).then_some((self, 0)))
    }
}

/// `$n` is a private key, `%n` a public one, and `#` the hash of `PREIMAGE`.
fn descriptor(pattern: &str) -> Descriptor {
    let mut text = pattern.replace('#', &sha256::Hash::hash(&PREIMAGE).to_string());
    for n in 1..=9 {
        let key = Xpriv::new_master(NetworkKind::Test, &[n]).unwrap();
        text = text.replace(&format!("${n}"), &key.to_string());
        text = text.replace(&format!("%{n}"), &Xpub::from_priv(&SECP, &key).to_string());
    }
    parse(&text, false).unwrap().remove(0)
}

/// Spends a coin of `owner` at height 20, ten blocks after it was made, and pays it back.
fn blank(owner: &Descriptor) -> Psbt {
    let mut tx = Transaction {
        version: Version::TWO,
        lock_time: absolute::LockTime::from_consensus(20),
        input: vec![TxIn::default()],
        output: vec![TxOut {
            value: Amount::ONE_BTC,
            script_pubkey: owner.script(0).unwrap(),
        }],
    };
    let parent = tx.clone();
    tx.input[0].previous_output = OutPoint::new(parent.compute_txid(), 0);
    tx.input[0].sequence = Sequence::from_height(10);
    let mut psbt = Psbt::new(tx);
    psbt::set_parent(&mut psbt.inputs[0], &parent);
    psbt
}

fn signed(pattern: &str) -> Psbt {
    let owner = descriptor(pattern);
    let mut psbt = blank(&owner);
    psbt.inputs[0].add(input::SHA256, &sha256::Hash::hash(&PREIMAGE)[..], PREIMAGE);
    psbt.process(&owner, signing(&Nonces::default())).unwrap();
    psbt
}

#[test]
fn each_kind_of_descriptor_signs_alike_in_a_psbt_and_raw() {
    for pattern in [
        "pk($1)",
        "pkh($1)",
        "sh(wpkh($1))",
        "sortedmulti(2,$1,%2,$3)",
        "sh(multi(1,%1,$2))",
        "sh(or_i(pk(%1),pk($2)))",
        "sh(wsh(pkh($1)))",
        "tr($1)",
        "rawtr($1)",
        "tr(%1,{pk(%2),sortedmulti_a(2,$3,%4,$5)})",
    ] {
        let (owner, mut psbt) = (descriptor(pattern), signed(pattern));
        psbt.finalise();
        let Psbt { mut tx, .. } = blank(&owner);
        sign_transaction(&mut tx, &psbt.spent(), &owner, TapSighashType::Default);
        assert_eq!(psbt.complete(), Some(tx), "{pattern}");
    }
}

#[test]
fn miniscript_gets_its_smallest_witness() {
    for (pattern, items) in [
        ("wsh(or_i(pk($1),pk(%2)))", Some(3)),
        ("wsh(or_b(pk(%1),s:pk($2)))", Some(3)),
        ("wsh(and_v(v:older(10),and_v(v:after(20),pk($1))))", Some(2)),
        ("wsh(and_v(v:older(11),pk($1)))", None),
        ("wsh(and_v(v:after(21),pk($1)))", None),
        (
            "wsh(andor(ndv:older(2),and_v(v:pk($1),sha256(#)),pk(%2)))",
            Some(4),
        ),
        (
            "wsh(andor(pk($1),pk($2),and_v(v:pkh($3),older(10))))",
            Some(4),
        ),
        (
            "wsh(and_v(or_c(pk(%1),v:multi(2,$2,$3,$4)),pk($5)))",
            Some(6),
        ),
        ("wsh(thresh(2,pkh($1),a:pkh(%2),aj:pk($3)))", Some(6)),
        (
            "wsh(thresh(3,pk($1),s:pk(%2),s:pk($3),sln:after(20)))",
            Some(5),
        ),
        (
            "tr(%1,{pk($2),and_v(v:older(9),multi_a(1,$3,$4))})",
            Some(3),
        ),
        ("tr(%1,and_b(pkh($2),a:pk($3)))", Some(5)),
        // `miniscript`'s satisfier panics on this.
        (
            "wsh(or_d(or_i(and_v(v:pk($1),pk(%2)),thresh(1,pkh(%3),a:pkh(%4),a:pkh(%5))),pk($6)))",
            Some(9),
        ),
    ] {
        let mut psbt = signed(pattern);
        psbt.finalise();
        let witness = psbt.complete().map(|tx| tx.input[0].witness.len());
        assert_eq!(witness, items, "{pattern}");
    }
}

#[test]
fn a_legacy_input_is_not_signed_on_the_word_of_a_psbt() {
    let owner = descriptor("pkh($1)");
    let mut psbt = blank(&owner);
    psbt.inputs[0].retain(|_| false);
    psbt::set_witness_utxo(&mut psbt.inputs[0], &psbt.tx.output[0]);
    for (vouched, signatures) in [(&[false], 0), (&[true], 1)] {
        let nonces = Nonces::default();
        let steps = Steps {
            vouched,
            ..signing(&nonces)
        };
        psbt.process(&owner, steps).unwrap();
        assert_eq!(psbt.inputs[0].all(input::PARTIAL_SIG).count(), signatures);
    }
}

#[test]
fn a_musig_nonce_signs_once_and_only_what_it_was_made_for() {
    let owners = ["tr(musig($1,%2)/3/*)", "tr(musig(%1,$2)/3/*)"].map(descriptor);
    let (mut first_round, nonces) = (blank(&owners[0]), <[Nonces; 2]>::default());
    let parts = |mut psbt: Psbt, signer: usize| {
        (psbt.process(&owners[signer], signing(&nonces[signer]))).unwrap();
        (psbt.inputs[0].all(input::MUSIG_SIG).count(), psbt)
    };
    for signer in [0, 1] {
        first_round = (first_round.combine(&parts(blank(&owners[0]), signer).1)).unwrap();
    }
    let mut altered = first_round.clone();
    altered.tx.output[0].value = Amount::ONE_SAT;
    assert_eq!(parts(altered, 0).0, 0);
    let (count, half) = parts(first_round.clone(), 0);
    assert_eq!((count, parts(first_round, 0).0), (1, 0));
    let (_, mut whole) = parts(half, 1);
    whole.finalise();
    assert!(whole.complete().is_some());
}

#[test]
fn no_damaged_byte_of_a_psbt_causes_a_panic() {
    for pattern in [
        "sh(wsh(andor(pkh($1),sha256(#),multi(1,%2))))",
        "tr(%1,and_v(v:older(9),multi_a(1,$2)))",
        "rawtr(musig($1,$2)/0)",
    ] {
        let bytes = BASE64_STANDARD.decode(signed(pattern).encode()).unwrap();
        for (place, change) in (0..bytes.len()).flat_map(|i| [(i, 1), (i, 0xfc)]) {
            let mut damaged = bytes.clone();
            damaged[place] ^= change;
            assert!(Psbt::decode(&BASE64_STANDARD.encode(&bytes[..place])).is_err());
            let Ok(mut psbt) = Psbt::decode(&BASE64_STANDARD.encode(damaged)) else {
                continue;
            };
            psbt.mock_up();
            psbt.finalise();
            check_signed(&psbt.extract(), &psbt.spent());
            let written = psbt.encode();
            assert_eq!(Psbt::decode(&written).unwrap().encode(), written);
        }
    }
}
