//! Proofs and witnesses, through the public interface.

use secureprune_accumulator::poe::{self, Claim, Tag, Verifier};
use secureprune_accumulator::witness::{self, WitnessError};
use secureprune_accumulator::{
    Absence, Element, Prime, Product, ProveError, Prover, tagged_hash, to_primes,
};

const G: Element = Element::GENERATOR;

fn primes(count: u32) -> Vec<Prime> {
    let digests: Vec<[u8; 32]> = (0..count)
        .map(|i| tagged_hash("test", &[&i.to_le_bytes()]))
        .collect();
    to_primes(&digests)
}

fn set_of(primes: &[Prime]) -> Product {
    primes.iter().copied().collect()
}

#[test]
fn a_batch_refuses_exactly_the_claims_that_were_changed() {
    let primes = primes(12);
    let (base, other) = (G.pow(&primes[10..11]), G.pow(&primes[11..]));
    let reversed: Vec<Prime> = primes[..9].iter().rev().copied().collect();
    let mut cases = Vec::new();
    for count in [0, 1, 2, 9] {
        let primes_used = &primes[..count];
        let result = base.pow(primes_used);
        let proof = poe::prove(Tag::Add, &base, &result, primes_used);
        let good = Claim {
            tag: Tag::Add,
            base,
            result,
            primes: primes_used,
            proof,
        };
        cases.extend([
            (good, true),
            (
                Claim {
                    base: other,
                    ..good
                },
                false,
            ),
            (
                Claim {
                    result: other,
                    ..good
                },
                false,
            ),
            (
                Claim {
                    proof: other,
                    ..good
                },
                false,
            ),
            (
                Claim {
                    primes: &primes[..=count],
                    ..good
                },
                false,
            ),
        ]);
        if count == 9 {
            cases.push((
                Claim {
                    tag: Tag::Delete,
                    ..good
                },
                false,
            ));
            cases.push((
                Claim {
                    primes: &reversed,
                    ..good
                },
                false,
            ));
            cases.push((
                Claim {
                    proof: Element::ONE,
                    ..good
                },
                false,
            ));
        }
    }
    let (claims, expected): (Vec<Claim<'_>>, Vec<bool>) = cases.into_iter().unzip();
    assert_eq!(claims.iter().map(poe::verify).collect::<Vec<_>>(), expected);
    for count in 0..=claims.len() {
        assert_eq!(poe::verify_all(&claims[..count]), expected[..count]);
    }
}

#[test]
fn a_streamed_set_passes_only_when_it_is_whole() {
    let primes = primes(70);
    let (prover, set, digest) = (Prover::new(), set_of(&primes), [7; 32]);
    let accumulator = prover.accumulate(&set);
    let proof = prover.prove_set(&set, &accumulator, Tag::Snapshot, &digest);

    let verifier = Verifier::new(Tag::Snapshot, &G, &accumulator, &digest);
    let mut whole = verifier.fold();
    for part in primes.chunks(16).rev() {
        assert!(!verifier.verify(&whole, &proof));
        let mut fold = verifier.fold();
        part.iter().for_each(|prime| fold.push(prime));
        whole.merge(&fold);
    }
    assert!(!verifier.verify(&whole, &accumulator));
    assert!(verifier.verify(&whole, &proof));

    let stranger = Verifier::new(Tag::Snapshot, &G, &accumulator, &[8; 32]);
    assert!(!stranger.verify(&whole, &proof));
    whole.merge(&stranger.fold());
    assert!(!verifier.verify(&whole, &proof));
}

#[test]
fn the_empty_set_has_proofs_too() {
    let (prover, set, prime) = (Prover::new(), Product::new(), primes(1)[0]);
    assert_eq!(prover.accumulate(&set), G);
    let verifier = Verifier::new(Tag::Snapshot, &G, &G, &[0; 32]);
    assert!(verifier.verify(
        &verifier.fold(),
        &prover.prove_set(&set, &G, Tag::Snapshot, &[0; 32])
    ));
    assert!(
        prover
            .prove_absence(&set, &prime)
            .unwrap()
            .verify(&G, &prime)
    );
}

#[test]
fn a_refused_transition_names_its_cause_and_leaves_the_set() {
    let primes = primes(8);
    let (prover, mut set, previous) = (Prover::new(), set_of(&primes[..6]), G.pow(&primes[..6]));
    assert_eq!(
        prover.transition(None, &previous, &primes[..1], &[]),
        Err(ProveError::SetNeeded)
    );
    for (spent, culprit) in [([0, 6, 1], 6), ([2, 3, 2], 2)] {
        let outcome = prover.transition(
            Some(&mut set),
            &previous,
            &spent.map(|i| primes[i]),
            &primes[7..],
        );
        assert!(
            matches!(outcome, Err(ProveError::NotInSet(missing)) if missing.prime == primes[culprit])
        );
        assert_eq!((set.len(), prover.accumulate(&set)), (6, previous));
    }
}

#[test]
fn membership_holds_for_the_members_proved_and_no_others() {
    let primes = primes(31);
    let (prover, set, accumulator) = (Prover::new(), set_of(&primes[..30]), G.pow(&primes[..30]));
    for count in [1, 2, 30] {
        let proof = prover
            .prove_membership(&set, &accumulator, &primes[..count])
            .unwrap();
        assert!(proof.verify(&accumulator, &primes[..count]));
        assert!(!proof.verify(&accumulator, &primes[1..=count]));
        assert!(!proof.verify(&G.pow(&primes), &primes[..count]));
    }
    let outcome = prover.prove_membership(&set, &accumulator, &primes[29..]);
    assert!(matches!(outcome, Err(ProveError::NotInSet(missing)) if missing.prime == primes[30]));
}

#[test]
fn absence_holds_until_the_prime_joins() {
    let primes = primes(22);
    let (prover, set, accumulator) = (Prover::new(), set_of(&primes[..20]), G.pow(&primes[..20]));
    let proof = prover.prove_absence(&set, &primes[20]).unwrap();
    assert!(proof.verify(&accumulator, &primes[20]));
    assert!(!proof.verify(&accumulator, &primes[21]));
    assert!(!proof.verify(&G.pow(&primes[..21]), &primes[20]));
    assert_eq!(
        prover.prove_absence(&set, &primes[3]),
        Err(ProveError::InSet(primes[3]))
    );
}

#[test]
fn an_absence_exponent_must_be_below_the_prime() {
    // For the empty set, a = U + 1 and B = 1/g satisfy the equation too. 1/g is ±(N − 1)/2.
    let vectors: serde_json::Value =
        serde_json::from_str(include_str!("data/accumulator.json")).unwrap();
    let modulus = rug::Integer::from_str_radix(vectors["modulus"].as_str().unwrap(), 16).unwrap();
    let half = (modulus >> 1u32).to_digits(rug::integer::Order::Msf);
    let prime = primes(1)[0];
    let proof = Absence {
        exponent: *Prime::from_hint(prime.as_bytes(), prime.hint() + 1).as_bytes(),
        witness: Element::from_bytes(&half.try_into().unwrap()).unwrap(),
    };
    assert!(!proof.verify(&G, &prime));
}

#[test]
fn the_papers_witnesses_follow_the_prover_from_block_to_block() {
    let primes = primes(28);
    let (prover, mut set, mut accumulator) = (Prover::new(), Product::new(), G);
    let mut members: Vec<(Prime, Element)> = Vec::new();
    for (added, spend) in primes.chunks(7).zip([0, 1, 6, 3]) {
        members.reverse();
        let leaving: Vec<(Prime, Element)> = members.drain(..spend).collect();
        let spent: Vec<Prime> = leaving.iter().map(|(prime, _)| *prime).collect();
        let step = prover
            .transition(Some(&mut set), &accumulator, &spent, added)
            .unwrap();

        let deletion = witness::batch_delete(&accumulator, &leaving).unwrap();
        assert_eq!(
            (deletion.intermediate, deletion.proof),
            (step.intermediate, step.delete_proof)
        );
        for (prime, held) in &mut members {
            let between = witness::after_delete(held, prime, &step.intermediate, &spent).unwrap();
            *held = witness::after_add(&between, added);
        }
        members.extend(
            added
                .iter()
                .copied()
                .zip(witness::for_added(&step.intermediate, added)),
        );
        accumulator = step.accumulator;

        let all: Vec<Prime> = members.iter().map(|(prime, _)| *prime).collect();
        for (prime, held) in &members {
            assert!(witness::verify(&accumulator, prime, held));
            assert_eq!(witness::create(&all, prime), Ok(*held));
        }
    }
    assert_eq!(witness::aggregate(&accumulator, &members), Ok(G));
}

#[test]
fn witnesses_that_do_not_fit_are_refused() {
    let primes = primes(4);
    let accumulator = G.pow(&primes[..3]);
    let held = witness::for_added(&G, &primes[..3]);
    let first = (primes[0], held[0]);
    assert_eq!(
        witness::shamir_trick(&held[0], &primes[..1], &held[1], &primes[1..2]),
        Ok(G.pow(&primes[2..3]))
    );
    assert_eq!(
        witness::shamir_trick(&held[0], &primes[..1], &held[1], &primes[2..3]),
        Err(WitnessError::DifferentAccumulators)
    );
    assert_eq!(
        witness::aggregate(&accumulator, &[first, first]),
        Err(WitnessError::SharedPrime)
    );
    assert_eq!(
        witness::aggregate(&accumulator, &[first, (primes[1], held[2])]),
        Err(WitnessError::Wrong(primes[1]))
    );
    assert!(witness::create(&primes[..3], &primes[3]).is_err());
}
