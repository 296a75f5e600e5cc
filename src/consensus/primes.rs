//! The search for new coins' primes, done once for each coin.

use secureprune_accumulator::{Prime, to_primes};
use secureprune_bitcoin::{Coin, HintedCoin};

use super::recent::Recent;
use crate::base::Shutdown;
use crate::base::disk::StoreError;

/// The searches that each core does between two looks at whether the node is stopping.
const BATCH: usize = 1024;

/// Remembers the primes found before a block comes: by the miner, and ahead for the mempool.
///
/// The key is the digest that the search starts from, so it covers the whole coin with its height.
/// Only this node's own searches enter it, and never a peer's hints.
#[derive(Default)]
pub struct PrimeCache {
    hints: Recent<u16>,
    /// How many searches it has run.
    #[cfg(test)]
    pub searches: std::sync::atomic::AtomicUsize,
}

impl PrimeCache {
    /// The prime of each coin, in order. Those that take a search are remembered.
    pub fn find<'a>(&self, coins: impl IntoIterator<Item = &'a Coin>) -> Vec<Prime> {
        self.search(coins, |digest, prime| {
            self.hints.insert(digest, prime.hint())
        })
    }

    /// [`Self::find`] for so many coins that a stop must not wait for them all.
    pub fn find_many(&self, coins: &[Coin], shutdown: &Shutdown) -> Result<Vec<Prime>, StoreError> {
        in_batches(coins, shutdown, |batch| self.find(batch))
    }

    /// Like [`Self::find`], for the coins of a block, which are unlikely to come again.
    pub fn find_once<'a>(&self, coins: impl IntoIterator<Item = &'a Coin>) -> Vec<Prime> {
        self.search(coins, |_, _| ())
    }

    /// `coins` with their hints, by [`Self::find_once`].
    pub fn hinted(&self, coins: Vec<Coin>) -> Vec<HintedCoin> {
        let hints = self.find_once(&coins).into_iter().map(|it| it.hint());
        let hinted = coins.into_iter().zip(hints);
        hinted
            .map(|(coin, hint)| HintedCoin { coin, hint })
            .collect()
    }

    /// [`Self::find_once`] for so many coins that a stop must not wait for them all.
    pub fn find_many_once(
        &self,
        coins: &[&Coin],
        shutdown: &Shutdown,
    ) -> Result<Vec<Prime>, StoreError> {
        in_batches(coins, shutdown, |batch| {
            self.find_once(batch.iter().copied())
        })
    }

    fn search<'a>(
        &self,
        coins: impl IntoIterator<Item = &'a Coin>,
        on_found: impl Fn([u8; 32], Prime),
    ) -> Vec<Prime> {
        let (mut primes, mut places, mut digests) = (Vec::new(), Vec::new(), Vec::new());
        for digest in coins.into_iter().map(Coin::digest) {
            let hint = self.hints.get(&digest);
            if hint.is_none() {
                places.push(primes.len());
                digests.push(digest);
            }
            primes.push(Prime::from_hint(&digest, hint.unwrap_or(0)));
        }
        #[cfg(test)]
        (self.searches).fetch_add(digests.len(), std::sync::atomic::Ordering::Relaxed);
        for ((prime, digest), place) in to_primes(&digests).into_iter().zip(digests).zip(places) {
            on_found(digest, prime);
            primes[place] = prime;
        }
        primes
    }
}

fn in_batches<T>(
    coins: &[T],
    shutdown: &Shutdown,
    find: impl Fn(&[T]) -> Vec<Prime>,
) -> Result<Vec<Prime>, StoreError> {
    let mut primes = Vec::with_capacity(coins.len());
    for batch in coins.chunks(BATCH * rayon::current_num_threads()) {
        shutdown.check_running()?;
        primes.extend(find(batch));
    }
    Ok(primes)
}
