//! The group: integers modulo the RSA-2048 challenge number N, with e and N − e taken as one.

use std::fmt;
use std::sync::LazyLock;

use rug::Integer;
use rug::integer::Order;

use crate::prime::Prime;
use crate::{backend, product};

const MODULUS_HEX: &str = concat!(
    "c7970ceedcc3b0754490201a7aa613cd73911081c790f5f1a8726f463550bb5b",
    "7ff0db8e1ea1189ec72f93d1650011bd721aeeacc2acde32a04107f0648c2813",
    "a31f5b0b7765ff8b44b4b6ffc93384b646eb09c7cf5e8592d40ea33c80039f35",
    "b4f14a04b51f7bfd781be4d1673164ba8eb991c2c4d730bbbe35f592bdef524a",
    "f7e8daefd26c66fc02c479af89d64d373f442709439de66ceb955f3ea37d5159",
    "f6135809f85334b5cb1813addc80cd05609f10ac6a95ad65872c909525bdad32",
    "bc729592642920f24c61dc5b3c3b7923e56b16a4d9d373d8721f24a3fc0f1b31",
    "31f55615172866bccc30f95054c824e733a5eb6817f7bc16399d48c6361cc7e5",
);

/// N. Nobody is known to hold its factors.
pub(crate) static MODULUS: LazyLock<Integer> = LazyLock::new(|| {
    Integer::from_str_radix(MODULUS_HEX, 16).expect("the constant is hexadecimal")
});

/// (N − 1) / 2, the largest canonical element.
static LARGEST: LazyLock<[u8; 256]> = LazyLock::new(|| to_be_bytes(&Integer::from(&*MODULUS >> 1)));

/// A group element in its canonical form: the smaller of e and N − e, as 256 big-endian bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Element([u8; 256]);

/// Why 256 bytes are no [`Element`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ElementError {
    /// The number is zero.
    #[error("group element is zero")]
    Zero,
    /// The number is above (N − 1) / 2.
    #[error("group element is not canonical: it is above half the modulus")]
    NotCanonical,
}

impl Element {
    /// The length of the encoding in bytes.
    pub const SIZE: usize = 256;

    /// g = 2, which is also the accumulator of the empty set.
    pub const GENERATOR: Element = Element::small(2);

    /// The neutral element.
    pub const ONE: Element = Element::small(1);

    const fn small(value: u8) -> Element {
        let mut bytes = [0; 256];
        bytes[255] = value;
        Element(bytes)
    }

    /// Decodes an element.
    ///
    /// # Errors
    ///
    /// If the number is zero or above (N − 1) / 2.
    pub fn from_bytes(bytes: &[u8; 256]) -> Result<Element, ElementError> {
        if *bytes == [0; 256] {
            Err(ElementError::Zero)
        } else if *bytes > *LARGEST {
            Err(ElementError::NotCanonical)
        } else {
            Ok(Element(*bytes))
        }
    }

    /// The canonical encoding.
    pub fn as_bytes(&self) -> &[u8; 256] {
        &self.0
    }

    /// Raises the element to the product of `primes`. On an accumulator, this adds them to its set.
    #[must_use]
    pub fn pow(&self, primes: &[Prime]) -> Element {
        backend::active().pow(self, &product::of(primes))
    }

    /// The element of a residue in `1..N`.
    pub(crate) fn from_residue(residue: &Integer) -> Element {
        let bytes = to_be_bytes(residue);
        if bytes <= *LARGEST {
            Element(bytes)
        } else {
            Element(to_be_bytes(&Integer::from(&*MODULUS - residue)))
        }
    }

    pub(crate) fn to_integer(self) -> Integer {
        from_be_bytes(&self.0)
    }

    pub(crate) fn inverse(&self) -> Element {
        let inverse = self.to_integer().invert(&MODULUS);
        Element::from_residue(&inverse.expect("an element with no inverse would factor RSA-2048"))
    }
}

impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_hex(f, &self.0)
    }
}

impl fmt::Debug for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Element({self})")
    }
}

pub(crate) fn write_hex(f: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
}

/// Reads big-endian bytes, a multiple of eight. GMP copies whole words far faster than bytes.
pub(crate) fn from_be_bytes<const N: usize>(bytes: &[u8; N]) -> Integer {
    let words = bytes.as_chunks().0.iter().rev();
    let words: Vec<u64> = words.map(|word| u64::from_be_bytes(*word)).collect();
    Integer::from_digits(&words, Order::Lsf)
}

/// Writes a number below 2^(8·N) as N big-endian bytes, a multiple of eight.
pub(crate) fn to_be_bytes<const N: usize>(value: &Integer) -> [u8; N] {
    debug_assert!(value.significant_digits::<u8>() <= N);
    let mut bytes = [0; N];
    let slots = bytes.as_chunks_mut().0.iter_mut().rev();
    for (slot, word) in slots.zip(value.to_digits::<u64>(Order::Lsf)) {
        *slot = word.to_be_bytes();
    }
    bytes
}
