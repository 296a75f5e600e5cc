//! Soft forks that are put off, and those that the node does not know, in both forms.

use bitcoin::block::Version;

use super::testing::{mine, spend_reward};
use super::{Engine, OpenError, Settings, miner};
use crate::config::Reindex;
use crate::consensus::{Form, Height, Params, witness};

fn settings(form: Form, segwit: u32) -> Settings {
    let mut settings = Settings::archive();
    settings.params = Params::regtest_in(form);
    settings.params.activation.segwit = Height::new(segwit);
    settings
}

fn height(engine: &Engine) -> u32 {
    engine.chain.read().tip().height.to_u32()
}

#[test]
fn witnesses_are_mined_from_segwits_height() {
    for form in Form::ALL {
        let directory = tempfile::tempdir().unwrap();
        let engine = settings(form, 102).open(directory.path());
        let payment = spend_reward(&engine, mine(&engine, 100)[0], 1);
        let script = payment.output[0].script_pubkey.clone();
        let contents = miner::BlockContents::Given(script, vec![payment]);
        assert!(miner::mine(&engine, &contents).is_err());
        let last_before = engine.chain.block(mine(&engine, 1)[0]).unwrap().unwrap();
        assert!(!last_before.block.transactions().iter().any(witness::is_in));
        miner::mine(&engine, &contents).unwrap();

        // A reindex finds the blocks of both kinds in the files.
        engine.chain.writer().close().unwrap();
        drop(engine);
        let mut again = settings(form, 102);
        again.reindex = Reindex::Everything;
        assert_eq!(height(&again.open(directory.path())), 102);
    }
}

#[test]
fn a_start_with_an_earlier_segwit_needs_a_reindex() {
    for form in Form::ALL {
        let directory = tempfile::tempdir().unwrap();
        mine(&settings(form, 10).open(directory.path()), 8);
        let mut earlier = settings(form, 5);
        let refusal = Engine::open(directory.path(), earlier.clone()).err();
        assert!(matches!(refusal, Some(OpenError::WitnessesUnchecked(_))));
        earlier.reindex = Reindex::Everything;
        assert_eq!(height(&earlier.open(directory.path())), 4);
    }
}

#[test]
fn an_unknown_soft_fork_is_warned_of_once_it_is_active_and_after_a_restart() {
    let mut settings = Settings::archive();
    settings.params.signal_period = 4;
    // Bit 28 is that of the test deployment, and bit 5 the first of the miners' own.
    settings.mempool.block_version = Version::from_consensus(0x3000_0030);
    let directory = tempfile::tempdir().unwrap();
    let engine = settings.clone().open(directory.path());
    mine(&engine, 10);
    assert!(engine.fork_warnings().is_empty());
    mine(&engine, 2);
    let expected = ["Unknown new rules activated (versionbit 4)"];
    assert_eq!(engine.fork_warnings(), expected);
    drop(engine);

    let engine = settings.open(directory.path());
    mine(&engine, 1);
    assert_eq!(engine.fork_warnings(), expected);
}

#[test]
fn an_invalid_chain_is_warned_of_while_it_leads_by_over_six_blocks() {
    for (length, warnings) in [(6, 0), (7, 1)] {
        let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let generous = Settings::archive().open(directories[0].path());
        let mut settings = Settings::archive();
        settings.params.subsidy = |_| bitcoin::Amount::ONE_BTC;
        let strict = settings.open(directories[1].path());
        let blocks = mine(&generous, length);
        for hash in &blocks {
            let header = generous.chain.read().headers.get(*hash).unwrap().header;
            strict.submit_header(header).unwrap().unwrap();
        }
        assert!(strict.fork_warnings().is_empty());
        let first = generous.chain.raw_block(blocks[0]).unwrap().unwrap();
        strict.submit_block(first).unwrap();
        assert_eq!(height(&strict), 0);
        assert_eq!(strict.fork_warnings().len(), warnings);
        mine(&strict, 1);
        assert!(strict.fork_warnings().is_empty());
    }
}
