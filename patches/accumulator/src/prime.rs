//! The 256-bit primes that stand for the members of a set.

use std::fmt;

use rayon::prelude::*;
use rug::Integer;

use crate::group::{from_be_bytes, to_be_bytes, write_hex};

/// A 256-bit number that stands for one member of a set.
///
/// It is a prime when it comes from [`to_prime`]. One from [`Prime::from_hint`] is only as good as
/// its hint.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prime([u8; 32]);

impl Prime {
    /// Rebuilds the prime of `digest` from its hint, with no primality test.
    pub fn from_hint(digest: &[u8; 32], hint: u16) -> Prime {
        let mut bytes = *digest;
        bytes[0] |= 0x80;
        bytes[30..].copy_from_slice(&hint.to_be_bytes());
        Prime(bytes)
    }

    /// The low 16 bits: all that the search adds to the digest.
    pub fn hint(&self) -> u16 {
        u16::from_be_bytes([self.0[30], self.0[31]])
    }

    /// The number, big-endian.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub(crate) fn to_integer(self) -> Integer {
        from_be_bytes(&self.0)
    }
}

impl fmt::Display for Prime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_hex(f, &self.0)
    }
}

impl fmt::Debug for Prime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Prime({self})")
    }
}

/// The first prime from `digest` upward, once its top bit is set and its low 16 bits are cleared.
pub fn to_prime(digest: &[u8; 32]) -> Prime {
    Prime(to_be_bytes(
        &Prime::from_hint(digest, 0).to_integer().next_prime(),
    ))
}

/// [`to_prime`] of each digest, in order, on all cores.
pub fn to_primes(digests: &[[u8; 32]]) -> Vec<Prime> {
    digests.par_iter().map(to_prime).collect()
}
