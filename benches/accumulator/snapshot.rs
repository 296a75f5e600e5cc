//! What a joiner does: checking a snapshot from its file.

use std::fs::File;
use std::io::Write;

use anyhow::{Result, ensure};
use secureprune_accumulator::Element;
use secureprune_bitcoin::HintedCoin;
use secureprune_bitcoin::snapshot::{ChunkEncoder, ChunkInfo, FileHead, Manifest, verify_file};
use tempfile::NamedTempFile;

use crate::fixture::{self, CoinSet, HEIGHT};
use crate::plain;
use crate::report::{self, by_back_end};
use crate::timing::fastest;

/// The plain way is linear in the coins, and would take minutes on all of them.
const SAMPLE: usize = 2000;

fn write(set: &CoinSet) -> Result<NamedTempFile> {
    let (mut encoder, mut chunks) = (ChunkEncoder::new(), Vec::new());
    for (index, prime) in set.primes.iter().enumerate() {
        chunks.extend(encoder.push(&HintedCoin {
            coin: fixture::coin(index),
            hint: prime.hint(),
        })?);
    }
    chunks.extend(encoder.finish()?);
    let manifest = Manifest {
        header: fixture::header(set.accumulator),
        height: HEIGHT,
        coins: set.product.len(),
        chunks: chunks.iter().map(|chunk| ChunkInfo::of(chunk)).collect(),
    };
    let proof = manifest.prove(&set.prover, &set.product);
    let mut file = NamedTempFile::new()?;
    file.write_all(&FileHead { manifest, proof }.to_bytes())?;
    chunks.iter().try_for_each(|chunk| file.write_all(chunk))?;
    Ok(file)
}

pub fn run(set: &CoinSet) -> Result<()> {
    let coins = set.primes.len();
    let file = write(set)?;
    let (ours, summary) = fastest(1, || anyhow::Ok(verify_file(File::open(file.path())?)?))?;
    summary?;

    let digests = fixture::digests(0..SAMPLE);
    let exponent = plain::product(&set.primes[..SAMPLE]);
    let (sample, (_, power)) = fastest(1, || {
        let primes: Vec<_> = digests.iter().map(plain::to_prime).collect();
        (primes, plain::pow(&Element::GENERATOR, &exponent))
    })?;
    ensure!(
        plain::is(&power, &Element::GENERATOR.pow(&set.primes[..SAMPLE])),
        "the power differs from GMP's"
    );

    report::section("Joining, on one core", "plain rug");
    let work = format!("Verify a snapshot of {coins} coins (plain: from {SAMPLE})");
    report::speedup(
        &work,
        sample * coins as f64 / SAMPLE as f64,
        ours,
        by_back_end(&[("ifma", 1000.0), ("avx2", 1000.0)]),
    );
    Ok(())
}
