//! What a validator does: primes, short powers and the check of a block's two proofs.

use anyhow::{Result, ensure};
use secureprune_accumulator::{Element, Prover, to_prime, to_primes};
use secureprune_bitcoin::coinproof::{CoinProof, UnspentProof};

use crate::fixture::{self, CoinSet, digests};
use crate::plain;
use crate::report::{self, Target, by_back_end};
use crate::timing::{fastest, fastest_of_both};

pub fn run() -> Result<()> {
    report::section("Validating, on one core", "plain rug");
    let set = CoinSet::new(200);
    primes()?;
    let power = one_power(&set)?;
    block(&set, 1, Target::None)?;
    block(&set, 100, by_back_end(&[("ifma", 10.0)]))?;
    coin_proof(&set, power)
}

fn primes() -> Result<()> {
    let digests = digests(0..1000);
    let ((reference, expected), (batch, found)) = fastest_of_both(
        || digests.iter().map(plain::to_prime).collect::<Vec<_>>(),
        || to_primes(&digests),
    )?;
    let (singly, found_singly) = fastest(1, || digests.iter().map(to_prime).collect::<Vec<_>>())?;
    let is_same = found
        .iter()
        .map(|prime| plain::number(prime.as_bytes()))
        .eq(expected);
    ensure!(
        is_same && found == found_singly,
        "the primes differ from GMP's"
    );
    let target = by_back_end(&[("ifma", 10.0), ("avx2", 6.0), ("portable", 2.0)]);
    report::speedup("to_prime, 1,000 coins", reference, batch, target);
    report::speedup(
        "to_prime, 1,000 coins one by one",
        reference,
        singly,
        Target::None,
    );
    Ok(())
}

/// Returns the time of the plain power.
fn one_power(set: &CoinSet) -> Result<f64> {
    let exponent = plain::product(&set.primes[..1]);
    let (reference, expected) = fastest(1, || plain::pow(&set.accumulator, &exponent))?;
    let (ours, power) = fastest(1, || set.accumulator.pow(&set.primes[..1]))?;
    ensure!(plain::is(&expected, &power), "the power differs from GMP's");
    report::speedup("One 256-bit power", reference, ours, Target::None);
    Ok(reference)
}

/// Both sides search for the prime of every coin, though a node has hints for those spent.
fn block(set: &CoinSet, count: usize, target: Target) -> Result<()> {
    let digests = digests(0..2 * count);
    let (spent, added) = set.primes[..2 * count].split_at(count);
    let before = [spent, &set.primes[199..]].concat();
    let previous = Element::GENERATOR.pow(&before);
    let step = Prover::new().transition(
        Some(&mut before.into_iter().collect()),
        &previous,
        spent,
        added,
    )?;

    let plain_check = || {
        let (spent, added) = digests.split_at(count);
        plain::verify(
            "delete",
            &step.intermediate,
            &previous,
            spent,
            &step.delete_proof,
        ) && plain::verify(
            "add",
            &step.intermediate,
            &step.accumulator,
            added,
            &step.add_proof,
        )
    };
    let check = || {
        let primes = to_primes(&digests);
        step.verify(&previous, &primes[..count], &primes[count..])
    };
    let ((reference, plain_holds), (ours, holds)) = fastest_of_both(plain_check, check)?;
    ensure!(plain_holds && holds, "a block's proofs fail");
    report::speedup(
        &format!("Check both proofs, {count} in and {count} out"),
        reference,
        ours,
        target,
    );
    Ok(())
}

fn coin_proof(set: &CoinSet, plain_power: f64) -> Result<()> {
    // Q is 1 for about half of all coins, which saves a power. Time a proof where it is not.
    for (index, prime) in set.primes.iter().enumerate() {
        let membership = set
            .prover
            .prove_membership(&set.product, &set.accumulator, &[*prime])?;
        if membership.proof != Element::ONE {
            let (header, coins) = (fixture::header(set.accumulator), vec![fixture::coin(index)]);
            let proof = CoinProof::Unspent(UnspentProof {
                header,
                membership,
                coins,
            });
            let (ours, verdict) = fastest(1, || proof.verify())?;
            verdict?;
            let work = "Check a proof of one coin, as a share of two powers";
            report::cost(work, 2.0 * plain_power, ours, Target::AtMost(3.0));
            break;
        }
    }
    Ok(())
}
