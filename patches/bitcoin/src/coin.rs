//! Coins, and the primes that stand for them in the accumulator.

use std::sync::LazyLock;

use bitcoin::blockdata::transaction::{OutPointDecoder, TxOutDecoder};
use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, Script, TxOut};
use bitcoin_consensus_encoding::{
    ArrayDecoder, ArrayEncoder, CompactSizeEncoder, Decoder3, Encode, Encoder, Encoder3,
};
use secureprune_accumulator::{Prime, TaggedHasher, to_prime, to_primes};

use crate::encoding::{DecodeError, wire_type};

/// The longest script that can be spent.
pub const MAX_SCRIPT_SIZE: usize = 10_000;

/// The state of the tagged hash after its tag, which would otherwise be a third of each coin's cost.
static COIN_HASHER: LazyLock<TaggedHasher> = LazyLock::new(|| TaggedHasher::new("coin"));

/// Whether an output with this script enters the coin set.
#[inline]
pub fn is_coin(script: &Script) -> bool {
    !script.is_op_return() && script.len() <= MAX_SCRIPT_SIZE
}

/// An unspent output. Its encoding is the one that Bitcoin Core feeds to MuHash.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Coin {
    /// The output's place in its transaction.
    pub outpoint: OutPoint,
    /// The height of the block that made it; below 2³¹.
    pub height: u32,
    /// Whether a coinbase made it.
    pub is_coinbase: bool,
    /// Its value and script.
    pub output: TxOut,
}

impl Coin {
    /// The tagged hash of the coin's bytes, from which its prime is found.
    pub fn digest(&self) -> [u8; 32] {
        self.borrow_with_hint(0).digest()
    }

    /// Searches for the coin's prime. This is slow; a [`HintedCoin`] remembers the result.
    pub fn prime(&self) -> Prime {
        to_prime(&self.digest())
    }

    /// The primes of many coins, in order. Faster than asking each coin.
    pub fn primes<'a>(coins: impl IntoIterator<Item = &'a Coin>) -> Vec<Prime> {
        to_primes(&coins.into_iter().map(Coin::digest).collect::<Vec<_>>())
    }

    fn borrow_with_hint(&self, hint: u16) -> CoinRef<'_> {
        CoinRef {
            outpoint: self.outpoint,
            height: self.height,
            is_coinbase: self.is_coinbase,
            value: self.output.value,
            script: &self.output.script_pubkey,
            hint,
        }
    }
}

/// Packs a height and the coinbase flag as all encodings of a coin do.
#[inline]
pub(crate) fn origin_code(height: u32, is_coinbase: bool) -> u32 {
    height << 1 | u32::from(is_coinbase)
}

/// The inverse of [`origin_code`].
#[inline]
pub(crate) fn split_origin_code(code: u32) -> (u32, bool) {
    (code >> 1, code & 1 == 1)
}

impl Encode for Coin {
    type Encoder<'e> = Encoder3<
        <OutPoint as Encode>::Encoder<'e>,
        ArrayEncoder<4>,
        <TxOut as Encode>::Encoder<'e>,
    >;

    fn encoder(&self) -> Self::Encoder<'_> {
        let code = origin_code(self.height, self.is_coinbase).to_le_bytes();
        let code = ArrayEncoder::without_length_prefix(code);
        Encoder3::new(self.outpoint.encoder(), code, self.output.encoder())
    }
}

wire_type!(
    Coin,
    CoinDecoder(Decoder3<OutPointDecoder, ArrayDecoder<4>, TxOutDecoder>),
    DecodeError::Malformed("a coin's script length is too large or not in its shortest form"),
    |(outpoint, code, output)| {
        let (height, is_coinbase) = split_origin_code(u32::from_le_bytes(code));
        Ok(Coin {
            outpoint,
            height,
            is_coinbase,
            output,
        })
    }
);

/// A coin with the low 16 bits of its prime, so that the prime costs one hash.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct HintedCoin {
    /// The coin.
    pub coin: Coin,
    /// The low 16 bits of its prime.
    pub hint: u16,
}

impl HintedCoin {
    /// Searches for the coin's hint.
    pub fn new(coin: Coin) -> Self {
        Self {
            hint: coin.prime().hint(),
            coin,
        }
    }

    /// The coin's prime, trusting the hint.
    pub fn prime(&self) -> Prime {
        CoinRef::from(self).prime()
    }
}

/// A [`HintedCoin`] that borrows its script, for passes over a whole coin set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CoinRef<'a> {
    /// The output's place in its transaction.
    pub outpoint: OutPoint,
    /// The height of the block that made it.
    pub height: u32,
    /// Whether a coinbase made it.
    pub is_coinbase: bool,
    /// Its value.
    pub value: Amount,
    /// Its script.
    pub script: &'a Script,
    /// The low 16 bits of its prime.
    pub hint: u16,
}

impl CoinRef<'_> {
    /// As [`Coin::digest`].
    #[inline]
    pub fn digest(&self) -> [u8; 32] {
        let mut fixed = [0; 48];
        fixed[..32].copy_from_slice(self.outpoint.txid.as_byte_array());
        fixed[32..36].copy_from_slice(&self.outpoint.vout.to_le_bytes());
        fixed[36..40].copy_from_slice(&origin_code(self.height, self.is_coinbase).to_le_bytes());
        fixed[40..].copy_from_slice(&self.value.to_sat().to_le_bytes());
        let length = CompactSizeEncoder::new(self.script.len());
        COIN_HASHER.hash(&[&fixed, length.current_chunk(), self.script.as_bytes()])
    }

    /// The coin's prime, trusting the hint.
    #[inline]
    pub fn prime(&self) -> Prime {
        Prime::from_hint(&self.digest(), self.hint)
    }
}

impl<'a> From<&'a HintedCoin> for CoinRef<'a> {
    fn from(hinted: &'a HintedCoin) -> Self {
        hinted.coin.borrow_with_hint(hinted.hint)
    }
}

impl From<CoinRef<'_>> for HintedCoin {
    fn from(
        CoinRef {
            outpoint,
            height,
            is_coinbase,
            value,
            script,
            hint,
        }: CoinRef<'_>,
    ) -> Self {
        let output = TxOut {
            value,
            script_pubkey: script.to_owned(),
        };
        Self {
            coin: Coin {
                outpoint,
                height,
                is_coinbase,
                output,
            },
            hint,
        }
    }
}
