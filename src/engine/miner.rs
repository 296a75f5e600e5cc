//! Making blocks: the paper's Algorithm 2, with A′ derived from the coin set instead of from witnesses.

use std::collections::HashSet;

use bitcoin::absolute::LockTime;
use bitcoin::block::Version;
use bitcoin::hashes::Hash;
use bitcoin::opcodes::OP_0;
use bitcoin::{
    Amount, BlockHash, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxMerkleNode, TxOut, Txid,
    Witness, WitnessMerkleNode, Wtxid, merkle_tree, transaction,
};
use secureprune_accumulator::{Element, Product, Transition};
use secureprune_bitcoin::{self as extended, Coin, Mutation, coinbase};
use tracing::info;

use super::{Engine, Settings, Submitted};
use crate::base::disk::StoreError;
use crate::chain::{CoinsView, Proved, Refusal};
use crate::consensus::{self, Block, BlockError, Form, HeaderError, Height, witness};
use crate::mempool::{Entry, Mempool};

/// No header and coinbase weigh more than this, beside the script that the reward goes to.
const OVERHEAD_WEIGHT: u64 = 1_000;
/// The weight of the output with the accumulator: a value, a length and the script.
const ACCUMULATOR_WEIGHT: u64 = 4 * (8 + 3 + coinbase::SCRIPT_SIZE as u64);
/// Keeps the commitment's place in a block that is not proved yet.
const UNPROVED: Transition = Transition {
    intermediate: Element::GENERATOR,
    accumulator: Element::GENERATOR,
    delete_proof: Element::GENERATOR,
    add_proof: Element::GENERATOR,
};
/// BIP141: OP_RETURN, a push of 36 bytes, and the commitment's tag.
pub const COMMITMENT_PREFIX: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];
const WITNESS_NONCE: [u8; 32] = [0; 32];

/// What to put in a block.
#[derive(Debug, Clone)]
pub enum BlockContents {
    /// The best of the mempool. The coinbase pays the subsidy and the fees to the script.
    Mempool(ScriptBuf),
    /// These transactions. The coinbase pays the subsidy alone, as Core's `generateblock` does.
    Given(ScriptBuf, Vec<Transaction>),
    /// Exactly these transactions, coinbase first, under this version and time stamp.
    Exact {
        transactions: Vec<Transaction>,
        version: Version,
        time: u32,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum MineError {
    #[error(
        "this node joined from a snapshot that is still provisional, and cannot mine until \
         {missing} more blocks on it have been validated"
    )]
    Provisional { missing: u32 },
    #[error("the block would be invalid: {0}")]
    Invalid(#[from] BlockError),
    #[error("the header would be invalid: {0}")]
    Header(#[from] HeaderError),
    #[error("the block was refused: {0}")]
    Refused(Refusal),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A block with its proofs and its proof of work, not yet submitted.
pub struct Assembled {
    pub block: Block,
    pub height: Height,
    /// The earliest time stamp that it could have.
    pub min_time: u32,
    /// For each transaction, the coin of each input; none for the coinbase.
    pub inputs: Vec<Vec<Coin>>,
    product: Option<Product>,
}

impl Settings {
    /// Whether the coinbase of our block at `height` gets an output with the accumulator.
    fn commits_in_coinbase(&self, height: Height) -> bool {
        let (height, interval) = (height.to_u32(), self.commit_interval);
        self.params.form == Form::Coinbase
            && interval > 0
            && (height % interval == 0 || self.retention.is_snapshot_height(height))
    }
}

/// Makes the next block and connects it. It goes through full validation before any peer hears of it.
pub fn mine(engine: &Engine, contents: &BlockContents) -> Result<BlockHash, MineError> {
    let _mining = engine.mining.lock();
    loop {
        let Assembled { block, product, .. } = assemble(engine, contents)?;
        let (tip, coins) = {
            let index = engine.chain.read();
            (index.active().tip(), index.active().coins())
        };
        if tip.hash != block.header().prev_blockhash {
            // A peer's block came first.
            continue;
        }
        let hash = block.header().block_hash();
        if let Some(product) = product {
            engine.prover.remember(hash, product);
            engine.prover.inner.prepare(coins);
        }
        let submitted = match engine.submit_block(block.to_bytes()) {
            // The block is stored by now, and the next start connects it.
            Err(StoreError::Interrupted) => return Ok(hash),
            other => other?,
        };
        match submitted {
            Submitted::Accepted | Submitted::Duplicate => return Ok(hash),
            Submitted::Inconclusive => continue,
            Submitted::Refused(refusal) => return Err(MineError::Refused(refusal)),
        }
    }
}

/// Makes a block on the current tip. No lock is held while it is proved.
pub fn assemble(engine: &Engine, contents: &BlockContents) -> Result<Assembled, MineError> {
    engine.shutdown.check_running()?;
    let (view, mut transactions, is_in_coinbase) = gather(engine, contents)?;
    let min_time = {
        let index = engine.chain.read();
        let parent = index.headers.get(view.block.hash).unwrap_or(index.tip());
        index.headers.median_time(parent).saturating_add(1)
    };
    let stamp = || match contents {
        BlockContents::Exact { version, time, .. } => (*version, *time),
        _ => (
            engine.settings.mempool.block_version,
            min_time.max(engine.clock.now().try_into().unwrap_or(u32::MAX)),
        ),
    };
    let mut draft = engine
        .chain
        .draft_but_scripts(&view, &transactions, stamp().1)??;
    let (chain, shutdown) = (&engine.chain, &engine.shutdown);
    let check_scripts = || chain.check_scripts(&draft, &transactions, shutdown);
    let (transition, product) = if is_in_coinbase || view.form() == Form::Header {
        let Proved {
            transition,
            product,
            meanwhile: scripts,
        } = (engine.prover).transition(&view, &draft, chain.primes(), shutdown, check_scripts)?;
        scripts??;
        (Some(transition), product)
    } else {
        check_scripts()??;
        (None, None)
    };
    if let Some(transition) = transition.filter(|_| is_in_coinbase) {
        draft.txids[0] = fill_commitment(&mut transactions[0], &transition);
    }

    let index = engine.chain.read();
    let parent = index.headers.get(view.block.hash).unwrap_or(index.tip());
    // The proof may have taken seconds.
    let (version, time) = stamp();
    let txids = draft
        .txids
        .iter()
        .map(|txid| TxMerkleNode::from(txid.to_raw_hash()));
    let context = index.headers.context(parent, time);
    let header = bitcoin::block::Header {
        version,
        prev_blockhash: view.block.hash,
        merkle_root: merkle_tree::calculate_root(txids).ok_or(BlockError::Length)?,
        time,
        bits: context.target,
        nonce: 0,
    };
    if !matches!(contents, BlockContents::Exact { .. }) {
        // `-blockversion` may be outdated.
        consensus::header::check(chain.params(), &header, &context)?;
    }
    let mut block = match transition.filter(|_| !is_in_coinbase) {
        Some(transition) => Block::Header(extended::Block {
            header: extended::Header {
                base: header,
                accumulator: transition.accumulator,
            },
            proofs: transition.into(),
            transactions,
        }),
        None => Block::Coinbase(bitcoin::Block {
            header,
            txdata: transactions,
        }),
    };
    // Half of all hashes meet regtest's target. The same contents may have been mined before and
    // then invalidated, and that hash would be refused.
    let mut work = block.header();
    let is_marked = |hash| index.headers.get(hash).is_some_and(|entry| entry.failed);
    while work.validate_pow(work.target()).map_or(true, is_marked) {
        work.nonce = work.nonce.wrapping_add(1);
    }
    block.set_nonce(work.nonce);

    Ok(Assembled {
        block,
        height: view.block.height + 1,
        min_time,
        inputs: draft.inputs,
        product,
    })
}

/// Puts `transition` in the last output of `coinbase`, and returns the new txid.
fn fill_commitment(coinbase: &mut Transaction, transition: &Transition) -> Txid {
    if let Some(output) = coinbase.output.last_mut() {
        output.script_pubkey = coinbase::script(transition);
    }
    coinbase.compute_txid()
}

/// The coins to build on, the transactions to put on them, and whether the coinbase's last output
/// waits for the accumulator.
fn gather<'a>(
    engine: &'a Engine,
    contents: &BlockContents,
) -> Result<(CoinsView<'a>, Vec<Transaction>, bool), MineError> {
    let mempool = engine.mempool.lock();
    let view = {
        let index = engine.chain.read();
        if index.is_provisional() {
            let validated = index.confirmations(index.active());
            let missing = engine
                .settings
                .retention
                .confirmations()
                .saturating_sub(validated);
            return Err(MineError::Provisional { missing });
        }
        engine.chain.view()
    };
    let height = view.block.height + 1;
    let commits = engine.settings.commits_in_coinbase(height);
    let has_segwit = engine.chain.params().activation.has_segwit(height);
    let (script, fees, mut transactions) = match contents {
        BlockContents::Exact { transactions, .. } => {
            return Ok((view, transactions.clone(), false));
        }
        BlockContents::Given(script, transactions) => (script, Amount::ZERO, transactions.clone()),
        BlockContents::Mempool(script) => {
            let mut entries = select(&mempool, script, commits);
            if !has_segwit {
                drop_witness_spends(&mut entries);
            }
            let transactions = entries.iter().map(|entry| (*entry.tx).clone()).collect();
            (
                script,
                entries.iter().map(|entry| entry.fee).sum(),
                transactions,
            )
        }
    };
    drop(mempool);
    let reward = TxOut {
        value: (engine.chain.params().subsidy)(height) + fees,
        script_pubkey: script.clone(),
    };
    let mut coinbase = coinbase(height, reward, &transactions);
    if !has_segwit {
        // Core writes the commitment all the same.
        coinbase.input[0].witness.clear();
    }
    coinbase.output.extend(commits.then(|| TxOut {
        value: Amount::ZERO,
        script_pubkey: coinbase::script(&UNPROVED),
    }));
    transactions.insert(0, coinbase);
    if !has_segwit && transactions.iter().any(witness::is_in) {
        return Err(MineError::Refused(Refusal::Mutated(
            Mutation::UnexpectedWitness,
        )));
    }
    Ok((view, transactions, commits))
}

/// The best of `mempool` that fits in a block whose reward goes to `script`.
fn select(mempool: &Mempool, script: &ScriptBuf, commits: bool) -> Vec<Entry> {
    let policy = mempool.policy();
    let reserved = (policy.block_reserved_weight).max(OVERHEAD_WEIGHT + 4 * script.len() as u64);
    // What is reserved is for an outside miner's own coinbase.
    let reserved = reserved + if commits { ACCUMULATOR_WEIGHT } else { 0 };
    // As in Core, the sum stays below the limit.
    let entries = mempool.select(policy.block_max_weight.saturating_sub(reserved + 1));
    if policy.log_selection {
        for entry in &entries {
            info!(
                "fee rate {} txid {}",
                entry.totals().modified_rate(),
                entry.txid
            );
        }
    }
    entries
}

/// Leaves out the transactions that have a witness, and their descendants. Parents come first.
fn drop_witness_spends(entries: &mut Vec<Entry>) {
    let mut dropped = HashSet::new();
    entries.retain(|entry| {
        let mut parents = entry.tx.input.iter().map(|it| it.previous_output.txid);
        let must_wait = witness::is_in(&entry.tx) || parents.any(|it| dropped.contains(&it));
        dropped.extend(must_wait.then_some(entry.txid));
        !must_wait
    });
}

/// The coinbase that Bitcoin Core would make, so that the same calls give the same txids.
fn coinbase(height: Height, reward: TxOut, others: &[Transaction]) -> Transaction {
    let mut script = consensus::block::coinbase_prefix(height);
    if script.len() < 2 {
        script = script.push_opcode(OP_0);
    }
    let wtxids = [Wtxid::all_zeros()]
        .into_iter()
        .chain(others.iter().map(Transaction::compute_wtxid));
    let root =
        merkle_tree::calculate_root(wtxids.map(|id| WitnessMerkleNode::from(id.to_raw_hash())));
    let root = root.expect("the coinbase's own place is always there");
    let commitment = bitcoin::Block::compute_witness_commitment(&root, &WITNESS_NONCE);
    let commitment = TxOut {
        value: Amount::ZERO,
        script_pubkey: [&COMMITMENT_PREFIX[..], commitment.as_byte_array()]
            .concat()
            .into(),
    };
    Transaction {
        version: transaction::Version::TWO,
        lock_time: LockTime::from_consensus((height - 1).to_u32()),
        input: vec![TxIn {
            previous_output: OutPoint::null(),
            script_sig: script.into_script(),
            sequence: Sequence::ENABLE_LOCKTIME_NO_RBF,
            witness: Witness::from_slice(&[WITNESS_NONCE]),
        }],
        output: vec![reward, commitment],
    }
}
