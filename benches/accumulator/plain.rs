//! The reference: the protocol written straight onto `rug`, with no tuning.

use std::sync::LazyLock;

use rug::Integer;
use rug::integer::Order;
use secureprune_accumulator::{Element, Prime, tagged_hash};
use sha2::{Digest, Sha256};

static MODULUS: LazyLock<Integer> = LazyLock::new(|| {
    let vectors = include_str!("../../patches/accumulator/tests/data/accumulator.json");
    let vectors: serde_json::Value = serde_json::from_str(vectors).expect("the vectors are JSON");
    let modulus = vectors["modulus"]
        .as_str()
        .and_then(|hex| Integer::from_str_radix(hex, 16).ok());
    modulus.expect("the vectors have the modulus")
});

pub fn number(bytes: &[u8]) -> Integer {
    Integer::from_digits(bytes, Order::Msf)
}

pub fn to_prime(digest: &[u8; 32]) -> Integer {
    number(Prime::from_hint(digest, 0).as_bytes()).next_prime()
}

pub fn product(primes: &[Prime]) -> Integer {
    match primes {
        [] => Integer::from(1),
        [prime] => number(prime.as_bytes()),
        _ => {
            let (left, right) = primes.split_at(primes.len() / 2);
            product(left) * product(right)
        }
    }
}

/// One `pow_mod`.
pub fn pow(base: &Element, exponent: &Integer) -> Integer {
    let power = number(base.as_bytes()).pow_mod(exponent, &MODULUS);
    power.expect("no exponent here is negative")
}

/// Whether `residue` is `element`, up to sign.
pub fn is(residue: &Integer, element: &Element) -> bool {
    let element = number(element.as_bytes());
    residue.is_congruent(&element, &MODULUS) || residue.is_congruent(&-element, &MODULUS)
}

/// Checks a proof of exponentiation, from the digests of its coins.
pub fn verify(
    tag: &str,
    base: &Element,
    result: &Element,
    digests: &[[u8; 32]],
    proof: &Element,
) -> bool {
    let primes: Vec<Integer> = digests.iter().map(to_prime).collect();
    let mut list = Sha256::new();
    for prime in &primes {
        list.update(prime.to_digits::<u8>(Order::Msf));
    }
    let challenge = to_prime(&tagged_hash(
        tag,
        &[base.as_bytes(), result.as_bytes(), &list.finalize()],
    ));
    let remainder = primes.iter().fold(Integer::from(1), |product, prime| {
        product * prime % &challenge
    });
    is(&(pow(proof, &challenge) * pow(base, &remainder)), result)
}
