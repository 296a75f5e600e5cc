//! The coins that the parts share. Each is made when first needed, and is the same in every run.

use std::ops::Range;
use std::sync::OnceLock;

use bitcoin::block::Version;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, Network, OutPoint, ScriptBuf, TxOut, Txid, WPubkeyHash};
use secureprune_accumulator::{Element, Prime, Product, Prover, tagged_hash, to_primes};
use secureprune_bitcoin::{Coin, Header, has_valid_work};

/// The height of the made-up chain.
pub const HEIGHT: u32 = 1000;

/// Coin number `index`: one of two P2WPKH outputs of its transaction. Coins ascend as in a snapshot.
pub fn coin(index: usize) -> Coin {
    let transaction = (index / 2) as u32;
    let mut txid = tagged_hash("bench", &[&transaction.to_le_bytes()]);
    txid[..4].copy_from_slice(&transaction.to_be_bytes());
    Coin {
        outpoint: OutPoint::new(Txid::from_byte_array(txid), index as u32 % 2),
        height: 1 + transaction % HEIGHT,
        is_coinbase: false,
        output: TxOut {
            value: Amount::from_sat(100_000),
            script_pubkey: ScriptBuf::new_p2wpkh(&WPubkeyHash::from_byte_array([index as u8; 20])),
        },
    }
}

pub fn digests(coins: Range<usize>) -> Vec<[u8; 32]> {
    coins.map(|index| coin(index).digest()).collect()
}

/// A header with valid work that commits to `accumulator`.
pub fn header(accumulator: Element) -> Header {
    let mut base = bitcoin::constants::genesis_block(Network::Regtest).header;
    base.version = Version::NO_SOFT_FORK_SIGNALLING;
    let mut header = Header { base, accumulator };
    while !has_valid_work(&header.pow_header()) {
        header.base.nonce += 1;
    }
    header
}

/// The first so many coins, with a prover whose table is warm.
pub struct CoinSet {
    pub primes: Vec<Prime>,
    pub product: Product,
    pub prover: Prover,
    pub accumulator: Element,
}

impl CoinSet {
    pub fn new(count: usize) -> CoinSet {
        let primes = to_primes(&digests(0..count));
        let product: Product = primes.iter().copied().collect();
        let prover = Prover::new();
        prover.warm_up(product.len());
        let accumulator = prover.accumulate(&product);
        CoinSet {
            primes,
            product,
            prover,
            accumulator,
        }
    }
}

pub struct Fixture {
    pub is_quick: bool,
    medium: OnceLock<CoinSet>,
    large: OnceLock<CoinSet>,
}

impl Fixture {
    pub fn new(is_quick: bool) -> Fixture {
        Fixture {
            is_quick,
            medium: OnceLock::new(),
            large: OnceLock::new(),
        }
    }

    pub fn large_count(&self) -> usize {
        if self.is_quick { 100_000 } else { 1_000_000 }
    }

    pub fn medium(&self) -> &CoinSet {
        self.medium
            .get_or_init(|| CoinSet::new(self.large_count() / 10))
    }

    pub fn large(&self) -> &CoinSet {
        self.large.get_or_init(|| CoinSet::new(self.large_count()))
    }
}
