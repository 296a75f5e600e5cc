//! Grows the chain on all the nodes, and times each block.
//!
//! Our pruned node mines. In the coinbase form Core gets that very block. In the header form it
//! gets the same transactions, coinbase included, under a header of its own. Either way both
//! programs end with the same coins.

use std::time::Instant;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::{Block, BlockHash, Transaction};
use serde::Serialize;
use serde_json::{Value, json};

use super::field::Field;
use super::{Contestant, Options};
use crate::experiments::report::median;
use crate::harness::{Commitment, Error, Result, Workload, machine};

/// About as many new coins as one block has room for.
const FAN_OUT_PER_BLOCK: u32 = 20_000;

impl Options {
    /// Before this height, the first reward matures and is split into the coins asked for.
    pub(super) fn first_payment_height(&self) -> u32 {
        COINBASE_MATURITY + self.coins.div_ceil(FAN_OUT_PER_BLOCK) + 1
    }
}

/// One block of payments. Times are those of whole RPC calls.
#[derive(Serialize)]
pub(super) struct BlockTimes {
    pub height: u32,
    pub core_bytes: u64,
    pub secureprune_bytes: u64,
    pub core_mine_seconds: f64,
    pub secureprune_mine_seconds: f64,
    pub core_validate_seconds: f64,
    pub secureprune_validate_seconds: f64,
}

/// What a block of payments costs one program.
#[derive(Serialize)]
pub(super) struct BlockCost {
    pub median_bytes: u64,
    pub median_mine_seconds: f64,
    pub median_validate_seconds: f64,
    /// The validating node's processor time, with its snapshot work.
    pub mean_validate_cpu_seconds: Option<f64>,
}

#[derive(Serialize)]
pub(super) struct BlockCosts {
    pub core: BlockCost,
    pub secureprune: BlockCost,
}

/// What a call cost.
struct Timed {
    seconds: f64,
    /// The node's processor time for the call and for the work that it set off.
    cpu_seconds: Option<f64>,
}

pub(super) struct Grower<'a> {
    field: &'a Field<'a>,
    options: &'a Options,
    workload: Workload,
    times: Vec<BlockTimes>,
    /// The processor time that Core and we took to validate each block of payments.
    cpu_seconds: Vec<[Option<f64>; 2]>,
}

impl<'a> Grower<'a> {
    pub(super) fn new(field: &'a Field, options: &'a Options) -> Self {
        Self {
            field,
            options,
            workload: Workload::new(options.seed),
            times: Vec::new(),
            cpu_seconds: Vec::new(),
        }
    }

    pub(super) fn workload(&self) -> &Workload {
        &self.workload
    }

    pub(super) fn add_block(&mut self, height: u32) -> Result<()> {
        let transactions: Vec<_> = self
            .transactions(height)?
            .iter()
            .map(serialize_hex)
            .collect();
        let address = self.workload.address();
        let mined = self.timed(
            Contestant::Pruned,
            height,
            "generateblock",
            json!([address, transactions]),
        )?;
        let miner = self.field.node(Contestant::Pruned).rpc();
        let hash = miner.tip()?;
        let block = miner.block(hash)?;
        self.workload.observe(&block);
        let is_shared = self.options.commitment == Commitment::Coinbase;
        let (extended, stock) = if is_shared {
            (serialize_hex(&block), serialize_hex(&block))
        } else {
            let core_tip = self.field.node(Contestant::CoreFull).rpc().tip()?;
            (
                miner.call_as("getextendedblock", json!([hash]))?,
                serialize_hex(&rebuilt_on(core_tip, block)),
            )
        };

        let submit =
            |contestant, block: &str| self.timed(contestant, height, "submitblock", json!([block]));
        let ours = submit(Contestant::Archive, &extended)?;
        submit(Contestant::Sharer, &extended)?;
        let cores = submit(Contestant::CoreFull, &stock)?;
        // A block mined by Core would have another coinbase. So it makes one, which checks and caches
        // the scripts, and then connects ours: the two steps of its own `generateblock`.
        let unsubmitted = json!([address, transactions, false]);
        let assembled = self.timed(Contestant::CorePruned, height, "generateblock", unsubmitted)?;
        let connected = submit(Contestant::CorePruned, &stock)?;
        if is_shared {
            self.field.expect_tip(hash)?;
        }

        if height >= self.options.first_payment_height() {
            self.cpu_seconds.push([cores.cpu_seconds, ours.cpu_seconds]);
            self.times.push(BlockTimes {
                height,
                core_bytes: stock.len() as u64 / 2,
                secureprune_bytes: extended.len() as u64 / 2,
                core_mine_seconds: assembled.seconds + connected.seconds,
                secureprune_mine_seconds: mined.seconds,
                core_validate_seconds: cores.seconds,
                secureprune_validate_seconds: ours.seconds,
            });
        }
        Ok(())
    }

    pub(super) fn finish(self) -> (BlockCosts, Vec<BlockTimes>) {
        let typical = |of: fn(&BlockTimes) -> f64| median(self.times.iter().map(of));
        let mean_cpu = |side: usize| {
            let total: Option<f64> = self.cpu_seconds.iter().map(|both| both[side]).sum();
            Some(total? / self.cpu_seconds.len() as f64)
        };
        let costs = BlockCosts {
            core: BlockCost {
                median_bytes: typical(|block| block.core_bytes as f64) as u64,
                median_mine_seconds: typical(|block| block.core_mine_seconds),
                median_validate_seconds: typical(|block| block.core_validate_seconds),
                mean_validate_cpu_seconds: mean_cpu(0),
            },
            secureprune: BlockCost {
                median_bytes: typical(|block| block.secureprune_bytes as f64) as u64,
                median_mine_seconds: typical(|block| block.secureprune_mine_seconds),
                median_validate_seconds: typical(|block| block.secureprune_validate_seconds),
                mean_validate_cpu_seconds: mean_cpu(1),
            },
        };
        (costs, self.times)
    }

    fn transactions(&mut self, height: u32) -> Result<Vec<Transaction>> {
        let Options {
            coins,
            payments,
            growth,
            ..
        } = *self.options;
        let Some(fan_outs_done) = height.checked_sub(COINBASE_MATURITY + 1) else {
            return Ok(Vec::new());
        };
        if height < self.options.first_payment_height() {
            let left = coins - fan_outs_done * FAN_OUT_PER_BLOCK;
            return self.workload.fan_out(left.min(FAN_OUT_PER_BLOCK) as usize);
        }
        let mut transactions = self.workload.payments(payments as usize, 2, 2)?;
        if growth > 0 {
            transactions.extend(self.workload.fan_out(growth as usize + 1)?);
        }
        Ok(transactions)
    }

    fn timed(
        &self,
        contestant: Contestant,
        height: u32,
        method: &str,
        params: Value,
    ) -> Result<Timed> {
        let node = self.field.node(contestant);
        let cpu = machine::CpuMeter::start(node);
        let start = Instant::now();
        let answer = node.rpc().call(method, params)?;
        let seconds = start.elapsed().as_secs_f64();
        // Only `submitblock` answers with text, and only to refuse.
        if let Some(reason) = answer.as_str() {
            let name = contestant.name();
            return Err(Error::Invalid(format!(
                "{name} refused block {height}: {reason}"
            )));
        }
        self.field.settle(contestant, height)?;
        Ok(Timed {
            seconds,
            cpu_seconds: cpu.seconds(),
        })
    }
}

/// The block's transactions and time, as an ordinary Bitcoin block that follows `parent`.
fn rebuilt_on(parent: BlockHash, mut block: Block) -> Block {
    block.header.prev_blockhash = parent;
    block.header.merkle_root = block
        .compute_merkle_root()
        .unwrap_or(block.header.merkle_root);
    while block.header.validate_pow(block.header.target()).is_err() {
        block.header.nonce = block.header.nonce.wrapping_add(1);
    }
    block
}
