//! What a miner does: powers of g whose exponent is the whole coin set.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use secureprune_accumulator::{Element, Product, backend_name, to_primes};

use crate::fixture::{CoinSet, Fixture, digests};
use crate::plain;
use crate::report::{self, Target, Time};
use crate::timing::{fastest, once};

const SWEEP: [usize; 8] = [10, 50, 100, 250, 500, 1000, 2500, 5000];

/// Times A′ for a block that spends the first coin, with the division of the product.
fn intermediate(set: &CoinSet, threads: usize) -> Result<(f64, Element)> {
    let (seconds, element) = fastest(threads, || {
        let mut rest = set.product.clone();
        rest.remove(&set.primes[..1])
            .map(|()| set.prover.accumulate(&rest))
    })?;
    let element = element?;
    ensure!(
        element.pow(&set.primes[..1]) == set.accumulator,
        "A′ is wrong"
    );
    Ok((seconds, element))
}

/// The back end is chosen once for a process, so the portable one is timed in a child.
fn portable_intermediate(fixture: &Fixture, expected: &Element) -> Result<f64> {
    let output = Command::new(std::env::current_exe()?)
        .arg("--child")
        .args(fixture.is_quick.then_some("--quick"))
        .env("SECUREPRUNE_BACKEND", "portable")
        .stderr(Stdio::inherit())
        .output()?;
    let answer = String::from_utf8(output.stdout)?;
    let (seconds, element) = answer
        .trim()
        .split_once(' ')
        .context("the portable run failed")?;
    ensure!(
        element == expected.to_string(),
        "the back ends disagree on A′"
    );
    Ok(seconds.parse()?)
}

pub fn answer_parent(fixture: &Fixture) -> Result<()> {
    let (seconds, element) = intermediate(fixture.medium(), 1)?;
    println!("{seconds} {element}");
    Ok(())
}

pub fn against_plain(fixture: &Fixture) -> Result<()> {
    let set = fixture.medium();
    let coins = set.primes.len();
    report::section(
        &format!("Proving at {coins} coins, on one core, table warm"),
        "plain rug",
    );
    let (ours, element) = intermediate(set, 1)?;
    let exponent = plain::product(&set.primes[1..]);
    let (reference, expected) = once(|| plain::pow(&Element::GENERATOR, &exponent));
    ensure!(plain::is(&expected, &element), "A′ differs from GMP's");
    let portable = if backend_name() == "portable" {
        ours
    } else {
        report::speedup(
            "A′",
            reference,
            ours,
            report::by_back_end(&[("ifma", 50.0)]),
        );
        portable_intermediate(fixture, &element)?
    };
    report::speedup(
        "A′, portable back end",
        reference,
        portable,
        Target::AtLeast(6.0),
    );

    report::section("The same set", "A′");
    if rayon::current_num_threads() >= 2 {
        report::speedup(
            "A′ on two cores",
            ours,
            intermediate(set, 2)?.0,
            Target::AtLeast(1.7),
        );
    }
    let member = &set.primes[..1];
    let (seconds, proof) = fastest(1, || {
        set.prover
            .prove_membership(&set.product, &set.accumulator, member)
    })?;
    ensure!(
        proof?.verify(&set.accumulator, member),
        "the coin proof fails"
    );
    report::cost("Prove one coin unspent", ours, seconds, Target::AtMost(1.5));

    let stranger = to_primes(&digests(coins..coins + 1))[0];
    let (seconds, proof) = fastest(1, || set.prover.prove_absence(&set.product, &stranger))?;
    ensure!(
        proof?.verify(&set.accumulator, &stranger),
        "the absence proof fails"
    );
    report::cost("Prove one coin absent", ours, seconds, Target::AtMost(1.5));
    Ok(())
}

pub fn at_scale(fixture: &Fixture) -> Result<()> {
    let (medium, large) = (fixture.medium(), fixture.large());
    let coins = large.primes.len();
    let per_coin = |set: &CoinSet| anyhow::Ok(intermediate(set, 1)?.0 / set.primes.len() as f64);
    report::section(&format!("Proving at {coins} coins, on one core"), "a tenth");
    report::cost(
        "A′, time a coin",
        per_coin(medium)?,
        per_coin(large)?,
        Target::AtMost(1.5),
    );
    let bytes = large.prover.table_memory() as f64 / coins as f64;
    report::amount("Table in memory, a coin", bytes, " B", Target::AtMost(32.0));
    Ok(())
}

pub fn sweep(fixture: &Fixture) -> Result<()> {
    let set = fixture.medium();
    let (coins, cores) = (set.primes.len(), rayon::current_num_threads());
    println!(
        "\nA block at {coins} coins. Each time includes the search for the new coins' primes."
    );
    println!(
        "{:>18} {:>14} {:>14} {:>14} {:>14}",
        "inputs = outputs", "prove, 1 core", "all cores", "check, 1 core", "all cores"
    );
    for count in SWEEP {
        let (spent, new) = (&set.primes[..count], digests(coins..coins + count));
        // As on a running miner, the last block's coins are not yet multiplied into the product.
        let (old, recent) = set.primes.split_at(coins - count);
        let old: Product = old.iter().copied().collect();
        let prove = || {
            let mut product = old.clone();
            product.insert(recent);
            set.prover.transition(
                Some(&mut product),
                &set.accumulator,
                spent,
                &to_primes(&new),
            )
        };
        let (prove_one, step) = fastest(1, prove)?;
        let step = step?;
        let check = || step.verify(&set.accumulator, spent, &to_primes(&new));
        let (check_one, holds) = fastest(1, check)?;
        ensure!(holds, "a block's proofs fail");
        let times = [
            prove_one,
            fastest(cores, prove)?.0,
            check_one,
            fastest(cores, check)?.0,
        ];
        let [a, b, c, d] = times.map(Time);
        println!("{count:>18} {a:>14} {b:>14} {c:>14} {d:>14}");
    }
    Ok(())
}
