//! Coin proofs.

use bitcoin::Amount;
use bitcoin::hashes::Hash;
use secureprune_bitcoin::coinproof::{
    AbsenceProof, CoinProof, MAX_COINS, ProofError, Request, UnspentProof,
};
use secureprune_bitcoin::{Coin, DecodeError, Header};

use crate::{CHAIN, bytes, json};

const NAMES: [&str; 3] = ["unspent_one", "unspent_three", "absent"];

fn raw(name: &str) -> Vec<u8> {
    bytes(&json("coin-proofs.json")[name])
}

fn unspent() -> UnspentProof {
    match CoinProof::from_bytes(&raw("unspent_three")).unwrap() {
        CoinProof::Unspent(proof) => proof,
        other => panic!("{other:?}"),
    }
}

fn absent() -> AbsenceProof {
    match CoinProof::from_bytes(&raw("absent")).unwrap() {
        CoinProof::Absent(proof) => proof,
        other => panic!("{other:?}"),
    }
}

#[test]
fn the_vectors_verify_and_encode_again() {
    for name in NAMES {
        let proof = CoinProof::from_bytes(&raw(name)).unwrap();
        assert_eq!(
            proof.verify().unwrap().to_string(),
            CHAIN["blocks"][107]["hash"]
        );
        assert_eq!(proof.to_bytes(), raw(name));
    }
}

#[test]
fn a_change_to_any_field_of_a_coin_is_refused() {
    let edits: [fn(&mut Coin); 6] = [
        |coin| coin.outpoint.txid = Hash::hash(b"another"),
        |coin| coin.outpoint.vout += 100,
        |coin| coin.height += 1,
        |coin| coin.is_coinbase ^= true,
        |coin| coin.output.value += Amount::ONE_SAT,
        |coin| coin.output.script_pubkey.push_slice([1]),
    ];
    for edit in edits {
        let (mut unspent, mut absent) = (unspent(), absent());
        edit(&mut unspent.coins[1]);
        edit(&mut absent.coin);
        assert_eq!(
            CoinProof::Unspent(unspent).verify(),
            Err(ProofError::NotMembers)
        );
        assert!(CoinProof::Absent(absent).verify().is_err());
    }
}

#[test]
fn the_list_of_coins_cannot_change() {
    let verdict = |edit: fn(&mut Vec<Coin>)| {
        let mut proof = unspent();
        edit(&mut proof.coins);
        CoinProof::Unspent(proof).verify().unwrap_err()
    };
    let repeated = ProofError::RepeatedCoin(unspent().coins[0].outpoint);
    assert_eq!(verdict(|coins| coins.push(coins[0].clone())), repeated);
    assert_eq!(verdict(Vec::clear), ProofError::NoCoins);
    assert_eq!(verdict(|coins| coins.truncate(2)), ProofError::NotMembers);
    assert_eq!(verdict(|coins| coins.reverse()), ProofError::NotMembers);
}

#[test]
fn a_proof_does_not_carry_over_to_another_header() {
    let header = Header::from_bytes(&bytes(&CHAIN["accepted_next"])[..Header::SIZE]).unwrap();
    let moved = CoinProof::Unspent(UnspentProof {
        header,
        ..unspent()
    });
    assert_eq!(moved.verify(), Err(ProofError::NotMembers));
    let moved = CoinProof::Absent(AbsenceProof { header, ..absent() });
    assert_eq!(moved.verify(), Err(ProofError::NotAbsent));
}

#[test]
fn the_exponent_must_be_below_the_prime() {
    for exponent in [*absent().coin.prime().as_bytes(), [0xff; 32]] {
        let mut proof = absent();
        proof.absence.exponent = exponent;
        assert_eq!(
            CoinProof::Absent(proof).verify(),
            Err(ProofError::ExponentRange)
        );
    }
}

#[test]
fn elements_must_be_canonical() {
    let after_header = 1 + Header::SIZE;
    for (name, at) in [
        ("unspent_one", after_header - 256),
        ("unspent_one", after_header),
        ("unspent_one", after_header + 256),
        ("absent", after_header + 32),
    ] {
        for fill in [0, 0x7f] {
            let mut raw = raw(name);
            raw[at..at + 256].fill(fill);
            assert!(matches!(
                CoinProof::from_bytes(&raw),
                Err(DecodeError::Element(_))
            ));
        }
    }
}

#[test]
fn cut_padded_and_overlong_proofs_do_not_decode() {
    for raw in NAMES.map(raw) {
        assert!((0..raw.len()).all(|length| CoinProof::from_bytes(&raw[..length]).is_err()));
        let padded = [raw, vec![0]].concat();
        assert_eq!(
            CoinProof::from_bytes(&padded),
            Err(DecodeError::TrailingBytes(1))
        );
    }
    let coins = vec![absent().coin; MAX_COINS + 1];
    let overlong = CoinProof::Unspent(UnspentProof { coins, ..unspent() }).to_bytes();
    assert!(matches!(
        CoinProof::from_bytes(&overlong),
        Err(DecodeError::AboveLimit { .. })
    ));
}

#[test]
fn a_proof_answers_only_its_own_request() {
    let outpoints: Vec<_> = unspent().coins.iter().map(|coin| coin.outpoint).collect();
    let proof = CoinProof::Unspent(unspent());
    assert!(proof.answers(&Request::Unspent(outpoints.clone())));
    assert!(!proof.answers(&Request::Unspent(outpoints[..2].to_vec())));
    assert!(!proof.answers(&Request::Absent(absent().coin)));
    let proof = CoinProof::Absent(absent());
    assert!(proof.answers(&Request::Absent(absent().coin)));
    assert!(!proof.answers(&Request::Absent(unspent().coins.remove(0))));
}
