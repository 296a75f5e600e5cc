//! The node's prover: the engine with its table, and the product of the coins that it works on.

use std::path::Path;
use std::sync::LazyLock;

use bitcoin::BlockHash;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};
use secureprune_accumulator::{Element, Prime, Product, Prover, Transition};

use crate::chain::{CoinsView, Connected, Draft};
use crate::rules::primes::PrimeCache;
use crate::snapshot::{CheckError, SnapshotFile};
use crate::store::StoreError;

/// Rayon runs a task to its end, so a proof that takes seconds would hold up all that shares its
/// pool. Validation has the global pool, and these two have the rest.
static BACKGROUND: LazyLock<Option<ThreadPool>> = LazyLock::new(|| pool("background"));
static MINING: LazyLock<Option<ThreadPool>> = LazyLock::new(|| pool("mining"));

fn pool(name: &'static str) -> Option<ThreadPool> {
    ThreadPoolBuilder::new()
        .thread_name(move |_| name.into())
        .build()
        .ok()
}

fn run_in<T: Send>(pool: &Option<ThreadPool>, work: impl FnOnce() -> T + Send) -> T {
    match pool {
        Some(pool) => pool.install(work),
        None => work(),
    }
}

/// Runs long arithmetic on all cores without holding up validation or mining. It must take no lock.
pub fn in_background<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    run_in(&BACKGROUND, work)
}

/// What comes of [`SetProver::transition`].
pub struct Proved<T> {
    pub transition: Transition,
    /// The product of the coins after the block, if that came out too.
    pub product: Option<Product>,
    pub meanwhile: T,
}

pub struct SetProver {
    pub engine: Prover,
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
            engine: Prover::open(directory.join("table.dat")),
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

    /// The product of the coins in `view`. This may be a pass over them: see [`in_background`].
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

    fn recall(&self, block: BlockHash) -> Option<Product> {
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
        let previous = view
            .header
            .map_or(Element::GENERATOR, |header| header.accumulator);
        if spent.is_empty() {
            let added = primes.find(created);
            return Ok(Proved {
                transition: (self.engine).finish_transition(None, &previous, previous, &[], &added),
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
        run_in(&MINING, || {
            let (rest, added) = rayon::join(unspent, || primes.find(created));
            let rest = rest?;
            let intermediate = self.engine.accumulate(&rest);
            let mut product = rest.clone();
            product.insert(&added);
            let (transition, (meanwhile, ())) = rayon::join(
                || {
                    (self.engine).finish_transition(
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

    /// The proof of a snapshot, from the coins in its file. It has been verified. `None` if it
    /// was told to `stop` first.
    pub fn prove_snapshot(
        &self,
        file: &SnapshotFile,
        stop: impl Fn() -> bool + Sync,
    ) -> Result<Option<Element>, CheckError> {
        let (folded, product) = match in_background(|| self.recall(file.block.hash)) {
            Some(product) => (file.check()?, product),
            None => {
                let mut product = Product::new();
                let gather = |primes: Vec<Prime>| {
                    in_background(|| product.insert(&primes));
                    Ok(())
                };
                (file.fold(|coin| coin.prime(), gather)?, product)
            }
        };
        let proof = in_background(|| file.manifest.prove_unless(&self.engine, &product, &stop));
        if let Some(proof) = &proof {
            folded.verify(proof)?;
        }
        Ok(proof)
    }
}
