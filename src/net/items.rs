//! The blocks and transactions that peers ask for, in the shape that each asks for.

use bitcoin::bip152::{BlockTransactions, BlockTransactionsRequest, HeaderAndShortIds};
use bitcoin::consensus::serialize;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{BlockHash, Transaction};
use secureprune_bitcoin::message::{COMPACT_BLOCKS_VERSION, MAX_COMPACT_TRANSACTIONS, Message};

use super::logic::is_stock_network;
use crate::base::disk::StoreError;
use crate::chain::BlockIndex;
use crate::consensus::Entry;
use crate::engine::Engine;
use crate::mempool;

/// Further below the tip than these, a block is sent whole: the peer's mempool has none of it.
const COMPACT_DEPTH: u32 = 5;
const TRANSACTIONS_DEPTH: u32 = 10;
/// As in Bitcoin Core, a stale block is not served once it is this many seconds behind the best one.
pub const STALE_AGE: u32 = 30 * 24 * 60 * 60;

/// How a peer hears of `entry`.
pub fn announcement(entry: &mempool::Entry, by_wtxid: bool) -> Inventory {
    match by_wtxid {
        true => Inventory::WTx(entry.wtxid),
        false => Inventory::Transaction(entry.txid),
    }
}

/// The header form's protocol sends witnesses whether or not they are asked for.
pub fn find(engine: &Engine, item: Inventory) -> Option<Message> {
    let genesis = &engine.chain.params().genesis;
    match item {
        Inventory::Block(hash) | Inventory::WitnessBlock(hash)
            if is_stock_network(engine) && hash == genesis.block_hash() =>
        {
            Some(Message::Block(serialize(genesis)))
        }
        Inventory::Block(hash) if is_stock_network(engine) => {
            let mut block = stock_block(engine, hash)?;
            block.txdata.iter_mut().for_each(strip);
            Some(Message::Block(serialize(&block)))
        }
        Inventory::Block(hash) | Inventory::WitnessBlock(hash) if is_served(engine, hash) => {
            readable(engine.chain.raw_block(hash))?.map(Message::Block)
        }
        Inventory::WitnessBlock(hash) => restored_block(engine, hash).map(Message::Block),
        Inventory::Transaction(txid) | Inventory::WitnessTransaction(txid) => {
            let mut pool = engine.mempool.lock();
            pool.mark_broadcast(&txid);
            let mut transaction = Transaction::clone(&pool.get(&txid)?.tx);
            if matches!(item, Inventory::Transaction(_)) && is_stock_network(engine) {
                strip(&mut transaction);
            }
            Some(Message::Tx(transaction))
        }
        Inventory::WTx(wtxid) => {
            let txid = engine.mempool.lock().get_by_wtxid(&wtxid)?.txid;
            find(engine, Inventory::WitnessTransaction(txid))
        }
        _ => None,
    }
}

/// Only the coinbase goes with it.
pub fn compact_block(engine: &Engine, hash: BlockHash, nonce: u64) -> Option<Message> {
    let count = engine.chain.read().transaction_count(hash)?;
    if !is_recent(engine, hash, COMPACT_DEPTH) || count as usize > MAX_COMPACT_TRANSACTIONS {
        return find(engine, Inventory::WitnessBlock(hash));
    }
    let (block, version) = (stock_block(engine, hash)?, COMPACT_BLOCKS_VERSION as u32);
    let compact = HeaderAndShortIds::from_block(&block, nonce, version, &[]);
    compact.ok().map(Message::CmpctBlock)
}

pub fn block_transactions(engine: &Engine, request: &BlockTransactionsRequest) -> Option<Message> {
    if !is_recent(engine, request.block_hash, TRANSACTIONS_DEPTH) {
        return find(engine, Inventory::WitnessBlock(request.block_hash));
    }
    let answer =
        BlockTransactions::from_request(request, &stock_block(engine, request.block_hash)?);
    answer.ok().map(Message::BlockTxn)
}

/// The chain logs damage itself, and once. A peer can ask again and again.
pub fn readable<T>(read: Result<T, StoreError>) -> Option<T> {
    read.inspect_err(|fault| tracing::debug!("Cannot serve a peer: {fault}"))
        .ok()
}

pub fn is_served(engine: &Engine, hash: BlockHash) -> bool {
    let index = engine.chain.read();
    (index.headers.get(hash)).is_some_and(|entry| is_servable(&index, entry))
}

/// We serve no block that is not validated, or only on a provisional snapshot. Nor an old stale one:
/// few nodes have that, so it would tell a peer which node we are.
pub fn is_servable(index: &BlockIndex, block: &Entry) -> bool {
    let tip = index.tip_of(index.live());
    let is_recent = tip.header.time.saturating_sub(block.header.time) < STALE_AGE;
    index.is_validated(block.hash)
        && !index.rests_on_staged(block.id())
        && (is_recent || index.headers.contains(tip, block.id()))
}

/// Peers ask for such a block by our `sharelist`, and know that nothing vouches for its proofs.
fn restored_block(engine: &Engine, hash: BlockHash) -> Option<Vec<u8>> {
    let block = {
        let index = engine.chain.read();
        let block = index.headers.get(hash)?.id();
        index.depth(index.live(), block).map(|_| block)?
    };
    readable(engine.history.restored.read(block))?
}

fn is_recent(engine: &Engine, hash: BlockHash, depth: u32) -> bool {
    let index = engine.chain.read();
    (index.headers.get(hash)).is_some_and(|entry| index.live().tip().height - entry.height <= depth)
}

fn stock_block(engine: &Engine, hash: BlockHash) -> Option<bitcoin::Block> {
    let full = is_served(engine, hash).then(|| readable(engine.chain.block(hash)))???;
    Some(full.block.to_stock())
}

fn strip(transaction: &mut Transaction) {
    (transaction.input.iter_mut()).for_each(|input| input.witness.clear());
}
