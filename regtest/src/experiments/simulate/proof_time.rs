//! T_proofs on this machine: what the accumulator adds to validating a block, by the node's own code.

use std::time::Instant;

use bitcoin::hashes::{Hash, sha256};
use secureprune_bitcoin::accumulator::poe::{self, Tag};
use secureprune_bitcoin::accumulator::{Element, Transition, to_primes};
use serde::Serialize;

use crate::experiments::report::median;
use crate::harness::{Error, Result};

/// The paper quotes its proof time for this many inputs, and as many outputs.
pub(super) const PAPER_COINS: u32 = 100;
const SIZES: [u32; 5] = [10, 50, PAPER_COINS, 200, 400];
const REPEATS: usize = 7;

#[derive(Serialize)]
pub(super) struct ProofTime {
    pub seconds: f64,
    /// `measured`, or `given` by the user.
    pub source: &'static str,
    pub by_size: Vec<Timing>,
}

#[derive(Serialize)]
pub(super) struct Timing {
    pub coins: u32,
    pub seconds: f64,
}

impl ProofTime {
    pub(super) fn given_or_measured(given: Option<f64>) -> Result<Self> {
        if let Some(seconds) = given {
            return Ok(Self {
                seconds,
                source: "given",
                by_size: Vec::new(),
            });
        }
        let by_size: Vec<Timing> = SIZES.into_iter().map(measure).collect::<Result<_>>()?;
        let paper = by_size.iter().find(|timing| timing.coins == PAPER_COINS);
        let seconds = paper
            .expect("the paper's size is among those measured")
            .seconds;
        Ok(Self {
            seconds,
            source: "measured",
            by_size,
        })
    }
}

/// Times a validator on a block that spends `coins` coins and makes as many. It knows the primes of
/// the spent ones, searches for those of the new ones, and checks both proofs.
fn measure(coins: u32) -> Result<Timing> {
    let digest = |number: u32| sha256::Hash::hash(&number.to_le_bytes()).to_byte_array();
    let digests: Vec<_> = (0..2 * coins).map(digest).collect();
    let (old, new) = digests.split_at(coins as usize);
    let (spent, added) = (to_primes(old), to_primes(new));
    // The coins that stay give the base its full width. How many they are does not matter.
    let intermediate = Element::GENERATOR.pow(&to_primes(&[digest(u32::MAX)]));
    let (previous, accumulator) = (intermediate.pow(&spent), intermediate.pow(&added));
    let transition = Transition {
        intermediate,
        accumulator,
        delete_proof: poe::prove(Tag::Delete, &intermediate, &previous, &spent),
        add_proof: poe::prove(Tag::Add, &intermediate, &accumulator, &added),
    };
    let mut times = Vec::new();
    for _ in 0..REPEATS {
        let start = Instant::now();
        if !transition.verify(&previous, &spent, &to_primes(new)) {
            return Err(Error::Invalid(
                "the proofs made for timing do not verify".into(),
            ));
        }
        times.push(start.elapsed().as_secs_f64());
    }
    Ok(Timing {
        coins,
        seconds: median(times),
    })
}
