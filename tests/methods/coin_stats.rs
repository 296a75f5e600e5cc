//! `-coinstatsindex`, through pruning, joins, crashes and damage.

use std::fs;
use std::ops::RangeInclusive;

use secureprune_regtest::{Commitment, Node, NodeBuilder, Result, Value, json};

use crate::indexes::{FORMS, busy_chain, prune};
use crate::{common, refusal};

fn indexing(form: Commitment) -> NodeBuilder {
    (common::node().snapshots(10, 5).commitment(form)).flags(["-coinstatsindex", "-prune=1"])
}

fn stats(node: &Node, heights: RangeInclusive<u32>) -> Result<Vec<Value>> {
    let at = |height| (node.rpc()).call("gettxoutsetinfo", json!(["muhash", height]));
    heights.map(at).collect()
}

/// The node must know the coins after block `first` and no earlier one, and all about the later blocks.
#[track_caller]
fn assert_starts_at(node: &Node, first: u32, all: &[Value]) -> Result<()> {
    let mut expected = all[first as usize..].to_vec();
    expected[0].as_object_mut().unwrap().remove("block_info");
    assert_eq!(stats(node, first..=117)?, expected);
    let (code, text) = refusal(node, "gettxoutsetinfo", json!(["none", first - 1]));
    assert!(code == -32603 && text.contains("-coinstatsindex was off"));
    Ok(())
}

#[test]
fn the_statistics_are_those_of_the_coins_and_outlive_pruning() -> Result<()> {
    for form in FORMS {
        let mut node = indexing(form).start()?;
        busy_chain(&node)?;
        let all = stats(&node, 0..=117)?;
        let read = (node.rpc()).call("gettxoutsetinfo", json!(["muhash", null, false]))?;
        for field in ["muhash", "txouts", "bogosize", "total_amount", "bestblock"] {
            assert_eq!(all[117][field], read[field]);
        }
        node.kill();
        prune(&mut node)?;
        assert_eq!(stats(&node, 0..=117)?, all);

        let hash = node.rpc().block_hash(115)?;
        node.stop()?;
        let path = node.datadir().join("regtest/indexes/coinstats.dat");
        let mut bytes = fs::read(&path).unwrap();
        let record = bytes.windows(32).position(|it| *it == hash[..]).unwrap();
        bytes[record + 40] ^= 1;
        fs::write(&path, bytes).unwrap();
        node.start()?;
        assert_eq!(stats(&node, 0..=117)?, all);

        let mut joiner = indexing(form).flag("-prune=550").start()?;
        joiner.connect(&node)?;
        joiner.wait_for_tip_of(&node)?;
        assert_starts_at(&joiner, 110, &all)?;
        joiner.restart()?;
        assert_starts_at(&joiner, 110, &all)?;

        node.stop()?;
        fs::remove_file(path).unwrap();
        node.start()?;
        assert_starts_at(&node, 110, &all)?;
    }
    Ok(())
}
