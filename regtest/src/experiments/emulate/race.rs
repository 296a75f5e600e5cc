//! The miners' race: blocks at random times, each on the tip that its miner has at that moment.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bitcoin::BlockHash;
use rand::distributions::WeightedIndex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Options;
use super::options::WARM_UP;
use crate::experiments::simulate::hash_power;
use crate::harness::{Error, Network, Result, Workload, wait_until, wait_within};

/// A miner that is further behind waits. So a slow machine stretches the run, and does not split the network.
const LONGEST_LAG: u32 = 6;

pub(super) struct Race<'a> {
    network: &'a Network,
    options: &'a Options,
    rng: ChaCha8Rng,
    miners: WeightedIndex<f64>,
    /// The coins after each recent block, on every branch.
    purses: HashMap<BlockHash, Workload>,
    /// That of the longest chain.
    pub height: u32,
    /// When each block of the race was found.
    pub found: HashMap<BlockHash, Instant>,
}

impl<'a> Race<'a> {
    /// Mines the blocks that come before the race, all on one node.
    pub(super) fn warm_up(network: &'a Network, options: &'a Options) -> Result<Self> {
        let (rpc, mut purse) = (network[0].rpc(), Workload::new(options.seed));
        while purse.height() < WARM_UP - 1 {
            let stride = (WARM_UP - 1 - purse.height()).min(options.snapshot_confirmations);
            purse.mine(rpc, stride)?;
            network.wait_for_sync()?;
        }
        let coins = purse.fan_out(2 * options.payments as usize)?;
        let hash = rpc.mine_block(&purse.address(), &coins)?;
        purse.observe(&rpc.block(hash)?);
        network.wait_for_sync()?;
        Ok(Self {
            network,
            options,
            rng: ChaCha8Rng::seed_from_u64(options.seed),
            miners: hash_power(&options.model(1, 1.0))?,
            purses: [(hash, purse)].into(),
            height: WARM_UP,
            found: HashMap::new(),
        })
    }

    /// Waits for the next block, counting from `start`, and mines it.
    pub(super) fn step(&mut self, start: Instant) -> Result<Instant> {
        let gap = -self.options.block_interval_seconds * (1.0 - self.rng.r#gen::<f64>()).ln();
        let due = start + Duration::from_secs_f64(gap);
        let miner = self.rng.sample(&self.miners);
        let left = || due.saturating_duration_since(Instant::now());
        // Only the long waits need to yield to an interrupt.
        wait_within(Duration::MAX, "the next block", || {
            Ok((left().as_millis() < 200).then_some(()))
        })?;
        std::thread::sleep(left());
        let started = Instant::now();
        let lag = LONGEST_LAG.min(self.options.snapshot_confirmations / 2);
        self.network[miner].wait_for_height(self.height - lag)?;
        wait_until("a miner's tip to stand still", || self.mine(miner))?;
        self.purses
            .retain(|_, purse| purse.height() + 2 * LONGEST_LAG >= self.height);
        Ok(started)
    }

    /// False if a block has come in meanwhile, and has spent the same coins.
    fn mine(&mut self, miner: usize) -> Result<bool> {
        let rpc = self.network[miner].rpc();
        let tip = rpc.tip()?;
        let mut purse = self.purse_after(tip)?;
        let mut transactions = purse.payments(self.options.payments as usize, 2, 2)?;
        if self.options.growth > 0 {
            transactions.extend(purse.fan_out(self.options.growth as usize + 1)?);
        }
        // With one address for all, rivals would make the very same block.
        let address = &purse.addresses()[miner % purse.addresses().len()];
        let hash = match rpc.mine_block(address, &transactions) {
            Err(Error::Rpc { .. }) if rpc.tip()? != tip => return Ok(false),
            outcome => outcome?,
        };
        self.found.insert(hash, Instant::now());
        let block = rpc.block(hash)?;
        if block.header.prev_blockhash != tip {
            purse = self.purse_after(block.header.prev_blockhash)?;
        }
        purse.observe(&block);
        self.height = self.height.max(purse.height());
        self.purses.insert(hash, purse);
        Ok(true)
    }

    fn purse_after(&self, block: BlockHash) -> Result<Workload> {
        let purse = self.purses.get(&block).cloned();
        purse.ok_or_else(|| {
            Error::Invalid(format!(
                "a miner is on block {block}, which the race does not know"
            ))
        })
    }
}
