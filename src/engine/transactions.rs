//! The way of a transaction into the mempool. Its scripts run with no lock held.

use std::sync::Arc;

use bitcoin::{BlockHash, OutPoint, Transaction};
use rayon::prelude::*;
use secureprune_bitcoin::Coin;

use super::{Engine, Event};
use crate::base::disk::StoreError;
use crate::base::failpoint;
use crate::chain::indexes::Notice;
use crate::chain::{Chain, FullBlock};
use crate::consensus::{BlockId, Height, ScriptFailure};
use crate::mempool::{
    AcceptOptions, Accepted, ChainView, Change, Contents, FeeRate, Mempool, PackageVerdict,
    RETURNED_BYTES, Reject, Saved,
};

impl Engine {
    /// Offers a transaction to the mempool.
    pub fn accept_transaction(
        &self,
        tx: impl Into<Arc<Transaction>>,
        options: AcceptOptions,
    ) -> Result<Accepted, Reject> {
        let tx = tx.into();
        match self.accept_alone(Arc::clone(&tx), options) {
            Err(reject @ Reject::InMempool { .. }) if options.local => {
                (self.events).publish(&Event::TransactionResubmitted(tx.compute_txid()));
                Err(reject)
            }
            other => other,
        }
    }

    /// The cheap checks come first, so that junk costs no script. They run again afterwards, since
    /// the chain and the pool may have moved; the scripts' pass is then found in the cache.
    fn accept_alone(
        &self,
        tx: Arc<Transaction>,
        options: AcceptOptions,
    ) -> Result<Accepted, Reject> {
        let chain = &self.chain;
        let spent = (self.mempool.lock()).precheck(Arc::clone(&tx), chain, self.clock.now())?;
        failpoint::hit("mempool.scripts")?;
        chain.check_standard_scripts(&tx, &spent)?;

        let mut mempool = self.mempool.lock();
        let accepted = mempool.accept(tx, chain, self.clock.now(), options);
        // One that is refused as evicted may have taken others with it.
        self.announce(&mut mempool);
        accepted
    }

    /// Adds a saved mempool to the running one: its deltas, and each transaction that passes alone.
    /// Says how many those are.
    pub fn import_mempool(&self, contents: Contents) -> Result<usize, StoreError> {
        for (txid, delta) in contents.deltas {
            self.mempool.lock().prioritise(txid, delta);
        }
        let mut added = 0;
        for saved in contents.transactions {
            self.shutdown.check_running()?;
            match self.import_transaction(&saved) {
                Ok(()) => added += 1,
                Err(Reject::Store(fault)) => return Err(fault),
                Err(_) => {}
            }
            // Also if it was here before.
            if saved.unbroadcast {
                (self.mempool.lock()).mark_unbroadcast(saved.tx.compute_txid());
            }
        }
        Ok(added)
    }

    fn import_transaction(&self, saved: &Saved) -> Result<(), Reject> {
        let (chain, now) = (&self.chain, self.clock.now());
        let spent = (self.mempool.lock()).precheck(Arc::clone(&saved.tx), chain, now)?;
        chain.check_standard_scripts(&saved.tx, &spent)?;

        let mut mempool = self.mempool.lock();
        mempool.restore(saved, chain, now)?;
        mempool.limit(now);
        self.announce(&mut mempool);
        Ok(())
    }

    /// `testmempoolaccept`: says whether `package` would be accepted, and keeps nothing.
    pub fn test_accept(
        &self,
        package: &[Transaction],
        max_fee_rate: Option<FeeRate>,
    ) -> PackageVerdict {
        let trial = (self.mempool.lock()).try_package(package, &self.chain, self.clock.now());
        trial.finish(&self.chain, max_fee_rate)
    }

    /// Tells of the mempool's changes. The caller holds it, which keeps them in order with blocks.
    pub(super) fn announce(&self, mempool: &mut Mempool) {
        for change in mempool.take_changes() {
            if let Change::Added(entry, _) = &change {
                self.chain.subscribers.notify(Notice::Transaction {
                    txid: entry.txid,
                    tx: Arc::clone(&entry.tx),
                    time: entry.time,
                });
                (self.events).publish(&Event::TransactionAccepted((**entry).clone()));
            }
            self.events.publish(&Event::MempoolChanged(change));
        }
    }

    /// Those of `disconnected`, which is tip first, whose transactions may go back to the mempool.
    /// The oldest comes first.
    pub(super) fn returning_blocks(
        &self,
        disconnected: &[BlockId],
    ) -> Result<Vec<Arc<FullBlock>>, StoreError> {
        let (mut blocks, mut bytes) = (Vec::new(), 0);
        for id in disconnected.iter().rev() {
            let block = self.chain.needed_block(*id)?;
            bytes += block.size;
            blocks.push(block);
            if bytes > RETURNED_BYTES {
                break;
            }
        }
        Ok(blocks)
    }

    /// Runs the mempool's script checks on what would go back to it if the active chain moved to a
    /// branch through `block`. A reorg must take those transactions back under its locks, and then
    /// finds their passes in the cache. A fault is left for the reorg to meet.
    pub(super) fn prepare_reorg(&self, block: BlockHash) -> Option<()> {
        let mut disconnected = {
            let index = self.chain.read();
            let fork = index.headers.fork(index.tip(), index.headers.get(block)?);
            index.headers.path(fork.height, index.tip())
        };
        disconnected.reverse();
        let blocks = self.returning_blocks(&disconnected).ok()?;
        for (full, id) in blocks.iter().zip(disconnected.iter().rev()) {
            let coins = self.chain.prevouts(full, id.height).ok()??;
            full.block.transactions().par_iter().skip(1).for_each(|tx| {
                let spent = tx
                    .input
                    .iter()
                    .map(|i| coins.get(&i.previous_output).cloned());
                if let Some(spent) = spent.collect::<Option<Vec<Coin>>>() {
                    let _ = self.chain.check_standard_scripts(tx, &spent);
                }
            });
        }
        Some(())
    }
}

impl ChainView for Chain {
    fn coin(&self, outpoint: &OutPoint) -> Result<Option<Coin>, StoreError> {
        Chain::coin(self, *outpoint)
    }

    fn height(&self) -> Height {
        self.read().active().tip().height
    }

    fn median_time_past(&self, height: Height) -> u32 {
        let index = self.read();
        index.headers.median_time_at(index.tip(), height)
    }

    fn check_standard_scripts(
        &self,
        tx: &Transaction,
        spent: &[Coin],
    ) -> Result<(), Box<ScriptFailure>> {
        self.scripts()
            .verify_standard(tx, spent, self.next_script_flags())
    }
}
