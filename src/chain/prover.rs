//! The node's prover: the table of powers, and the product of the coins that it works on.

use std::path::Path;

use bitcoin::BlockHash;
use parking_lot::Mutex;
use secureprune_accumulator::{Prime, Product, Prover, Transition};

use super::{CoinsView, Connected, Draft};
use crate::base::disk::StoreError;
use crate::base::pools::in_mining_pool;
use crate::consensus::primes::PrimeCache;

/// What comes of [`SetProver::transition`].
pub struct Proved<T> {
    pub transition: Transition,
    /// The product of the coins after the block, if that came out too.
    pub product: Option<Product>,
    pub meanwhile: T,
}

pub struct SetProver {
    pub inner: Prover,
    /// None until the node first proves something about its coins.
    known: Mutex<Option<Known>>,
}

/// The product of the coins after `block`, once `spent` has been divided out.
#[derive(Clone)]
struct Known {
    block: BlockHash,
    product: Product,
    spent: Vec<Prime>,
}

impl SetProver {
    /// The table is kept in `directory`.
    pub fn open(directory: &Path) -> Self {
        Self {
            inner: Prover::open(directory.join("table.dat")),
            known: Mutex::default(),
        }
    }

    /// Carries the product over a block of the active chain. The arithmetic waits until it is needed.
    pub fn follow(&self, step: &Connected) {
        let mut known = self.known.lock();
        *known = known.take().and_then(|mut known| {
            if known.block == step.parent {
                known.block = step.id.hash;
                known.product.insert(&step.added);
                known.spent.extend(&step.spent);
            }
            // After a reorg, or once half the coins have turned over, a fresh product is cheaper.
            let is_useful = known.spent.len() as u64 <= known.product.len() / 2;
            (known.block == step.id.hash && is_useful).then_some(known)
        });
    }

    /// Keeps `product` as that of the coins after `block`.
    pub fn remember(&self, block: BlockHash, product: Product) {
        *self.known.lock() = Some(Known {
            block,
            product,
            spent: Vec::new(),
        });
    }

    /// The product of the coins in `view`. This may be a pass over them: see [`crate::base::pools`].
    pub fn product(&self, view: &CoinsView<'_>) -> Result<Product, StoreError> {
        let product = match self.recall(view.block.hash) {
            Some(product) => product,
            None => view
                .coins()
                .map(|coin| Ok(coin?.prime()))
                .collect::<Result<_, StoreError>>()?,
        };
        let mut known = self.known.lock();
        // The chain may have moved on meanwhile, and taken the known product along.
        if known
            .as_ref()
            .is_none_or(|known| known.block == view.block.hash)
        {
            *known = Some(Known {
                block: view.block.hash,
                product: product.clone(),
                spent: Vec::new(),
            });
        }
        Ok(product)
    }

    /// The product of the coins after `block`, if it can be had without reading them.
    pub fn recall(&self, block: BlockHash) -> Option<Product> {
        let known = self
            .known
            .lock()
            .as_ref()
            .filter(|known| known.block == block)
            .cloned();
        let Known {
            mut product, spent, ..
        } = known?;
        product.remove(&spent).is_ok().then_some(product)
    }

    /// Proves the block of `draft` on top of `view`. One that spends nothing does not look at the coins.
    ///
    /// Two stretches of the work can use only one core. The search for the new coins' primes runs
    /// beside the first, and `meanwhile` and the next block's product beside the second.
    pub fn transition<T: Send>(
        &self,
        view: &CoinsView<'_>,
        Draft { spent, created, .. }: &Draft,
        primes: &PrimeCache,
        meanwhile: impl FnOnce() -> T + Send,
    ) -> Result<Proved<T>, StoreError> {
        let previous = view.accumulator();
        if spent.is_empty() {
            let added = primes.find(created);
            return Ok(Proved {
                transition: (self.inner).finish_transition(None, &previous, previous, &[], &added),
                product: None,
                meanwhile: meanwhile(),
            });
        }
        let unspent = || {
            let mut product = self.product(view)?;
            let removed = product.remove(spent);
            removed.map_err(|error| StoreError::damaged("the coin set", error))?;
            Ok::<_, StoreError>(product)
        };
        in_mining_pool(|| {
            let (rest, added) = rayon::join(unspent, || primes.find(created));
            let rest = rest?;
            let intermediate = self.inner.accumulate(&rest);
            let mut product = rest.clone();
            product.insert(&added);
            let (transition, (meanwhile, ())) = rayon::join(
                || {
                    (self.inner).finish_transition(
                        Some(&rest),
                        &previous,
                        intermediate,
                        spent,
                        &added,
                    )
                },
                || (meanwhile(), product.settle()),
            );
            Ok(Proved {
                transition,
                product: Some(product),
                meanwhile,
            })
        })
    }
}
