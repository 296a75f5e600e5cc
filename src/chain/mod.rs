//! The chain: its headers, the blocks held, and the coin sets that they lead to.
//!
//! Anyone may read, and add headers. Everything else goes through the one [`Writer`].

mod backlog;
mod block;
mod block_index;
mod block_intake;
mod cache;
mod commitments;
mod damage;
mod dispute;
mod draft;
mod headers;
pub mod indexes;
mod lifecycle;
mod open;
mod prover;
mod select;
mod skipping;
mod spends;
mod state;
mod trial;
mod validate;
mod view;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;

use bitcoin::block::Header;
use bitcoin::{BlockHash, OutPoint, Transaction, Txid};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use secureprune_bitcoin::Coin;

pub use block::{FullBlock, Refusal};
pub use block_index::BlockIndex;
pub use block_intake::{Intact, Received, decode_block};
use cache::BlockCache;
pub use damage::Surroundings;
pub use dispute::ProofVerdict;
pub use draft::Draft;
pub use lifecycle::{InvalidateError, StageError};
pub use open::Options;
pub use prover::{ProductBuilder, Proved, SetProver};
pub use skipping::SkipRule;
pub use state::{Slot, State};
pub use trial::{Attempt, Connected, Stuck, Trial};
pub use view::CoinsView;
pub use writer::Writer;

use crate::base::disk::StoreError;
use crate::base::lock_order::{Held, Rank, RankedMutex};
use crate::consensus::primes::PrimeCache;
use crate::consensus::scripts::{Flags, ScriptCache};
use crate::consensus::{BlockId, HeaderRefusal, Height, Hints, Params};
use crate::store::Store;

/// The chain of one data directory.
pub struct Chain {
    params: Arc<Params>,
    store: Arc<Store>,
    index: RwLock<BlockIndex>,
    pub subscribers: indexes::Subscribers,
    unsaved: RankedMutex<writer::Unsaved>,
    cache: Mutex<BlockCache>,
    scripts: ScriptCache,
    primes: PrimeCache,
    /// Blocks are filed by this many heights, so that pruning deletes whole files.
    segment_length: u32,
    damage: Mutex<damage::Damage>,
    surroundings: Box<dyn Surroundings>,
}

/// How far [`Chain::add_headers`] got.
pub struct AddedHeaders {
    /// The last header that is in the tree, whether new or known.
    pub last: Option<BlockId>,
    /// How many were new.
    pub new: usize,
    /// Why the next one is not.
    pub refusal: Option<HeaderRefusal>,
}

impl Chain {
    /// The headers and states, which stand still while the guard lives.
    ///
    /// Hold it briefly. Other reads may nest inside it, but no change, not even to the headers; and
    /// the mempool must be locked before it, never after.
    pub fn read(&self) -> Held<RwLockReadGuard<'_, BlockIndex>> {
        Held::take(Rank::BlockIndex, || self.index.read_recursive())
    }

    /// Waits for the right to change the chain.
    pub fn writer(&self) -> Writer<'_> {
        Writer::new(self)
    }

    pub fn params(&self) -> &Params {
        &self.params
    }

    /// The script rules of the block after the active tip.
    pub fn next_script_flags(&self) -> Flags {
        (self.params.activation).script_flags(self.read().tip().height + 1)
    }

    pub fn scripts(&self) -> &ScriptCache {
        &self.scripts
    }

    pub fn primes(&self) -> &PrimeCache {
        &self.primes
    }

    /// Adds headers in order, up to the first that is refused. The clock reads `now`.
    ///
    /// They stay in memory only, until a stored block needs them.
    pub fn add_headers(&self, headers: &[Header], now: u64) -> AddedHeaders {
        let tree = &mut self.index.write().headers;
        let (before, mut last) = (tree.count(), None);
        let refusal = headers.iter().find_map(|header| {
            let inserted = tree.insert(*header, now);
            let inserted = inserted.inspect_err(|refusal| block::log_header(header, refusal));
            inserted.map(|entry| last = Some(entry.id())).err()
        });
        AddedHeaders {
            last,
            new: tree.count() - before,
            refusal,
        }
    }

    /// Drops the bare headers that lead to none of `keep`. This is a pass over all headers.
    pub fn forget_headers(&self, keep: &[BlockHash]) {
        self.index.write().headers.forget(keep);
    }

    /// An unspent coin of the active state.
    pub fn coin(&self, outpoint: OutPoint) -> Result<Option<Coin>, StoreError> {
        let index = self.read();
        let found = self.store.coin(index.active().set(), outpoint)?;
        Ok(found.map(|hinted| hinted.coin))
    }

    /// The block of a transaction that has an unspent coin in the active state.
    pub fn block_with_coin_of(&self, txid: Txid) -> Result<Option<BlockHash>, StoreError> {
        let index = self.read();
        let found = self.store.first_coin(index.active().set(), txid)?;
        Ok(found.and_then(|hinted| Some(index.at_height(Height::of(&hinted.coin))?.hash)))
    }

    /// A held block. Genesis has no such form.
    pub fn block(&self, hash: BlockHash) -> Result<Option<Arc<FullBlock>>, StoreError> {
        if !self.read().has_body(hash) {
            return Ok(None);
        }
        if let Some(block) = self.cache.lock().get(hash) {
            return Ok(Some(block));
        }
        let Some(bytes) = self.raw_block(hash)? else {
            return Ok(None);
        };
        let block = (self.params.form)
            .decode_block(&bytes)
            .map_err(|error| StoreError::damaged(format_args!("block {hash}"), error))?;
        let txids = block
            .transactions()
            .iter()
            .map(Transaction::compute_txid)
            .collect();
        Ok(Some(Arc::new(FullBlock::new(block, txids, bytes.len()))))
    }

    /// Every coin that an input of the validated block at `height` can name: the older ones that it
    /// spent, and its own outputs.
    pub fn prevouts(
        &self,
        block: &FullBlock,
        height: Height,
    ) -> Result<Option<HashMap<OutPoint, Coin>>, StoreError> {
        let Some(spent) = self.spent_coins(block)? else {
            return Ok(None);
        };
        let transactions = block.block.transactions().iter().zip(&block.txids);
        let own = transactions.flat_map(|(tx, &txid)| {
            (0..).zip(&tx.output).map(move |(vout, output)| Coin {
                outpoint: OutPoint { txid, vout },
                height: height.to_u32(),
                is_coinbase: tx.is_coinbase(),
                output: output.clone(),
            })
        });
        let coins = spent.into_iter().map(|spent| spent.coin).chain(own);
        Ok(Some(coins.map(|coin| (coin.outpoint, coin)).collect()))
    }

    /// The hints of the coins that a validated block made. Empty if they were not kept.
    pub fn hints(&self, hash: BlockHash) -> Result<Hints, StoreError> {
        self.store.hints(hash)
    }
}
