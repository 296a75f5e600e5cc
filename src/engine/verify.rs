//! Checking what is stored, at start and on demand.

use std::time::Instant;

use bitcoin::BlockHash;
use secureprune_accumulator::Prover;
use secureprune_bitcoin::coinbase::{Backlog, Side};
use tracing::info;

use super::Engine;
use crate::base::disk::StoreError;
use crate::base::pools::Pool;
use crate::chain::CoinsView;
use crate::config::{ChainCheck, CheckDepth};
use crate::consensus::{Form, Height};

impl Engine {
    /// Runs `check`, and says whether all is sound now. Damaged blocks are mended or asked for. Wrong
    /// coins are an error that [`StoreError::is_damage`].
    pub fn verify(&self, check: ChainCheck) -> Result<bool, StoreError> {
        let mut is_sound = true;
        for hash in self.latest_blocks(check.depth) {
            self.shutdown.check_running()?;
            is_sound &= self.chain.check_block(hash, check.undo)?;
        }
        if check.coins {
            self.check_coins(&self.chain.view())?;
            self.check_shares(Height::GENESIS..Height::MAX)?;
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

    /// Checks that the coins of `view`, read from the disk, are those of its last commitment and its
    /// backlog. This takes as long as mining a block that spends.
    pub(super) fn check_coins(&self, view: &CoinsView<'_>) -> Result<(), StoreError> {
        let started = Instant::now();
        let product = view.product(Pool::Proving, &self.shutdown)?;
        let coins = product.len();
        let accumulate = move |prover: &Prover| prover.accumulate(&product);
        let accumulator = (self.prover).compute(Pool::Proving, &self.shutdown, accumulate)?;
        let height = view.anchored.height;
        if accumulator != view.accumulator() || !self.has_true_backlog(view)? {
            let why = format!("it does not match the accumulator of block {height}");
            return Err(StoreError::damaged("the coin set", why));
        }
        let time = started.elapsed();
        info!("The {coins} coins match the accumulator of block {height}; checked in {time:.1?}");
        Ok(())
    }

    /// Whether the backlog adds exactly those coins that the last commitment does not cover.
    fn has_true_backlog(&self, view: &CoinsView<'_>) -> Result<bool, StoreError> {
        let mut backlog = view.backlog()?;
        let added = |it: &Backlog| it.iter().filter(|(_, side)| *side == Side::Added).count();
        let (listed, mut found) = (added(&backlog), 0);
        if view.form() == Form::Coinbase {
            for coin in view.coins() {
                self.shutdown.check_running()?;
                let coin = coin?;
                if !view.is_committed(&coin.coin) {
                    backlog.record(Side::Spent, [coin.prime()]);
                    found += 1;
                }
            }
        }
        Ok(found == listed && added(&backlog) == 0)
    }
}
