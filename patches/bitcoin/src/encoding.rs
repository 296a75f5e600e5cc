//! What all wire formats share: one error type and strict reading from a byte slice.

use bitcoin::Transaction;
use bitcoin::consensus::{Decodable, encode};
use bitcoin_consensus_encoding::{
    CompactSizeEncoder, CompactSizeU64Decoder, Decode, Decoder, Encode, Encoder, drain_to_writer,
};
use secureprune_accumulator::Element;

/// Why some bytes are not the one encoding of a value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The value is cut short.
    #[error("the data ends too early")]
    UnexpectedEnd,
    /// This many bytes follow the value.
    #[error("{0} unexpected byte(s) after the end")]
    TrailingBytes(usize),
    /// The named field is zero, or above half the modulus.
    #[error("{0} is not a canonical group element")]
    Element(&'static str),
    /// An integer has a shorter encoding.
    #[error("an integer is not in its shortest form")]
    NonMinimalInteger,
    /// A number or a count is larger than the format allows.
    #[error("{what} is {value}, above the limit of {limit}")]
    AboveLimit {
        /// The field.
        what: &'static str,
        /// What the bytes say.
        value: u64,
        /// The largest value allowed.
        limit: u64,
    },
    /// A script is spelled out although a template fits it.
    #[error("a script is spelled out although a template fits it")]
    UntemplatedScript,
    /// The bytes break the named rule of their format.
    #[error("{0}")]
    Malformed(&'static str),
}

impl From<encode::Error> for DecodeError {
    fn from(error: encode::Error) -> Self {
        match error {
            encode::Error::Io(_) => Self::UnexpectedEnd,
            encode::Error::NonMinimalVarInt => Self::NonMinimalInteger,
            encode::Error::ParseFailed(reason) => Self::Malformed(reason),
            encode::Error::UnsupportedSegwitFlag(_) => Self::Malformed("unknown segwit flag"),
            _ => Self::Malformed("a length in a transaction is too large"),
        }
    }
}

/// Returns `value` if it is at most `limit`.
#[inline]
pub(crate) fn at_most(what: &'static str, value: u64, limit: u64) -> Result<u64, DecodeError> {
    if value > limit {
        return Err(DecodeError::AboveLimit { what, value, limit });
    }
    Ok(value)
}

/// Decodes the group element in the field called `field`.
pub(crate) fn element(
    field: &'static str,
    bytes: &[u8; Element::SIZE],
) -> Result<Element, DecodeError> {
    Element::from_bytes(bytes).map_err(|_| DecodeError::Element(field))
}

/// Runs `read` over `bytes`, which it must use up.
pub(crate) fn read_all<'a, T>(
    mut bytes: &'a [u8],
    read: impl FnOnce(&mut &'a [u8]) -> Result<T, DecodeError>,
) -> Result<T, DecodeError> {
    let value = read(&mut bytes)?;
    match bytes.len() {
        0 => Ok(value),
        left => Err(DecodeError::TrailingBytes(left)),
    }
}

/// Reads values off the front of a slice.
pub(crate) trait Input<'a> {
    fn bytes(&mut self, length: usize) -> Result<&'a [u8], DecodeError>;
    fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError>;
    /// A compact-size count of at most `limit`.
    fn count(&mut self, what: &'static str, limit: usize) -> Result<usize, DecodeError>;
    /// One of this crate's types.
    fn decode<T: Decode<Decoder: Decoder<Error = DecodeError>>>(
        &mut self,
    ) -> Result<T, DecodeError>;
    /// An integer, or one of rust-bitcoin's types.
    fn stock<T: Decodable>(&mut self) -> Result<T, DecodeError>;

    fn element(&mut self, field: &'static str) -> Result<Element, DecodeError> {
        element(field, &self.array()?)
    }

    /// A counted list. It grows as items arrive, so a false count allocates nothing.
    fn list<T>(
        &mut self,
        what: &'static str,
        limit: usize,
        mut item: impl FnMut(&mut Self) -> Result<T, DecodeError>,
    ) -> Result<Vec<T>, DecodeError> {
        (0..self.count(what, limit)?).map(|_| item(self)).collect()
    }

    /// A transaction, judged on its syntax alone.
    ///
    /// rust-bitcoin's streaming `TransactionDecoder` also applies consensus rules, such as the
    /// one against repeated inputs. That would make an invalid block look like a mutated one.
    fn transaction(&mut self) -> Result<Transaction, DecodeError>;
}

impl<'a> Input<'a> for &'a [u8] {
    #[inline]
    fn bytes(&mut self, length: usize) -> Result<&'a [u8], DecodeError> {
        self.split_off(..length).ok_or(DecodeError::UnexpectedEnd)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        let (head, rest) = self.split_first_chunk().ok_or(DecodeError::UnexpectedEnd)?;
        *self = rest;
        Ok(*head)
    }

    fn count(&mut self, what: &'static str, limit: usize) -> Result<usize, DecodeError> {
        let mut decoder = CompactSizeU64Decoder::new();
        if decoder
            .push_bytes(self)
            .is_ok_and(|status| status.needs_more())
        {
            return Err(DecodeError::UnexpectedEnd);
        }
        let count = decoder.end().map_err(|_| DecodeError::NonMinimalInteger)?;
        Ok(at_most(what, count, limit as u64)? as usize)
    }

    fn decode<T: Decode<Decoder: Decoder<Error = DecodeError>>>(
        &mut self,
    ) -> Result<T, DecodeError> {
        bitcoin_consensus_encoding::decode_from_slice_unbounded(self)
    }

    fn stock<T: Decodable>(&mut self) -> Result<T, DecodeError> {
        Ok(T::consensus_decode_from_finite_reader(self)?)
    }

    fn transaction(&mut self) -> Result<Transaction, DecodeError> {
        // A count of no inputs reads as the segwit marker. With no flag after it, Core takes the
        // two bytes for two empty lists.
        if self.get(4..6) == Some(&[0, 0]) {
            let (version, _, lock_time) = (self.stock()?, self.bytes(2)?, self.stock()?);
            return Ok(Transaction {
                version,
                lock_time,
                input: Vec::new(),
                output: Vec::new(),
            });
        }
        let transaction: Transaction = self.stock()?;
        // Such bytes are a segwit marker with no witness after it, which Core does not decode.
        if transaction.input.is_empty() {
            return Err(DecodeError::Malformed("a transaction has no inputs"));
        }
        Ok(transaction)
    }
}

/// Appends values to a buffer.
pub(crate) trait Output {
    fn drain_from(&mut self, encoder: impl Encoder);

    fn put(&mut self, value: &(impl Encode + ?Sized)) {
        self.drain_from(value.encoder());
    }

    /// The inverse of [`Input::transaction`]. rust-bitcoin would write an empty one with a segwit marker.
    fn put_transaction(&mut self, transaction: &Transaction) {
        if transaction.input.is_empty() && transaction.output.is_empty() {
            self.put(&transaction.version);
            self.put_count(0);
            self.put_count(0);
            self.put(&transaction.lock_time);
        } else {
            self.put(transaction);
        }
    }

    fn put_count(&mut self, count: usize) {
        self.drain_from(CompactSizeEncoder::new(count));
    }

    fn put_list<T>(&mut self, items: &[T], mut put: impl FnMut(&mut Self, &T)) {
        self.put_count(items.len());
        items.iter().for_each(|item| put(self, item));
    }
}

impl Output for Vec<u8> {
    fn drain_from(&mut self, mut encoder: impl Encoder) {
        drain_to_writer(&mut encoder, self).expect("writing to a vector cannot fail");
    }
}

/// Gives a type that implements `Encode` its `to_bytes`, `from_bytes` and streaming decoder.
///
/// `$inner` decodes the fields, `$error` describes its failure, and `$build` makes the value.
macro_rules! wire_type {
    ($type:ident, $decoder:ident($inner:ty), $error:expr, $build:expr) => {
        #[doc = concat!("The streaming decoder of a [`", stringify!($type), "`].")]
        #[derive(Debug, Default, Clone)]
        pub struct $decoder($inner);

        impl ::bitcoin_consensus_encoding::Decoder for $decoder {
            type Output = $type;
            type Error = $crate::DecodeError;

            fn push_bytes(
                &mut self,
                bytes: &mut &[u8],
            ) -> Result<::bitcoin_consensus_encoding::DecoderStatus, Self::Error> {
                self.0.push_bytes(bytes).map_err(|_| $error)
            }

            fn end(self) -> Result<$type, Self::Error> {
                self.0
                    .end()
                    .map_err(|_| $crate::DecodeError::UnexpectedEnd)
                    .and_then($build)
            }

            fn read_limit(&self) -> usize {
                self.0.read_limit()
            }
        }

        impl ::bitcoin_consensus_encoding::Decode for $type {
            type Decoder = $decoder;
        }

        impl $type {
            /// The wire bytes.
            pub fn to_bytes(&self) -> Vec<u8> {
                ::bitcoin_consensus_encoding::encode_to_vec(self)
            }

            /// Decodes exactly `bytes`.
            ///
            /// # Errors
            /// If they are anything but the one encoding of a value.
            pub fn from_bytes(bytes: &[u8]) -> Result<Self, $crate::DecodeError> {
                $crate::encoding::read_all(bytes, $crate::encoding::Input::decode)
            }
        }
    };
}
pub(crate) use wire_type;
