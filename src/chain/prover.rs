//! The node's prover: the table of powers, and the product of the coins that it works on.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use bitcoin::BlockHash;
use parking_lot::Mutex;
use secureprune_accumulator::{Element, Prime, Product, Prover, Transition};

use secureprune_bitcoin::coinbase::{Side, Step};

use super::{CoinsView, Connected, Draft};
use crate::base::Shutdown;
use crate::base::disk::StoreError;
use crate::base::pools::{Pool, Task, alongside};
use crate::consensus::primes::PrimeCache;

/// Coins read between two looks at whether the node is stopping.
const BATCH: usize = 4096;
/// A block that spends nothing and makes at most this many coins is proved on the caller's thread.
const FEW_COINS: usize = 32;

/// Multiplies primes while the caller is still reading them.
pub struct ProductBuilder {
    primes: Sender<Vec<Prime>>,
    task: Task<Product>,
}

impl ProductBuilder {
    pub fn start(pool: Pool) -> Self {
        let (primes, batches) = mpsc::channel::<Vec<Prime>>();
        let task = pool.start(move |_| batches.into_iter().flatten().collect());
        Self { primes, task }
    }

    pub fn push(&self, primes: Vec<Prime>) {
        // If the task has panicked, `finish` says so.
        let _ = self.primes.send(primes);
    }

    pub fn finish(self, shutdown: &Shutdown) -> Result<Product, StoreError> {
        drop(self.primes);
        self.task.wait(shutdown)
    }
}

impl CoinsView<'_> {
    /// The product of the last committed set, from a pass over the coins.
    pub fn product(&self, pool: Pool, shutdown: &Shutdown) -> Result<Product, StoreError> {
        let builder = ProductBuilder::start(pool);
        let backlog = self.backlog()?;
        let spent = backlog.iter().filter(|(_, side)| *side == Side::Spent);
        builder.push(spent.map(|(prime, _)| prime).collect());
        let mut primes = self
            .committed_coins()
            .map(|coin| Ok(coin?.prime()))
            .peekable();
        while primes.peek().is_some() {
            shutdown.check_running()?;
            let batch: Result<_, StoreError> = primes.by_ref().take(BATCH).collect();
            builder.push(batch?);
        }
        builder.finish(shutdown)
    }
}

/// What comes of [`SetProver::transition`].
pub struct Proved<T> {
    pub transition: Transition,
    /// The product of the set that the block commits to, if that came out too.
    pub product: Option<Product>,
    pub meanwhile: T,
}

pub struct SetProver {
    pub inner: Arc<Prover>,
    /// None until the node first proves something about its coins.
    known: Mutex<Option<Known>>,
}

/// The product of the set that `block` commits to, once `spent` has been divided out.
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
            inner: Arc::new(Prover::open(directory.join("table.dat"))),
            known: Mutex::default(),
        }
    }

    /// Carries the product over a block of the active chain. The arithmetic waits until it is needed.
    pub fn follow(&self, Connected { id, previous, step }: &Connected) {
        let Some(step) = step else {
            return;
        };
        let mut known = self.known.lock();
        *known = known.take().and_then(|mut known| {
            if known.block == *previous {
                known.block = id.hash;
                known.product.insert(&step.added);
                known.spent.extend(&step.spent);
            }
            // After a reorg, or once half the coins have turned over, a fresh product is cheaper.
            let is_useful = known.spent.len() as u64 <= known.product.len() / 2;
            (known.block == id.hash && is_useful).then_some(known)
        });
    }

    /// Keeps `product` as that of the set that `block` commits to.
    pub fn remember(&self, block: BlockHash, product: Product) {
        *self.known.lock() = Some(Known {
            block,
            product,
            spent: Vec::new(),
        });
    }

    /// Runs `work` as a [`Task`] on `pool`, and waits for it unless the node is to stop.
    pub fn compute<T: Send + 'static>(
        &self,
        pool: Pool,
        shutdown: &Shutdown,
        work: impl FnOnce(&Prover) -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        let prover = Arc::clone(&self.inner);
        pool.start(move |_| work(&prover)).wait(shutdown)
    }

    /// The product of the last committed set of `view`. It takes a pass over the coins only if it is not known.
    pub fn product(
        &self,
        view: &CoinsView<'_>,
        pool: Pool,
        shutdown: &Shutdown,
    ) -> Result<Product, StoreError> {
        let product = match self.recall(view.anchored.hash, pool, shutdown)? {
            Some(product) => product,
            None => view.product(pool, shutdown)?,
        };
        let mut known = self.known.lock();
        // The chain may have moved on meanwhile, and taken the known product along.
        if known
            .as_ref()
            .is_none_or(|known| known.block == view.anchored.hash)
        {
            *known = Some(Known {
                block: view.anchored.hash,
                product: product.clone(),
                spent: Vec::new(),
            });
        }
        Ok(product)
    }

    /// The product of the set that `block` commits to, if that takes no pass over the coins.
    pub fn recall(
        &self,
        block: BlockHash,
        pool: Pool,
        shutdown: &Shutdown,
    ) -> Result<Option<Product>, StoreError> {
        let known = (self.known.lock().as_ref())
            .filter(|known| known.block == block)
            .cloned();
        match known {
            Some(mut known) if !known.spent.is_empty() => {
                let divide = move |_: &Prover| {
                    let removed = known.product.remove(&known.spent);
                    removed.is_ok().then_some(known.product)
                };
                self.compute(pool, shutdown, divide)
            }
            known => Ok(known.map(|known| known.product)),
        }
    }

    /// Proves the block of `draft` on top of `view`. One that spends nothing does not look at the coins.
    ///
    /// Two stretches of the work can use only one core. The search for the new coins' primes runs
    /// beside the first, and `meanwhile` and the next block's product beside the second.
    pub fn transition<T: Send>(
        &self,
        view: &CoinsView<'_>,
        draft: &Draft,
        primes: &PrimeCache,
        shutdown: &Shutdown,
        meanwhile: impl FnOnce() -> T + Send,
    ) -> Result<Proved<T>, StoreError> {
        let (previous, backlog, created) = (view.accumulator(), view.backlog()?, &draft.created);
        let step = |created: &[Prime]| draft.step(view.form(), &backlog, created);
        let Step { spent, added } = step(&[]);
        if spent.is_empty() && added.len() + created.len() <= FEW_COINS {
            let added = step(&primes.find(created)).added;
            return Ok(Proved {
                transition: (self.inner).finish_transition(None, &previous, previous, &[], &added),
                product: None,
                meanwhile: meanwhile(),
            });
        }
        let (without_spent, created) = alongside(
            || self.delete(view, spent.clone(), shutdown),
            || primes.find_many(created, shutdown),
        );
        let ((rest, intermediate), added) = (without_spent?, step(&created?).added);
        let finish = move |prover: &Prover| {
            let after = |mut product: Product| {
                product.insert(&added);
                product.settle();
                product
            };
            rayon::join(
                || prover.finish_transition(rest.as_ref(), &previous, intermediate, &spent, &added),
                || rest.clone().map(after),
            )
        };
        let (finished, meanwhile) =
            alongside(|| self.compute(Pool::Mining, shutdown, finish), meanwhile);
        let (transition, product) = finished?;
        Ok(Proved {
            transition,
            product,
            meanwhile,
        })
    }

    /// The accumulator of the last committed set without `spent`, and their product if it took that.
    fn delete(
        &self,
        view: &CoinsView<'_>,
        spent: Vec<Prime>,
        shutdown: &Shutdown,
    ) -> Result<(Option<Product>, Element), StoreError> {
        if spent.is_empty() {
            return Ok((None, view.accumulator()));
        }
        let mut rest = self.product(view, Pool::Mining, shutdown)?;
        self.compute(Pool::Mining, shutdown, move |prover| {
            let removed = rest.remove(&spent);
            removed.map_err(|error| StoreError::damaged("the coin set", error))?;
            let intermediate = prover.accumulate(&rest);
            Ok((Some(rest), intermediate))
        })?
    }
}
