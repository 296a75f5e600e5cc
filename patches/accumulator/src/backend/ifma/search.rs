//! Runs many searches for a prime side by side, so that every lane has a candidate to test.

use super::primality::BASE_2_LANES;
use super::{Ifma, Words};
use crate::backend::sieve::Candidates;
use crate::prime::Prime;

/// A search, and the position of its answer.
type Search = (usize, Candidates);

pub(super) fn first_primes(ifma: Ifma, digests: &[[u8; 32]]) -> Vec<Prime> {
    let mut primes: Vec<Prime> = digests
        .iter()
        .map(|digest| Prime::from_hint(digest, 0))
        .collect();
    let mut searches: Vec<Search> = digests.iter().map(Candidates::new).enumerate().collect();
    while !searches.is_empty() {
        let found = first_probable_primes(ifma, std::mem::take(&mut searches));
        let verdicts = ifma.strong_lucas(&words(&found));
        for ((position, candidate), is_prime) in found.into_iter().zip(verdicts) {
            if is_prime {
                primes[position] = candidate;
            } else {
                searches.push((position, Candidates::after(&candidate)));
            }
        }
    }
    primes
}

/// Takes each search to its first candidate that passes the test to base 2.
fn first_probable_primes(ifma: Ifma, mut searches: Vec<Search>) -> Vec<(usize, Prime)> {
    let mut found = Vec::with_capacity(searches.len());
    while !searches.is_empty() {
        // One lane for each search. The last few share the spare lanes, and test ahead.
        let first = searches.len().saturating_sub(BASE_2_LANES);
        let turns = (first..searches.len()).cycle().take(BASE_2_LANES);
        let batch: Vec<(usize, Prime)> = turns
            .map(|i| (searches[i].0, searches[i].1.advance()))
            .collect();
        let verdicts = ifma.strong_base_2(&words(&batch));
        for ((position, candidate), _) in batch
            .into_iter()
            .zip(verdicts)
            .filter(|(_, passed)| *passed)
        {
            if let Some(i) = searches[first..]
                .iter()
                .position(|search| search.0 == position)
            {
                searches.swap_remove(first + i);
                found.push((position, candidate));
            }
        }
    }
    found
}

fn words(candidates: &[(usize, Prime)]) -> Vec<Words> {
    candidates
        .iter()
        .map(|(_, candidate)| candidate.to_words())
        .collect()
}
