//! The backlog of the coinbase form, against its definition.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::Ordering;

use bitcoin::{Amount, BlockHash, Transaction};
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_accumulator::{Element, Prime};
use secureprune_bitcoin::HintedCoin;
use secureprune_bitcoin::coinbase::{Backlog, Side};
use secureprune_bitcoin::retention::Retention;
use tempfile::tempdir;

use super::miner::{self, BlockContents};
use super::testing::{mine, script_pubkey, spend_reward};
use super::{Engine, ExpectedBlocks, Settings};
use crate::config::Prune;
use crate::consensus::{Form, Hints, Params};
use crate::store::Layout;

fn open(directory: &Path, prune: Prune, confirmations: u32) -> Engine {
    let retention = Retention::new(1000, confirmations).unwrap();
    let settings = Settings {
        params: Params::regtest_in(Form::Coinbase),
        ..Settings::for_tests(retention, prune)
    };
    settings.open(directory)
}

fn coins(engine: &Engine) -> Vec<HintedCoin> {
    engine.chain.view().coins().map(Result::unwrap).collect()
}

/// Mines a block that spends a few coins at random.
fn mine_payments(engine: &mut Engine, first: BlockHash, commits: bool, rng: &mut impl Rng) {
    let next = engine.chain.read().tip().height.to_u32() + 1;
    let spendable = coins(engine).into_iter().map(|it| it.coin);
    let spendable = spendable.filter(|it| !it.is_coinbase || it.height + 100 <= next);
    let count = rng.gen_range(0..4);
    let pay = |coin: secureprune_bitcoin::Coin| {
        let mut payment: Transaction = spend_reward(engine, first, 2);
        payment.input[0].previous_output = coin.outpoint;
        let half: Amount = coin.output.value / 2;
        payment.output.iter_mut().for_each(|it| it.value = half);
        payment
    };
    let payments = spendable.choose_multiple(rng, count).into_iter().map(pay);
    let contents = BlockContents::Given(script_pubkey(), payments.collect());
    engine.settings.commit_interval = commits.into();
    miner::mine(engine, &contents).unwrap();
}

#[test]
fn through_reorgs_and_restarts_it_is_the_difference_from_the_committed_set() {
    let (directory, mut rng) = (tempdir().unwrap(), ChaCha8Rng::seed_from_u64(1));
    let mut engine = open(directory.path(), Prune::Archive, 5);
    engine.settings.commit_interval = 0;
    let first = mine(&engine, 110)[0];
    // For each block from 110 on, its hash and the last committed set.
    let mut chain = vec![(engine.chain.read().tip().hash, BTreeSet::<Prime>::new())];
    for _ in 0..150 {
        match rng.gen_range(0..10) {
            0 | 1 if chain.len() > 1 => {
                let kept = rng.gen_range(chain.len().saturating_sub(6).max(1)..chain.len());
                engine.invalidate_block(chain[kept].0).unwrap();
                chain.truncate(kept);
            }
            2 => {
                let (layout, settings) =
                    (Layout::new(directory.path(), None), engine.settings.clone());
                drop(engine);
                // With no repair, which would hide a wrong digest.
                engine = Engine::open_as_found(&layout, &settings, None).unwrap();
            }
            _ => {
                let commits = rng.gen_bool(0.3);
                mine_payments(&mut engine, first, commits, &mut rng);
                let tip = engine.chain.read().tip().id();
                let mut now = coins(&engine);
                now.retain(|it| !it.coin.is_coinbase || it.coin.height < tip.height.to_u32());
                let committed = match commits {
                    true => now.iter().map(HintedCoin::prime).collect(),
                    false => chain[chain.len() - 1].1.clone(),
                };
                chain.push((tip.hash, committed));
            }
        }
        let (tip, committed) = &chain[chain.len() - 1];
        let mut expected = Backlog::default();
        expected.record(Side::Added, coins(&engine).iter().map(HintedCoin::prime));
        expected.record(Side::Spent, committed.iter().copied());
        let view = engine.chain.view();
        assert_eq!((view.block.hash, view.backlog().unwrap()), (*tip, expected));
    }
    let committed = Vec::from_iter(chain[chain.len() - 1].1.iter().copied());
    assert!(!committed.is_empty());
    let view = engine.chain.view();
    assert_eq!(view.accumulator(), Element::GENERATOR.pow(&committed));
    engine.check_coins(&view).unwrap();
}

#[test]
fn the_block_after_a_plain_run_reads_none_of_it() {
    let directory = tempdir().unwrap();
    let mut engine = open(directory.path(), Prune::Archive, 5);
    engine.settings.commit_interval = 0;
    mine(&engine, 200);
    engine.chain.writer().close().unwrap();
    drop(engine);

    let engine = open(directory.path(), Prune::Archive, 5);
    let file = directory.path().join("blocks/blk00000000.dat");
    let length = file.metadata().unwrap().len();
    std::fs::write(&file, vec![0; length as usize]).unwrap();
    let block = engine.chain.block(mine(&engine, 1)[0]).unwrap().unwrap();
    assert!(block.block.commits());
    assert_eq!(engine.chain.damaged_blocks(), []);
    assert_eq!(engine.chain.primes().searches.load(Ordering::Relaxed), 1);
}

/// A false hint that no proof of its own block shows up would fail a later, valid commitment.
#[test]
fn a_join_takes_no_hint_that_it_cannot_check_at_once() {
    let (folders, mut rng) = (
        [(); 2].map(|()| tempdir().unwrap()),
        ChaCha8Rng::seed_from_u64(2),
    );
    let mut source = open(folders[0].path(), Prune::Archive, 2);
    let first = mine(&source, 105)[0];
    let snapshot = folders[0].path().join("dump.dat");
    source.dump_snapshot(&snapshot).unwrap();
    for height in 106..=125 {
        mine_payments(&mut source, first, height % 3 == 0, &mut rng);
    }
    let index = source.chain.read();
    let mut chain = Vec::from_iter(index.headers.ancestors(index.tip()).map(|it| it.header));
    drop(index);
    chain.reverse();

    // With too few blocks to confirm them, the skipped ones are checked after all.
    for (top, expected) in [
        (125, ExpectedBlocks::Unknown),
        (118, ExpectedBlocks::Stalled),
    ] {
        let joiner = open(
            &folders[1].path().join(top.to_string()),
            Prune::Automatic,
            2,
        );
        joiner.chain.add_headers(&chain[1..], u64::MAX);
        joiner.load_snapshot(&snapshot).unwrap();
        for header in &chain[106..=top] {
            let hash = header.block_hash();
            let mut hints = source.chain.hints(hash).unwrap().into_raw();
            hints[0] ^= 2;
            let bytes = source.chain.raw_block(hash).unwrap().unwrap();
            joiner
                .receive_block(bytes, Hints::from_raw(hints))
                .unwrap()
                .unwrap();
        }
        let goal = chain[125].block_hash();
        joiner.advance_with(ExpectedBlocks::Towards(goal)).unwrap();
        joiner.advance_with(expected).unwrap();

        let index = joiner.chain.read();
        assert_eq!(index.live().tip().hash, chain[top].block_hash());
        assert!(index.last_skipped(index.live()).is_some());
        drop(index);
        let view = source
            .chain
            .view_at(chain[top].block_hash())
            .unwrap()
            .unwrap();
        assert_eq!(
            coins(&joiner),
            Vec::from_iter(view.coins().map(Result::unwrap))
        );
        assert_eq!(
            joiner.chain.view().backlog().unwrap(),
            view.backlog().unwrap()
        );
    }
}
