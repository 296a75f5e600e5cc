//! Runs many searches for a prime side by side, so that every lane has a candidate to test.

use super::sieve::{Candidates, Window};
use super::words::Words;
use crate::prime::Prime;

/// What the search needs of a back end.
pub(super) trait Primality: Copy {
    /// How many numbers it takes to fill the lanes of the test to base 2.
    const BATCH: usize;

    /// [`sieve::window`](super::sieve::window).
    fn sieve(self, start: &Prime) -> Window;

    /// Whether each of `numbers`, odd and above 1, is a strong probable prime to base 2.
    fn strong_base_2(self, numbers: &[Words]) -> Vec<bool>;

    /// Whether each of `numbers`, odd and above 1, is a strong Lucas probable prime.
    fn strong_lucas(self, numbers: &[Words]) -> Vec<bool>;
}

/// A search, and the position of its answer.
type Search = (usize, Candidates);

/// The prime of each digest, on this thread.
pub(super) fn first_primes(math: impl Primality, digests: &[[u8; 32]]) -> Vec<Prime> {
    let mut primes: Vec<Prime> = digests
        .iter()
        .map(|digest| Prime::from_hint(digest, 0))
        .collect();
    let start = |digest| Candidates::new(math, digest);
    let mut searches: Vec<Search> = digests.iter().map(start).enumerate().collect();
    while !searches.is_empty() {
        let found = first_probable_primes(math, std::mem::take(&mut searches));
        let verdicts = math.strong_lucas(&words(&found));
        for ((position, candidate), is_prime) in found.into_iter().zip(verdicts) {
            if is_prime {
                primes[position] = candidate;
            } else {
                searches.push((position, Candidates::after(math, &candidate)));
            }
        }
    }
    primes
}

/// Takes each search to its first candidate that passes the test to base 2.
fn first_probable_primes<P: Primality>(math: P, mut searches: Vec<Search>) -> Vec<(usize, Prime)> {
    let mut found = Vec::with_capacity(searches.len());
    while !searches.is_empty() {
        // One lane for each search. The last few share the spare lanes, and test ahead.
        let first = searches.len().saturating_sub(P::BATCH);
        let turns = (first..searches.len()).cycle().take(P::BATCH);
        let batch: Vec<(usize, Prime)> = turns
            .map(|i| (searches[i].0, searches[i].1.advance(math)))
            .collect();
        let verdicts = math.strong_base_2(&words(&batch));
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
