//! The table engine on every back end, and the table's file.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::*;
use crate::testing::{number, plain_pow, primes, rng};

fn plain_accumulator(primes: &[Prime]) -> Element {
    plain_pow(
        &Element::GENERATOR,
        &primes.iter().map(|prime| prime.to_integer()).product(),
    )
}

#[test]
fn both_strides_agree_with_gmp_around_the_ends_of_their_pieces() {
    let mut rng = rng(1);
    for length in [0, 1, 255, 256, 257, 4095, 4096, 4097, 8192, 70_001] {
        let ones = (Integer::from(1) << length) - 1u32;
        for exponent in [number(&mut rng, length), ones.clone() + 1u32, ones] {
            let expected = plain_pow(&Element::GENERATOR, &exponent);
            for backend in Backend::available() {
                for stride in [256, 4096] {
                    let power = table::new(backend, stride, None).pow(&exponent);
                    assert_eq!(
                        power, expected,
                        "{backend:?}, stride {stride}, {length} bits"
                    );
                }
            }
        }
    }
}

#[test]
fn every_route_to_a_transition_gives_the_plain_values() {
    let primes = primes(2, 260);
    // Few primes; many from a large set; many from a small one; and each side empty.
    for (kept, spent, added) in [
        (9, 1, 2),
        (200, 5, 4),
        (2, 30, 40),
        (0, 9, 0),
        (5, 0, 50),
        (5, 0, 0),
    ] {
        let (before, added) = (&primes[..kept + spent], &primes[kept + spent..][..added]);
        let (kept, spent) = before.split_at(kept);
        let (previous, intermediate) = (plain_accumulator(before), plain_accumulator(kept));
        let accumulator = plain_accumulator(&[kept, added].concat());
        let expected = Transition {
            intermediate,
            accumulator,
            delete_proof: poe::prove(Tag::Delete, &intermediate, &previous, spent),
            add_proof: poe::prove(Tag::Add, &intermediate, &accumulator, added),
        };
        assert!(expected.verify(&previous, spent, added));
        for backend in Backend::available() {
            let prover = Prover::with(backend, None);
            for _cold_then_warm in 0..2 {
                let mut set: Product = before.iter().copied().collect();
                assert_eq!(
                    prover.transition(Some(&mut set), &previous, spent, added),
                    Ok(expected)
                );
                assert_eq!(prover.accumulate(&set), accumulator);
                prover.warm_up(100);
            }
        }
    }
}

#[test]
fn callers_share_a_growing_table() {
    let primes = primes(3, 900);
    let prover = Prover::new();
    prover.prepare(600);
    std::thread::scope(|scope| {
        for count in [900, 3, 450, 700] {
            let (prover, primes) = (&prover, &primes[..count]);
            scope.spawn(move || {
                assert_eq!(
                    prover.accumulate(&primes.iter().copied().collect()),
                    Element::GENERATOR.pow(primes)
                )
            });
        }
    });
}

#[test]
fn endless_background_growth_holds_up_neither_a_call_nor_the_drop() {
    let prover = Prover::new();
    prover.prepare(u64::MAX);
    let deadline = Instant::now() + Duration::from_secs(120);
    while prover.table_memory() == 0 {
        assert!(
            Instant::now() < deadline,
            "the table does not grow by itself"
        );
        std::thread::sleep(Duration::from_millis(1));
    }
    let primes = primes(4, 40);
    assert_eq!(
        prover.accumulate(&primes.iter().copied().collect()),
        plain_accumulator(&primes)
    );
}

/// Builds the table for 100 members at `path`, checks a power from it, and returns the file.
fn use_table(backend: Backend, path: &Path) -> Vec<u8> {
    let table = table::new(backend, 4096, Some(path.into()));
    let exponent = number(&mut rng(5), 100 * PRIME_BITS);
    assert_eq!(
        table.pow(&exponent),
        plain_pow(&Element::GENERATOR, &exponent)
    );
    fs::read(path).unwrap_or_default()
}

#[test]
fn the_file_has_pinned_bytes_on_every_back_end() {
    for backend in Backend::available() {
        let folder = tempfile::tempdir().unwrap();
        let bytes = use_table(backend, &folder.path().join("new/table.dat"));
        assert_eq!(bytes[..8], *b"sptb\x01\x00\x00\x10");
        assert_eq!(bytes.len(), 8 + 7 * 264);
        assert_eq!(
            hex::encode(Sha256::digest(&bytes)),
            "de5e40f7fc32b71765e3747f74cfa6d5fd75d01db290b687d671b7f42fd5568f"
        );
    }
}

#[test]
fn a_good_file_is_read_and_not_rebuilt() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("table.dat");
    let bytes = use_table(backend::active(), &path);
    let table = table::new(backend::active(), 4096, Some(path.clone()));
    table.grow(1);
    assert!(table.covers(100 * PRIME_BITS));
    assert_eq!(fs::read(path).unwrap(), bytes);
}

#[test]
fn a_damaged_file_is_rebuilt() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("table.dat");
    let good = use_table(backend::active(), &path);
    let flipped = |at: usize| {
        let mut bytes = good.clone();
        bytes[at] ^= 1;
        bytes
    };
    let mut swapped = good.clone();
    swapped[8 + 264..8 + 3 * 264].rotate_left(264);
    let flips = [0, 4, 7, 263, 270, 1000, good.len() - 1].map(flipped);
    let cuts = [0, 5, 8, 8 + 264, 700, good.len() - 1].map(|length| good[..length].to_vec());
    for damaged in flips
        .into_iter()
        .chain(cuts)
        .chain([swapped, [&good[..], &[7; 300]].concat()])
    {
        fs::write(&path, damaged).unwrap();
        assert_eq!(use_table(backend::active(), &path), good);
    }
}

#[test]
fn a_file_that_is_deleted_while_in_use_is_written_again() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("table.dat");
    let table = table::new(backend::active(), 4096, Some(path.clone()));
    table.pow(&(Integer::from(1) << 5000));
    fs::remove_file(&path).unwrap();
    table.grow(100 * PRIME_BITS);
    assert_eq!(
        fs::read(path).unwrap(),
        use_table(backend::active(), &folder.path().join("other.dat"))
    );
}

#[test]
fn a_path_that_cannot_be_written_costs_no_result() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(use_table(backend::active(), &file.path().join("table.dat")).is_empty());
}

#[test]
fn there_is_no_file_until_the_table_is_needed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("table.dat");
    let primes = primes(6, 20);
    let mut set = Product::new();

    let prover = Prover::open(&path);
    prover.prepare(0);
    let step = prover
        .transition(Some(&mut set), &Element::GENERATOR, &[], &primes)
        .unwrap();
    drop(prover);
    assert!(!path.exists());

    Prover::open(&path)
        .transition(Some(&mut set), &step.accumulator, &primes[..1], &[])
        .unwrap();
    assert!(path.exists());
}

#[test]
fn a_released_table_is_empty_and_grows_again() {
    let table = table::new(backend::active(), 256, None);
    let exponent = Integer::from(Integer::u_pow_u(3, 5_000));
    let expected = backend::active().pow(&Element::GENERATOR, &exponent);
    assert_eq!(table.pow(&exponent), expected);
    table.release();
    assert_eq!(table.memory(), 0);
    assert_eq!(table.pow(&exponent), expected);
}

#[test]
fn a_proof_can_be_stopped_while_the_table_grows_or_is_used() {
    let primes = primes(7, 3000);
    let (set, digest) = (primes.iter().copied().collect(), poe::digest(&primes));
    let result = Element::GENERATOR.pow(&primes);
    let prove = |prover: &Prover, patience: usize| {
        let asked = AtomicUsize::new(0);
        let stop = || asked.fetch_add(1, Ordering::Relaxed) >= patience;
        let proof = prover.prove_set_unless(&set, &result, Tag::Snapshot, &digest, stop);
        (proof, asked.into_inner())
    };
    let prover = Prover::new();
    assert_eq!(prove(&prover, 3).0, None);
    assert!(prover.engine.cost(length_of(3000)).is_none());

    prover.warm_up(3000);
    let (proof, asked) = prove(&prover, usize::MAX);
    let expected = poe::prove(Tag::Snapshot, &Element::GENERATOR, &result, &primes);
    assert_eq!(proof, Some(expected));
    assert!(asked > 4);
    assert_eq!(prove(&prover, asked - 1).0, None);
}
