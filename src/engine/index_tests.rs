//! Indexes on a real chain. No thread runs them here, so they lag for as long as a test likes.

use std::sync::mpsc;

use bitcoin::OutPoint;
use secureprune_bitcoin::retention::Retention;

use super::testing::{mine, spend_reward};
use super::{Engine, Event, Settings};
use crate::base::disk::StoreError;
use crate::chain::indexes::{Follower, Index, IndexedBlock, Notice};
use crate::chain::{Chain, CoinsView};
use crate::config::{IndexConfig, Prune};
use crate::consensus::BlockId;
use crate::store::{Layout, LookupUpdate, Store};

/// Writes down what it is told.
struct Recorder {
    tip: BlockId,
    time: u64,
    heard: Vec<String>,
    is_broken: bool,
}

impl Index for Recorder {
    const NEEDS_SPENT_COINS: bool = true;

    fn tip(&self) -> BlockId {
        self.tip
    }

    fn connect(&mut self, block: &IndexedBlock, time: u64) -> Result<(), StoreError> {
        if self.is_broken {
            return Err(StoreError::damaged("the index", "the test says so"));
        }
        assert_eq!(block.parent(), self.tip);
        (self.tip, self.time) = (block.id, time);
        let spent = "s".repeat(block.spent.len());
        self.heard.push(format!("+{}{spent}", block.id.height));
        Ok(())
    }

    fn disconnect(&mut self, block: &IndexedBlock) -> Result<(), StoreError> {
        assert_eq!(block.id, self.tip);
        self.tip = block.parent();
        self.heard.push(format!("-{}", block.id.height));
        Ok(())
    }

    fn restart(&mut self, _: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError> {
        self.tip = view.block;
        self.heard.push(format!("restart{}", view.block.height));
        Ok(())
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    fn notice(&mut self, _: &Chain, notice: &Notice) -> Result<(), StoreError> {
        let word = match notice {
            Notice::StateReplaced => "replaced",
            Notice::Pruned => "pruned",
            Notice::Transaction { .. } => "tx",
        };
        self.heard.push(word.into());
        Ok(())
    }
}

fn follow(engine: &Engine, tip: BlockId, is_broken: bool) -> Follower<Recorder> {
    let recorder = Recorder {
        tip,
        time: 0,
        heard: Vec::new(),
        is_broken,
    };
    Follower::new(&engine.chain, recorder)
}

fn heard(engine: &Engine, follower: &Follower<Recorder>) -> String {
    let mut recorder = follower.current(&engine.chain).unwrap().unwrap();
    assert_eq!(recorder.tip, tip(engine));
    std::mem::take(&mut recorder.heard).join(" ")
}

fn tip(engine: &Engine) -> BlockId {
    engine.chain.read().tip().id()
}

/// Prunes up to height 4 once the tip is at 6.
fn pruning() -> Settings {
    Settings::for_tests(Retention::new(4, 2).unwrap(), Prune::Automatic)
}

fn indexing(settings: Settings) -> Settings {
    let indexes = IndexConfig {
        transactions: true,
        spenders: true,
        filters: true,
        serves_filters: true,
        coin_stats: true,
    };
    Settings {
        indexes,
        ..settings
    }
}

fn catch_up(engine: &Engine) {
    (engine.indexes.all()).for_each(|(_, index)| index.advance(&engine.chain).unwrap());
}

/// Does all the snapshot work that can be done, and returns the height of the first block held.
fn first_held(engine: &Engine) -> u32 {
    while engine.maintain_snapshots().unwrap() {}
    engine.chain.read().live().first_held().to_u32()
}

#[test]
fn a_lagging_index_is_told_of_every_block_and_transaction_in_order() {
    let directory = tempfile::tempdir().unwrap();
    let engine = Settings::archive().open(directory.path());
    let blocks = mine(&engine, 100);
    let follower = follow(&engine, tip(&engine), false);

    let payment = spend_reward(&engine, blocks[0], 1);
    (engine.accept_transaction(payment, Default::default())).unwrap();
    let stale = mine(&engine, 2);
    engine.invalidate_block(stale[0]).unwrap();
    mine(&engine, 1);
    assert_eq!(
        heard(&engine, &follower),
        "tx +101s +102 -102 -101 tx +101s"
    );
}

#[test]
fn a_lagging_index_is_given_the_time_at_which_a_block_was_connected() {
    let directory = tempfile::tempdir().unwrap();
    let engine = Settings::archive().open(directory.path());
    let follower = follow(&engine, tip(&engine), false);
    engine.clock.set_mock(1_700_000_000);
    mine(&engine, 1);
    engine.clock.set_mock(1_800_000_000);
    let recorder = follower.current(&engine.chain).unwrap().unwrap();
    assert_eq!(recorder.time, 1_700_000_000);
}

#[test]
fn pruning_waits_for_an_index_and_goes_on_when_it_has_caught_up() {
    let directory = tempfile::tempdir().unwrap();
    let engine = pruning().open(directory.path());
    let follower = follow(&engine, tip(&engine), false);
    let (wake, woken) = mpsc::channel();
    engine.events.subscribe(move |event| {
        if matches!(event, Event::IndexAdvanced) {
            wake.send(()).unwrap();
        }
    });
    mine(&engine, 6);
    assert_eq!((first_held(&engine), woken.try_recv().ok()), (0, None));

    assert_eq!(heard(&engine, &follower), "+1 +2 +3 +4 +5 +6");
    assert_eq!((woken.try_recv().ok(), first_held(&engine)), (Some(()), 4));
    assert_eq!(heard(&engine, &follower), "pruned");
}

#[test]
fn an_index_on_a_stale_branch_keeps_the_blocks_that_it_needs_to_leave_it() {
    let directory = tempfile::tempdir().unwrap();
    let engine = pruning().open(directory.path());
    let stale = mine(&engine, 5);
    let follower = follow(&engine, tip(&engine), false);
    engine.invalidate_block(stale[2]).unwrap();
    mine(&engine, 4);
    assert_eq!(first_held(&engine), 0);
    assert_eq!(heard(&engine, &follower), "-5 -4 -3 +3 +4 +5 +6");
    assert_eq!(first_held(&engine), 4);
}

#[test]
fn a_broken_or_closed_index_holds_nothing_back_and_a_late_one_restarts() {
    let directory = tempfile::tempdir().unwrap();
    let engine = pruning().open(directory.path());
    let genesis = tip(&engine);
    let (broken, closed) = (
        follow(&engine, genesis, true),
        follow(&engine, genesis, false),
    );
    mine(&engine, 6);
    assert!(broken.current(&engine.chain).is_err());
    assert!(closed.close().is_some() && !closed.wait());
    assert_eq!(first_held(&engine), 4);

    let late = follow(&engine, genesis, false);
    mine(&engine, 1);
    assert_eq!(heard(&engine, &late), "restart7");
}

#[test]
fn the_transaction_index_covers_the_blocks_held_whenever_it_is_switched_on() {
    let directory = tempfile::tempdir().unwrap();
    let engine = pruning().open(directory.path());
    let mut blocks = mine(&engine, 6);
    assert_eq!(first_held(&engine), 4);
    engine.chain.writer().close().unwrap();
    drop(engine);

    let engine = indexing(pruning()).open(directory.path());
    blocks.extend(mine(&engine, 4));
    let coinbase = |hash: &_| Some(engine.chain.block(*hash).unwrap()?.txids[0]);
    let txids: Vec<_> = blocks.iter().filter_map(coinbase).collect();
    let found = || {
        let txindex = engine.txindex().unwrap().unwrap();
        let find = |txid: &_| Some(txindex.find(&engine.chain, *txid).unwrap()?.0.hash);
        Vec::from_iter(txids.iter().filter_map(find))
    };
    assert_eq!(found(), blocks[3..]);
    catch_up(&engine);
    assert_eq!(first_held(&engine), 8);
    assert_eq!(found(), blocks[7..]);
}

#[test]
fn the_spender_index_notices_one_lost_row_and_is_built_again() {
    let directory = tempfile::tempdir().unwrap();
    let open = || indexing(Settings::archive()).open(directory.path());
    let engine = open();
    let blocks = mine(&engine, 101);
    let mut payment = spend_reward(&engine, blocks[0], 1);
    payment.output[0].value *= 2;
    (payment.input).extend(spend_reward(&engine, blocks[1], 1).input);
    let spent: Vec<_> = payment.input.iter().map(|it| it.previous_output).collect();
    (engine.accept_transaction(payment, Default::default())).unwrap();
    let block = mine(&engine, 1)[0];
    catch_up(&engine);
    engine.chain.writer().close().unwrap();
    let Settings {
        params, durability, ..
    } = engine.settings.clone();
    drop(engine);

    let layout = Layout::new(directory.path(), None);
    let (store, _) = Store::open(layout, params.form, durability).unwrap();
    assert_eq!(store.look_up(spent[1]).unwrap(), Some(block));
    let mut loss = LookupUpdate::default();
    loss.remove(spent[1]);
    store.update_lookup::<OutPoint>(loss, block).unwrap();
    drop(store);

    let engine = open();
    let index = engine.spender_index().unwrap().unwrap();
    for outpoint in spent {
        let (body, position) = index.find(&engine.chain, outpoint).unwrap().unwrap();
        assert_eq!((body.hash, position), (block, 1));
    }
}

#[test]
fn filters_that_lag_are_offered_and_hold_pruning_back() {
    let directory = tempfile::tempdir().unwrap();
    let engine = indexing(pruning()).open(directory.path());
    let first = mine(&engine, 6)[0];
    assert_eq!(first_held(&engine), 0);
    let filters = engine.served_filters().unwrap();
    assert!(filters.stored(first).is_none());
    catch_up(&engine);
    assert_eq!(first_held(&engine), 4);
    assert!(filters.stored(first).unwrap().header.is_some());
    assert!(engine.served_filters().is_some());
}
