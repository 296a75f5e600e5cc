//! Trying a better chain in memory. The state changes only once that chain has proved better, so a
//! reorg that meets a bad block leaves nothing to roll back.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use bitcoin::{BlockHash, OutPoint};
use secureprune_accumulator::Prime;
use secureprune_bitcoin::HintedCoin;

use super::select::{self, Route};
use super::validate::{Valid, validate};
use super::{BlockId, Chain, FullBlock, Refusal, Slot, State, Writer};
use crate::store::{StoreError, Update, failpoint};

/// A run of blocks ends at this many blocks, or once it has this many bytes.
const RUN_BLOCKS: usize = 64;
const RUN_BYTES: usize = 1 << 20;

/// A block that a trial has connected.
pub struct Connected {
    pub id: BlockId,
    pub parent: BlockHash,
    /// The primes of its S_d and S_a.
    pub spent: Vec<Prime>,
    pub added: Vec<Prime>,
}

/// A validated change to a state, for [`Writer::apply`].
pub struct Trial {
    pub slot: Slot,
    /// Tip first.
    pub disconnected: Vec<BlockId>,
    /// Oldest first.
    pub connected: Vec<Connected>,
    pub(super) state: State,
    changes: HashMap<OutPoint, Change>,
}

struct Change {
    coin: Option<HintedCoin>,
    /// Whether the store has a coin here. If not, and the trial ends with none, nothing is written.
    is_stored: bool,
}

/// The outcome of [`Writer::try_next`].
pub struct Attempt {
    /// None if the chain broke off before it was any better.
    pub trial: Option<Trial>,
    pub refused: Option<(BlockHash, Refusal)>,
}

impl Writer<'_> {
    /// Validates the next stretch of the best chain that a state can reach, if there is one. A block
    /// that it refuses is already marked or dropped.
    pub fn try_next(&mut self) -> Result<Option<Attempt>, StoreError> {
        let next = {
            let index = self.chain.read();
            let route = |(slot, state)| Some((slot, select::route(&index, state)?, state.clone()));
            index.states().find_map(route)
        };
        let Some((slot, Route { back, forward }, state)) = next else {
            return Ok(None);
        };
        let mut trial = Trial {
            slot,
            disconnected: Vec::new(),
            connected: Vec::new(),
            state,
            changes: HashMap::new(),
        };
        for id in back {
            trial.disconnect(self.chain, id)?;
        }

        let (mut rest, mut refused) = (forward.as_slice(), None);
        while !rest.is_empty() && refused.is_none() && !trial.is_ahead() {
            let run = self.load_run(rest)?;
            if run.is_empty() {
                break;
            }
            let coins = |outpoint| trial.coin(self.chain, outpoint);
            let (valid, refusal) = validate(self.chain, run, trial.state.accumulator(), coins)?;
            rest = &rest[valid.len()..];
            for block in valid {
                self.save_undo(block.id.hash, &block.spent)?;
                trial.connect(block);
            }
            if let Some((refusal, id)) = refusal.zip(rest.first()) {
                self.refuse(id.hash, &refusal)?;
                refused = Some((id.hash, refusal));
            }
        }
        failpoint::hit("connect.validated")?;
        let trial = (rest.is_empty() || trial.is_ahead()).then_some(trial);
        Ok(Some(Attempt { trial, refused }))
    }

    /// The first few of `blocks`. It stops short at one that the disk has damaged, which is dropped
    /// so that it is fetched again.
    fn load_run(
        &mut self,
        blocks: &[BlockId],
    ) -> Result<Vec<(BlockId, Arc<FullBlock>)>, StoreError> {
        let (mut run, mut bytes) = (Vec::new(), 0);
        for id in blocks.iter().take(RUN_BLOCKS) {
            let block = match self.chain.needed_block(*id) {
                Err(error @ StoreError::Damaged { .. }) => {
                    tracing::warn!("Dropping block {}: {error}", id.hash);
                    self.drop_body(id.hash)?;
                    break;
                }
                other => other?,
            };
            bytes += block.size;
            run.push((*id, block));
            if bytes >= RUN_BYTES {
                break;
            }
        }
        Ok(run)
    }
}

impl Trial {
    /// Every block has the same work on regtest, so more blocks are more work.
    fn is_ahead(&self) -> bool {
        self.connected.len() > self.disconnected.len()
    }

    fn coin(&self, chain: &Chain, outpoint: OutPoint) -> Result<Option<HintedCoin>, StoreError> {
        match self.changes.get(&outpoint) {
            Some(change) => Ok(change.coin.clone()),
            None => chain.store.coin(self.state.set(), outpoint),
        }
    }

    fn connect(&mut self, valid: Valid) {
        let header = valid.block.block.header;
        self.exchange(
            valid.spent.iter().map(|spent| spent.coin.outpoint),
            valid.added,
        );
        self.state.set_tip(valid.id, Some(header));
        self.connected.push(Connected {
            id: valid.id,
            parent: header.base.prev_blockhash,
            spent: valid.spent_primes,
            added: valid.added_primes,
        });
    }

    fn disconnect(&mut self, chain: &Chain, id: BlockId) -> Result<(), StoreError> {
        let block = chain.needed_block(id)?;
        let restored = chain
            .spent_coins(&block)?
            .ok_or_else(|| missing("undo data", id))?;
        let (_, added) = block.lists(id.height);
        self.exchange(added.iter().map(|coin| coin.outpoint), restored);

        let parent = BlockId {
            hash: block.block.header.base.prev_blockhash,
            height: id.height - 1,
        };
        let header = if parent == self.state.base() {
            self.state.record.base
        } else {
            Some(chain.needed_block(parent)?.block.header)
        };
        self.state.set_tip(parent, header);
        self.disconnected.push(id);
        failpoint::hit("reorg.disconnected")
    }

    /// Takes the coins at `out`, which are in the set, and puts in `coins`, which are not.
    fn exchange(&mut self, out: impl Iterator<Item = OutPoint>, coins: Vec<HintedCoin>) {
        let coins = coins
            .into_iter()
            .map(|coin| (coin.coin.outpoint, Some(coin)));
        for (outpoint, coin) in out.map(|outpoint| (outpoint, None)).chain(coins) {
            let count = &mut self.state.record.coins;
            *count = count.saturating_add_signed(if coin.is_some() { 1 } else { -1 });
            match self.changes.entry(outpoint) {
                Entry::Occupied(entry) => entry.into_mut().coin = coin,
                Entry::Vacant(entry) => {
                    let is_stored = coin.is_none();
                    entry.insert(Change { coin, is_stored });
                }
            }
        }
    }

    pub(super) fn write_coins(&self, update: &mut Update) {
        let changes = self.changes.iter();
        let mut changes: Vec<_> = changes
            .filter(|(_, c)| c.is_stored || c.coin.is_some())
            .collect();
        // RocksDB inserts sorted keys faster.
        changes.sort_unstable_by_key(|(outpoint, _)| *outpoint);
        for (outpoint, change) in changes {
            update.set_coin(self.state.set(), *outpoint, change.coin.as_ref());
        }
    }
}

impl Chain {
    /// A block that must be held, because the writer is locked and it is above a state's base.
    pub fn needed_block(&self, id: BlockId) -> Result<Arc<FullBlock>, StoreError> {
        self.block(id.hash)?.ok_or_else(|| missing("body", id))
    }
}

fn missing(what: &str, id: BlockId) -> StoreError {
    StoreError::damaged(
        format_args!("block {}", id.hash),
        format_args!("its {what} is missing"),
    )
}
