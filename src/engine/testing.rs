//! Engines for unit tests.

use std::path::Path;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Amount, BlockHash, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use secureprune_bitcoin::retention::Retention;

use super::miner::{self, BlockContents};
use super::{Engine, Settings};
use crate::base::disk::Durability;
use crate::config::{ChainCheck, Prune, Reindex};
use crate::consensus::Params;

/// OP_TRUE.
const SCRIPT: [u8; 1] = [0x51];

impl Settings {
    /// The defaults, with no wait for the disk.
    pub fn for_tests(retention: Retention, prune: Prune) -> Self {
        Self {
            params: Params::regtest(),
            retention,
            prune,
            history_share: None,
            commit_interval: 1,
            assume_valid: true,
            indexes: Default::default(),
            mempool: Default::default(),
            durability: Durability::Unsynced,
            blocks_dir: None,
            reindex: Reindex::No,
            start_check: ChainCheck::AT_START,
        }
    }

    /// Those of a node that reaches no snapshot.
    pub fn archive() -> Self {
        Self::for_tests(Retention::new(1000, 500).unwrap(), Prune::Archive)
    }

    pub fn open(self, directory: &Path) -> Engine {
        Engine::open(directory, self).unwrap()
    }
}

/// The output script of every test coin. Anyone can spend it.
pub fn script_pubkey() -> ScriptBuf {
    ScriptBuf::from(SCRIPT.to_vec()).to_p2wsh()
}

/// Mines blocks from the mempool.
pub fn mine(engine: &Engine, blocks: usize) -> Vec<BlockHash> {
    let contents = BlockContents::Mempool(script_pubkey());
    Vec::from_iter((0..blocks).map(|_| miner::mine(engine, &contents).unwrap()))
}

/// Splits the reward of one of the first 149 blocks, less a fee, into `outputs` coins.
pub fn spend_reward(engine: &Engine, block: BlockHash, outputs: usize) -> Transaction {
    let reward = engine.chain.block(block).unwrap().unwrap().txids[0];
    let output = TxOut {
        value: Amount::from_sat(4_999_600_000) / outputs as u64,
        script_pubkey: script_pubkey(),
    };
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            previous_output: OutPoint::new(reward, 0),
            witness: Witness::from_slice(&[SCRIPT]),
            ..TxIn::default()
        }],
        output: vec![output; outputs],
    }
}
