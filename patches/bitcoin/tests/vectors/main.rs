//! The crate against test vectors made by a separate implementation, and against damaged copies of them.

mod blocks;
mod coin_proofs;
mod history;
mod messages;
mod snapshots;
mod soft_fork;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use bitcoin::OutPoint;
use bitcoin::hashes::Hash;
use secureprune_bitcoin::accumulator::Product;
use secureprune_bitcoin::transition::{self, Changes, ProofError};
use secureprune_bitcoin::{Block, Coin, Element, HintedCoin};
use serde_json::Value;

fn data(name: &str) -> Vec<u8> {
    std::fs::read(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/data")
            .join(name),
    )
    .unwrap()
}

fn json(name: &str) -> Value {
    serde_json::from_slice(&data(name)).unwrap()
}

fn bytes(hex: &Value) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap()
}

static CHAIN: LazyLock<Value> = LazyLock::new(|| json("chain.json"));

/// The state after the 108 blocks of the vectors.
static TIP: LazyLock<State> = LazyLock::new(|| {
    let mut state = State {
        height: 0,
        accumulator: Element::GENERATOR,
        coins: BTreeMap::new(),
    };
    for entry in CHAIN["blocks"].as_array().unwrap() {
        state
            .connect(&Block::from_bytes(&bytes(&entry["hex"])).unwrap())
            .unwrap();
    }
    state
});

/// A coin set, in snapshot order, that applies no rule but the accumulator's.
#[derive(Clone)]
struct State {
    height: u32,
    accumulator: Element,
    coins: BTreeMap<([u8; 32], u32), HintedCoin>,
}

#[derive(Debug, PartialEq)]
enum Refusal {
    MissingCoin,
    Proof(ProofError),
}

fn key(outpoint: &OutPoint) -> ([u8; 32], u32) {
    (outpoint.txid.to_byte_array(), outpoint.vout)
}

impl State {
    fn product(&self) -> Product {
        self.coins.values().map(HintedCoin::prime).collect()
    }

    fn connect(&mut self, block: &Block) -> Result<(), Refusal> {
        self.height += 1;
        let changes = Changes::of(&block.transactions, &block.compute_txids(), self.height);
        let spent = (changes.spent.iter())
            .map(|outpoint| self.coins.remove(&key(outpoint)).map(|coin| coin.prime()))
            .collect::<Option<Vec<_>>>()
            .ok_or(Refusal::MissingCoin)?;
        let created = Coin::primes(&changes.created);
        transition::verify(block, &self.accumulator, &spent, &created).map_err(Refusal::Proof)?;
        for (coin, prime) in changes.created.into_iter().zip(created) {
            self.coins.insert(
                key(&coin.outpoint),
                HintedCoin {
                    coin,
                    hint: prime.hint(),
                },
            );
        }
        self.accumulator = block.header.accumulator;
        Ok(())
    }
}
