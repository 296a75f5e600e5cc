//! The choice of a chain, under other parameters than regtest's.

use bitcoin::{BlockHash, CompactTarget, Target};

use super::testing::mine;
use super::{Engine, Settings};

/// From this time on, a block takes sixteen times the work.
const HARD_TIME: u32 = 2_000_000_000;
const EASY: u32 = 0x207f_ffff;
const HARD: u32 = 0x2007_ffff;

fn open(directory: &tempfile::TempDir, now: u32) -> Engine {
    let mut settings = Settings::archive();
    settings.params.next_target =
        |_, time, _, _| CompactTarget::from_consensus(if time < HARD_TIME { EASY } else { HARD });
    let engine = settings.open(directory.path());
    engine.clock.set_mock(now.into());
    engine
}

/// Returns the tip of `to` afterwards.
fn send(from: &Engine, blocks: &[BlockHash], to: &Engine) -> BlockHash {
    for hash in blocks {
        let bytes = from.chain.raw_block(*hash).unwrap().unwrap();
        to.submit_block(bytes).unwrap();
    }
    to.chain.read().tip().hash
}

#[test]
fn the_chain_with_most_work_wins_and_not_the_longest() {
    let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (easy, hard) = (
        open(&directories[0], HARD_TIME - 1000),
        open(&directories[1], HARD_TIME),
    );
    let (long, short) = (mine(&easy, 33), mine(&hard, 2));
    let work = |bits| Target::from_compact(CompactTarget::from_consensus(bits)).to_work();
    assert_eq!(
        hard.chain.read().tip().work,
        work(EASY) + work(HARD) + work(HARD)
    );

    // The two hard blocks are worth 32 easy ones, and the first chain to have that work stays.
    assert_eq!(send(&easy, &long[..32], &hard), short[1]);
    assert_eq!(send(&easy, &long[32..], &hard), long[32]);

    hard.invalidate_block(long[20]).unwrap();
    assert_eq!(hard.chain.read().tip().hash, short[1]);
    let short = [short, mine(&hard, 1)].concat();
    assert_eq!(send(&hard, &short[..2], &easy), long[32]);
    assert_eq!(send(&hard, &short[2..], &easy), short[2]);
    assert_eq!(easy.chain.read().active().coins(), 3);
}
