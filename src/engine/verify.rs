//! Checking what is stored, at start and on demand.

use std::time::Instant;

use bitcoin::BlockHash;
use secureprune_accumulator::{Prime, Product};
use tracing::info;

use super::Engine;
use crate::base::disk::StoreError;
use crate::base::pools::in_background;
use crate::chain::CoinsView;
use crate::config::{ChainCheck, CheckDepth};

impl Engine {
    /// Runs `check`, and says whether all is sound now. Damaged blocks are mended or asked for. Wrong
    /// coins are an error that [`StoreError::is_damage`].
    pub fn verify(&self, check: ChainCheck) -> Result<bool, StoreError> {
        let mut is_sound = true;
        for hash in self.latest_blocks(check.depth) {
            if self.shutdown.is_requested() {
                return Err(StoreError::Stopped);
            }
            is_sound &= self.chain.check_block(hash, check.undo)?;
        }
        if check.coins {
            self.check_coins(&self.chain.view())?;
        }
        Ok(is_sound)
    }

    /// Those held of the active chain, from the tip down.
    fn latest_blocks(&self, depth: CheckDepth) -> Vec<BlockHash> {
        let index = self.chain.read();
        let chain = index.headers.ancestors(index.tip());
        let held = chain.map_while(|entry| Some((entry.hash, index.block_size(entry.hash)?)));
        let (mut blocks, mut bytes) = (0, 0);
        let is_within = |(_, size): &(BlockHash, u32)| {
            (blocks, bytes) = (blocks + 1, bytes + u64::from(*size));
            match depth {
                CheckDepth::All => true,
                CheckDepth::Blocks(most) => blocks <= most,
                CheckDepth::Bytes(most) => bytes <= most,
            }
        };
        held.take_while(is_within).map(|(hash, _)| hash).collect()
    }

    /// Checks that the coins of `view`, read from the disk, are those that its block commits to. This
    /// takes as long as mining a block that spends.
    pub(super) fn check_coins(&self, view: &CoinsView<'_>) -> Result<(), StoreError> {
        let started = Instant::now();
        let primes = view.coins().map(|coin| Ok(coin?.prime()));
        let primes: Vec<Prime> = primes.collect::<Result<_, StoreError>>()?;
        let accumulator = in_background(|| {
            let mut product = Product::new();
            product.insert(&primes);
            self.prover.inner.accumulate(&product)
        });
        let height = view.block.height;
        if accumulator != view.accumulator() {
            let why = format!("it does not match the accumulator of block {height}");
            return Err(StoreError::damaged("the coin set", why));
        }
        let (coins, time) = (primes.len(), started.elapsed());
        info!("The {coins} coins match the accumulator of block {height}; checked in {time:.1?}");
        Ok(())
    }
}
