//! The way of a block through the engine: in, onto a state, and out as events.

use bitcoin::BlockHash;
use bitcoin::block::Header;
use tracing::{debug, info, warn};

use super::{Engine, Event};
use crate::base::disk::StoreError;
use crate::chain::{
    Attempt, BlockIndex, Intact, ProofVerdict, Received, Refusal, SkipRule, Stuck, Trial, Writer,
};
use crate::consensus::{BlockId, HeaderRefusal, Height, Hints};

/// What came of [`Engine::submit_block`].
#[derive(Debug)]
pub enum Submitted {
    /// It is valid.
    Accepted,
    /// It was known.
    Duplicate,
    /// It is held but not validated, since it is not on a chain that is both better and complete.
    Inconclusive,
    Refused(Refusal),
}

/// What the peers promise a join, beyond the blocks that are held.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ExpectedBlocks {
    #[default]
    Unknown,
    /// The blocks up to this one.
    Towards(BlockHash),
    /// Too few to confirm the blocks that it has skipped.
    Stalled,
}

impl Engine {
    /// Decodes a block, applies the rules that need no coins, and holds it for [`Self::advance`].
    /// `hints` are those that came with it, if any.
    pub fn receive_block(
        &self,
        bytes: Vec<u8>,
        hints: Hints,
    ) -> Result<Result<Received, Refusal>, StoreError> {
        match self.decode(bytes) {
            Ok(block) => self.hold(&mut self.chain.writer(), block.with_hints(hints)),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    fn decode(&self, bytes: Vec<u8>) -> Result<Intact, Refusal> {
        let form = self.chain.params().form;
        let header = form.peek_header(&bytes);
        Intact::decode(form, bytes)
            .inspect_err(|refusal| header.iter().for_each(|it| refusal.log(it.block_hash())))
    }

    fn hold(
        &self,
        writer: &mut Writer<'_>,
        block: Intact,
    ) -> Result<Result<Received, Refusal>, StoreError> {
        let hash = block.hash();
        let verdict = (self.shutdown).check(writer.receive(block, self.clock.now()))?;
        Ok(verdict.inspect_err(|refusal| refusal.log(hash)))
    }

    /// Moves each state to the best chain that the held blocks allow, and swaps the staged state in
    /// when it is confirmed. Verdicts come as events.
    pub fn advance(&self) -> Result<(), StoreError> {
        self.advance_with(ExpectedBlocks::Unknown)
    }

    /// [`Self::advance`], for a caller who knows what is still to come.
    pub fn advance_with(&self, expected: ExpectedBlocks) -> Result<(), StoreError> {
        while !self.shutdown.is_requested() {
            if let Some(branch) = { self.chain.read().next_reorg() } {
                self.prepare_reorg(branch.hash);
            }
            let mut writer = self.chain.writer();
            match self.step(&mut writer, expected, &mut |_, _| ()) {
                Ok(true) => writer.give_way(),
                Ok(false) | Err(StoreError::Interrupted) => break,
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }

    /// Receives a block and validates it at once, for a caller who wants the verdict.
    pub fn submit_block(&self, bytes: Vec<u8>) -> Result<Submitted, StoreError> {
        let block = match self.decode(bytes) {
            Ok(block) => block,
            Err(refusal) => return Ok(Submitted::Refused(refusal)),
        };
        if self.chain.read().would_overtake(block.parent()) {
            self.prepare_reorg(block.parent());
        }
        let (commits, mut writer) = (block.commits(), self.chain.writer());
        let Received { id, is_new } = match self.hold(&mut writer, block)? {
            Ok(received) => received,
            Err(refusal) => return Ok(Submitted::Refused(refusal)),
        };
        let (retention, anchored) = (self.settings.retention, self.chain.read().live().anchored());
        // Plain blocks put a snapshot off until the next commitment.
        let is_due = |due| due == id.height.to_u32() || due > anchored.height.to_u32();
        if is_new
            && commits
            && retention
                .latest_height(id.height.to_u32())
                .is_some_and(is_due)
        {
            self.snapshots.note_mined(id.hash);
        }
        let mut verdict = None;
        let mut note = |hash, refusal: &Refusal| {
            if hash == id.hash {
                verdict = Some(refusal.clone());
            }
        };
        while self.step(&mut writer, ExpectedBlocks::Unknown, &mut note)? {}
        Ok(match verdict {
            Some(refusal) => Submitted::Refused(refusal),
            None if !is_new => Submitted::Duplicate,
            None if self.chain.read().is_validated(id.hash) => Submitted::Accepted,
            None => Submitted::Inconclusive,
        })
    }

    /// Adds a header that outlasts a restart, unlike those from peers.
    pub fn submit_header(
        &self,
        header: Header,
    ) -> Result<Result<BlockId, HeaderRefusal>, StoreError> {
        let mut writer = self.chain.writer();
        let kept = writer.keep_header(header, self.clock.now());
        self.shutdown.check(writer.save())?;
        Ok(kept)
    }

    /// Gives up the provisional state, if there is one.
    pub fn drop_staged(&self) -> Result<(), StoreError> {
        self.transact(&mut self.chain.writer(), None, Writer::drop_staged)
    }

    /// Settles a block whose proofs failed by working out its accumulator from our own coins. It is
    /// then either marked invalid, or connected with the true proofs. This costs as much as mining it.
    pub fn settle(&self, hash: BlockHash) -> Result<(), StoreError> {
        match self
            .shutdown
            .check(self.chain.judge_proofs(hash, &self.prover, &self.shutdown))?
        {
            ProofVerdict::Moot => self.chain.writer().close_dispute(hash),
            ProofVerdict::Invalid(refusal) => {
                warn!("Block {hash} is invalid: {refusal}");
                self.shutdown
                    .check(self.chain.writer().mark_disputed_invalid(hash))?;
                self.publish_refusal(hash, refusal);
                self.advance()?;
            }
            ProofVerdict::Repaired(bytes) => {
                info!("Block {hash} came with spoiled proofs; connecting it with our own");
                self.chain.writer().close_dispute(hash);
                if self.receive_block(bytes, Hints::NONE)?.is_ok() {
                    self.advance()?;
                }
            }
        }
        Ok(())
    }

    /// Does the next thing that the chain calls for, and says whether there was one.
    pub(super) fn step(
        &self,
        writer: &mut Writer<'_>,
        expected: ExpectedBlocks,
        on_refusal: &mut dyn FnMut(BlockHash, &Refusal),
    ) -> Result<bool, StoreError> {
        let k = self.settings.retention.confirmations();
        let (is_useless, can_promote, must_check_skipped) = {
            let index = self.chain.read();
            // Whether the staged state must make up for a block that it has skipped.
            let must_check_skipped = index.staged().is_some_and(|staged| {
                let is_stuck =
                    expected == ExpectedBlocks::Stalled && index.confirmations(staged) < k;
                (is_stuck || !self.settings.assume_valid) && index.last_skipped(staged).is_some()
            });
            (
                index.is_staged_useless(),
                index.can_promote_staged(k) && !must_check_skipped,
                must_check_skipped,
            )
        };
        if is_useless {
            info!(
                "Dropping the provisional snapshot: its chain is invalid, or validated without it"
            );
            self.transact(writer, None, Writer::drop_staged)?;
        } else if can_promote {
            self.transact(writer, None, Writer::promote)?;
            log_join(&self.chain.read());
        } else if let Some(attempt) =
            self.shutdown
                .check(self.attempt(writer, expected, must_check_skipped))?
        {
            if let Some(trial) = &attempt.trial {
                self.transact(writer, Some(trial), |writer| writer.apply(trial))?;
            }
            for hash in attempt.false_hints {
                self.events.publish(&Event::FalseHints(hash));
            }
            if let Some((hash, refusal)) = attempt.refused {
                let verdict = refusal.verdict();
                warn!("Refused block {hash}. Block validation error: {verdict}");
                on_refusal(hash, &refusal);
                self.publish_refusal(hash, refusal);
            }
            match attempt.stuck {
                Some(Stuck::Live(fork)) => return self.shutdown.check(self.rewind(writer, fork)),
                Some(Stuck::Staged) => {
                    info!("Dropping the provisional snapshot: a block after it is damaged");
                    self.transact(writer, None, Writer::drop_staged)?;
                }
                None => {}
            }
        } else {
            self.shutdown.check(writer.save())?;
            return Ok(false);
        }
        Ok(true)
    }

    fn publish_refusal(&self, hash: BlockHash, refusal: Refusal) {
        self.events.publish(&Event::BlockRefused { hash, refusal });
        self.watch_refused(hash);
    }

    /// Validates the next blocks that a state can reach; or else, with `must_check_skipped`, the
    /// last that the staged one has skipped.
    fn attempt(
        &self,
        writer: &mut Writer<'_>,
        expected: ExpectedBlocks,
        must_check_skipped: bool,
    ) -> Result<Option<Attempt>, StoreError> {
        let skip_rule = self.settings.assume_valid.then(|| SkipRule {
            depth: self.settings.retention.confirmations(),
            goal: match expected {
                ExpectedBlocks::Towards(tip) => Some(tip),
                ExpectedBlocks::Unknown | ExpectedBlocks::Stalled => None,
            },
        });
        match writer.try_next(skip_rule, &self.shutdown)? {
            None if must_check_skipped => match writer.check_last_skipped(&self.shutdown) {
                Err(StoreError::Unreadable(_)) => Ok(None),
                other => other,
            },
            attempt => Ok(attempt),
        }
    }

    /// Runs `change`, which may move or replace the active state, with the mempool in step, and
    /// publishes what it did. `trial` is the trial that it applies.
    pub(super) fn transact<'w, T>(
        &self,
        writer: &mut Writer<'w>,
        trial: Option<&Trial>,
        change: impl FnOnce(&mut Writer<'w>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let run = || {
            let mut mempool = self.mempool.lock();
            let (before, was_provisional) = {
                let index = self.chain.read();
                (index.active().clone(), index.is_provisional())
            };
            let outcome = change(writer)?;
            let after = self.chain.read().active().clone();
            let is_replaced = !after.is_same_set(&before);
            let has_moved = is_replaced || after.tip() != before.tip();
            let (disconnected, connected) = match trial {
                Some(trial) if has_moved && !is_replaced => {
                    (&trial.disconnected[..], &trial.connected[..])
                }
                _ => (&[][..], &[][..]),
            };

            if is_replaced {
                self.events.publish(&Event::StateReplaced);
            }
            for id in disconnected {
                let block = self.chain.needed_block(*id)?;
                self.events.publish(&Event::BlockDisconnected { block });
            }
            // As in Bitcoin Core, a block is told of after its effects on the mempool. In a reorg
            // those are known only once all the blocks are in.
            let is_reorg = is_replaced || !disconnected.is_empty();
            for step in connected {
                let block = self.chain.needed_block(step.id)?;
                mempool.block_connected(block.block.transactions(), &block.txids, step.id.height);
                self.prover.follow(step);
                if !is_reorg {
                    self.announce(&mut mempool);
                    self.events.publish(&Event::BlockConnected { block });
                }
            }
            if is_replaced && was_provisional {
                mempool.forget_fee_history();
            }
            if is_reorg {
                let blocks = self.returning_blocks(disconnected)?;
                let transactions = (blocks.iter())
                    .flat_map(|full| full.block.transactions().iter().skip(1).cloned());
                mempool.reorganised(transactions, &self.chain, self.clock.now());
                self.announce(&mut mempool);
                for step in connected {
                    let block = self.chain.needed_block(step.id)?;
                    self.events.publish(&Event::BlockConnected { block });
                }
            }
            if has_moved {
                log_tip(
                    after.tip(),
                    after.coins(),
                    disconnected.len(),
                    connected.len(),
                );
                self.watch_signals();
                self.events.publish(&Event::TipChanged(after.tip()));
            }
            self.events.publish(&Event::StatesChanged);
            Ok(outcome)
        };
        self.shutdown.check(run())
    }
}

fn log_join(index: &BlockIndex) {
    if let Some(skipped) = index.skipped_heights(index.live()) {
        info!(
            "Skipped the scripts of blocks {} to {}, and took their hints from peers where it could: \
             they are buried as deep as a snapshot. -assumevalid=0 checks them too",
            skipped.start(),
            skipped.end()
        );
    }
    let (base, tip) = (index.live().base().height, index.live().tip().height);
    match base {
        Height::GENESIS => info!("Joined: validated the chain from genesis up to {tip}"),
        _ => info!(
            "Joined: the snapshot at height {base} is confirmed by validated blocks up to {tip}"
        ),
    }
}

/// A line for every block would grow the log faster than the headers, on a node that is meant to
/// stay small. So only reorgs and each hundredth height are logged, unless `-debug` is given.
fn log_tip(tip: BlockId, coins: u64, disconnected: usize, connected: usize) {
    let BlockId { hash, height } = tip;
    if disconnected > 0 {
        info!(
            "Reorganised: {disconnected} blocks off, {connected} on; tip {hash} at height {height}"
        );
    } else if ((height.to_u32() % 100) as usize) < connected {
        info!("New tip {hash} at height {height}, {coins} coins");
    } else {
        debug!("New tip {hash} at height {height}, {coins} coins");
    }
}
