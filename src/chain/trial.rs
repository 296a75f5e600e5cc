//! Trying a better chain in memory. The state changes only once that chain has proved better, so a
//! reorg that meets a bad block leaves nothing to roll back.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use bitcoin::{BlockHash, OutPoint};
use secureprune_bitcoin::coinbase::{Side, Step};
use secureprune_bitcoin::{Coin, HintedCoin};

use super::backlog::TrialBacklog;
use super::select::{self, Route};
use super::validate::{Checks, Start, Task, Valid, validate};
use super::{Chain, FullBlock, Refusal, SkipRule, Slot, State, Writer};
use crate::base::disk::StoreError;
use crate::base::{Shutdown, failpoint};
use crate::consensus::{BlockId, Form, Height};
use crate::store::Update;

/// A run of blocks ends at this many blocks, or once it has this many bytes.
const RUN_BLOCKS: usize = 64;
const RUN_BYTES: usize = 1 << 20;

/// A block that a trial has connected.
pub struct Connected {
    pub id: BlockId,
    /// The last committing block before it.
    pub previous: BlockHash,
    /// The primes of its S_d and S_a, unless it is plain.
    pub step: Option<Step>,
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
    pub(super) backlog: TrialBacklog,
}

struct Change {
    coin: Option<HintedCoin>,
    /// Whether the store has a coin here. If not, and the trial ends with none, nothing is written.
    is_stored: bool,
}

/// The outcome of [`Writer::try_next`].
#[derive(Default)]
pub struct Attempt {
    /// None if the chain broke off before it was any better.
    pub trial: Option<Trial>,
    pub refused: Option<(BlockHash, Refusal)>,
    /// The blocks that came with hints that are not those of their coins.
    pub false_hints: Vec<BlockHash>,
    pub stuck: Option<Stuck>,
}

/// A state that stands on a block which cannot be read, and is in the way.
#[derive(Clone, Copy)]
pub enum Stuck {
    /// It must go back to this height.
    Live(Height),
    Staged,
}

impl Writer<'_> {
    /// Validates the next stretch of the best chain that a state can reach, if there is one. A block
    /// that it refuses is already marked or dropped. With a `skip_rule`, the staged state may skip.
    pub fn try_next(
        &mut self,
        skip_rule: Option<SkipRule>,
        shutdown: &Shutdown,
    ) -> Result<Option<Attempt>, StoreError> {
        let next = {
            let index = self.chain.read();
            index.states().find_map(|(slot, state)| {
                let route = select::route(&index, state)?;
                let skip_rule = skip_rule.filter(|_| slot == Slot::Staged);
                let buried = skip_rule.map_or(Height::GENESIS, |skip_rule| {
                    index.buried_height(state, &route, skip_rule)
                });
                Some((slot, route, buried, state.clone()))
            })
        };
        let Some((slot, Route { back, forward }, buried, state)) = next else {
            return Ok(None);
        };
        let chain = self.chain;
        let work_at = |state: &State| chain.read().tip_of(state).work;
        let to_beat = work_at(&state);
        let is_ahead = |trial: &Trial| work_at(&trial.state) > to_beat;
        let mut trial = Trial {
            slot,
            disconnected: Vec::new(),
            connected: Vec::new(),
            backlog: TrialBacklog::of(&state),
            state,
            changes: HashMap::new(),
        };
        let (mut rest, mut attempt) = (forward.as_slice(), Attempt::default());
        let fork = trial.state.tip().height - back.len() as u32;
        let disconnect = |id| (shutdown.check_running()).and_then(|()| trial.disconnect(chain, id));
        match back.into_iter().try_for_each(disconnect) {
            Err(StoreError::Unreadable(_)) => {
                attempt.stuck = Some(match slot {
                    Slot::Live => Stuck::Live(fork),
                    Slot::Staged => Stuck::Staged,
                });
                return Ok(Some(attempt));
            }
            other => other?,
        }

        while !rest.is_empty() && attempt.refused.is_none() && !is_ahead(&trial) {
            shutdown.check_running()?;
            let run = self.load_run(rest, buried)?;
            if run.is_empty() {
                attempt.stuck = self.drop_unreadable(rest[0])?;
                break;
            }
            if run.iter().any(|task| task.block.block.commits()) {
                trial.backlog.load(chain)?;
            }
            let start = Start {
                coins: |outpoint| trial.coin(chain, outpoint),
                accumulator: trial.state.accumulator(),
                backlog: &trial.backlog.current,
            };
            let verdicts = validate(chain, run, start, shutdown)?;
            attempt.false_hints.extend(verdicts.false_hints);
            rest = &rest[verdicts.valid.len()..];
            for block in verdicts.valid {
                self.record_validation(&block)?;
                trial.connect(chain.params.form, block);
            }
            if let Some((refusal, id)) = verdicts.refusal.zip(rest.first()) {
                attempt.refused = Some((id.hash, self.refuse(id.hash, refusal)?));
            }
        }
        failpoint::hit("connect.validated")?;
        attempt.trial = (rest.is_empty() || is_ahead(&trial)).then_some(trial);
        Ok(Some(attempt))
    }

    /// The first few of `blocks`, to be skipped up to the height `buried`. It stops short at one that
    /// the disk has damaged.
    fn load_run(&self, blocks: &[BlockId], buried: Height) -> Result<Vec<Task>, StoreError> {
        let (mut run, mut bytes) = (Vec::new(), 0);
        for id in blocks.iter().take(RUN_BLOCKS) {
            let block = match self.chain.needed_block(*id) {
                Err(StoreError::Unreadable(_)) => break,
                other => other?,
            };
            bytes += block.size;
            let checks = match id.height <= buried {
                true => Checks::Buried(self.hints(id.hash)?),
                false => Checks::Full,
            };
            run.push(Task {
                id: *id,
                block,
                checks,
            });
            if bytes >= RUN_BYTES {
                break;
            }
        }
        Ok(run)
    }

    /// Drops a damaged block, so that it is fetched like any that is missing; unless a state stands on
    /// it. Then one state is following the other, and the staged one must go first.
    fn drop_unreadable(&mut self, id: BlockId) -> Result<Option<Stuck>, StoreError> {
        let is_stood_on = {
            let index = self.chain.read();
            (index.states()).any(|(_, state)| index.depth(state, id).is_some())
        };
        match is_stood_on {
            true => Ok(Some(Stuck::Staged)),
            false => self.drop_body(id.hash).map(|()| None),
        }
    }
}

impl Trial {
    fn coin(&self, chain: &Chain, outpoint: OutPoint) -> Result<Option<HintedCoin>, StoreError> {
        match self.changes.get(&outpoint) {
            Some(change) => Ok(change.coin.clone()),
            None => chain.store.coin(self.state.set(), outpoint),
        }
    }

    fn connect(&mut self, form: Form, valid: Valid) {
        self.connected.push(Connected {
            id: valid.id,
            previous: self.state.anchored().hash,
            step: form.step(&mut self.backlog.current, valid.effect()),
        });
        self.exchange(&valid.spent, valid.added);
        match valid.block.anchor() {
            None => self.state.set_tip(valid.id),
            anchor => self.state.set_anchor(valid.id, anchor),
        }
    }

    fn disconnect(&mut self, chain: &Chain, id: BlockId) -> Result<(), StoreError> {
        let block = chain.needed_block(id)?;
        let restored = chain.needed_undo(id, &block)?;
        let mut added = Vec::new();
        for Coin { outpoint, .. } in block.changes(id.height).created {
            let lacking = || StoreError::damaged("the coin set", format!("it lacks {outpoint}"));
            added.push(self.coin(chain, outpoint)?.ok_or_else(lacking)?);
        }
        let parent = block.parent(id);
        if block.block.commits() {
            let (anchored, anchor) = chain.needed_anchor(&self.state, parent)?;
            self.backlog.load(chain)?;
            self.backlog.current = chain.replay_backlog(anchored, anchor.as_ref(), parent)?;
            self.state.set_anchor(anchored, anchor);
        } else {
            for (side, coins) in [(Side::Spent, &added), (Side::Added, &restored)] {
                (self.backlog.current).record(side, coins.iter().map(HintedCoin::prime));
            }
        }
        self.exchange(&added, restored);
        self.state.set_tip(parent);
        self.disconnected.push(id);
        failpoint::hit("reorg.disconnected")
    }

    /// Takes the coins `out`, which are in the set, and puts in `coins`, which are not.
    fn exchange(&mut self, out: &[HintedCoin], coins: Vec<HintedCoin>) {
        out.iter().for_each(|coin| self.state.digest.remove(coin));
        coins.iter().for_each(|coin| self.state.digest.insert(coin));
        let coins = coins
            .into_iter()
            .map(|coin| (coin.coin.outpoint, Some(coin)));
        for (outpoint, coin) in out.iter().map(|it| (it.coin.outpoint, None)).chain(coins) {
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

    /// The coins that such a block spent, if it is on a state's chain.
    pub(super) fn needed_undo(
        &self,
        id: BlockId,
        block: &FullBlock,
    ) -> Result<Vec<HintedCoin>, StoreError> {
        self.spent_coins(block)?
            .ok_or_else(|| missing("undo data", id))
    }
}

fn missing(what: &str, id: BlockId) -> StoreError {
    StoreError::Unreadable(format!("the {what} of block {} is missing", id.hash))
}
