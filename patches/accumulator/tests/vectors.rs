//! The protocol's test vectors, which a separate implementation made.

use secureprune_accumulator::poe::{self, Claim, Tag};
use secureprune_accumulator::{
    Element, ElementError, Prime, TaggedHasher, tagged_hash, to_prime, to_primes,
};
use serde_json::Value;

fn vectors(name: &str) -> Value {
    let all: Value = serde_json::from_str(include_str!("data/accumulator.json")).unwrap();
    all[name].clone()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn element(value: &Value) -> Element {
    Element::from_bytes(&bytes(value).try_into().unwrap()).unwrap()
}

fn prime(value: &Value) -> Prime {
    let bytes: [u8; 32] = bytes(value).try_into().unwrap();
    Prime::from_hint(&bytes, u16::from_be_bytes([bytes[30], bytes[31]]))
}

#[test]
fn digests_give_their_primes() {
    let cases = vectors("to_prime");
    let digests: Vec<[u8; 32]> = list(&cases)
        .iter()
        .map(|case| bytes(&case["digest"]).try_into().unwrap())
        .collect();
    for ((case, digest), found) in list(&cases).iter().zip(&digests).zip(to_primes(&digests)) {
        assert_eq!(found.to_string(), case["prime"]);
        assert_eq!(to_prime(digest), found);
        assert_eq!(Prime::from_hint(digest, found.hint()), found);
    }
}

#[test]
fn coins_give_their_primes() {
    let hasher = TaggedHasher::new("coin");
    for case in list(&vectors("coins")) {
        let coin = bytes(&case["bytes"]);
        let digest = tagged_hash("coin", &[&coin]);
        assert_eq!(hasher.hash(&[&coin[..9], &coin[9..]]), digest);
        assert_eq!(to_prime(&digest), prime(&case["prime"]));
    }
}

#[test]
fn proofs_of_exponentiation_are_the_same() {
    for case in list(&vectors("poe")) {
        let tag = match case["tag"].as_str().unwrap() {
            "securePrune/add" => Tag::Add,
            "securePrune/delete" => Tag::Delete,
            other => panic!("unknown tag {other}"),
        };
        let (base, result, proof) = (
            element(&case["u"]),
            element(&case["w"]),
            element(&case["proof"]),
        );
        let primes: Vec<Prime> = list(&case["primes"]).iter().map(prime).collect();
        assert_eq!(base.pow(&primes), result);
        assert_eq!(
            poe::challenge(tag, &base, &result, &poe::digest(&primes)),
            prime(&case["challenge"])
        );
        assert_eq!(poe::prove(tag, &base, &result, &primes), proof);
        assert!(poe::verify(&Claim {
            tag,
            base,
            result,
            primes: &primes,
            proof
        }));
    }
}

#[test]
fn only_the_lower_half_of_the_modulus_decodes() {
    let modulus: [u8; 256] = bytes(&vectors("modulus")).try_into().unwrap();
    let mut half: [u8; 256] = std::array::from_fn(|i| {
        modulus[i] >> 1 | i.checked_sub(1).map_or(0, |above| modulus[above] << 7)
    });
    assert_eq!(Element::from_bytes(&half).unwrap().as_bytes(), &half);
    half[255] += 1;
    for too_large in [half, modulus, [0xff; 256]] {
        assert_eq!(
            Element::from_bytes(&too_large),
            Err(ElementError::NotCanonical)
        );
    }
    assert_eq!(Element::from_bytes(&[0; 256]), Err(ElementError::Zero));
}
