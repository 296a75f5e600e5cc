//! Statistics of blocks and of the chain, and the operator's choice between equal tips.

use secureprune_regtest::json;

use super::bad_hashes;
use crate::common;
use crate::pair::Pair;
use crate::pair::spend::{Coin, data, edited, output, push, script, spend, unlock};

pub const METHODS: &str = "getblockstats getchaintxstats preciousblock";

/// Mines a block with spends of several kinds and fee rates, from the rewards of blocks 1 to 3.
fn mine_payments(pair: &mut Pair, rewards: [Coin; 3]) {
    let open = script("51");
    let parent = spend(&rewards[..2], 7, 70_000);
    let child = edited(output(&parent, 0), |tx| {
        tx.output[0].script_pubkey = open.to_p2sh();
        tx.output.push(data(40));
    });
    let legacy = unlock(output(&child, 0), push(&open), &[]);
    pair.include(&[parent, child, legacy, spend(&rewards[2..], 2, 333)]);
}

fn choose_between_tips(pair: &mut Pair) {
    let rival = pair.draft(&[]);
    let rival = pair.forms(&rival, true);
    let (first, second) = (pair.mine(1), rival.0.block_hash());
    pair.submit_forms(&rival, "inconclusive");
    // It has no undo data yet.
    pair.same("getblockstats", json!([second]));
    for hash in [second, second, first, pair.hash(0), second] {
        pair.same("preciousblock", json!([hash]));
        // Core lists tips of one height by their place in its memory.
        let mut answers = pair.both("getchaintips", json!([]));
        for tips in answers.iter_mut().flatten() {
            let tips = tips.as_array_mut().unwrap();
            tips.sort_by_key(|tip| tip["branchlen"].as_u64());
        }
        pair.compare("getchaintips", &json!([]), answers);
        pair.same_state();
    }
    assert_eq!(pair.tip(), second);
    pair.same("getblockstats", json!([first]));
    pair.same("getchaintxstats", json!([1, first]));
    pair.restart();
    pair.same_state();
    pair.mine(1);
    pair.same("preciousblock", json!([first]));
    pair.same_state();
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    let pair = &mut Pair::new(&[]);
    pair.each("getchaintxstats", json!([[], [0], [1]]));
    pair.mine(103);
    let rewards = [1, 2, 3].map(|height| pair.reward(height));
    mine_payments(pair, rewards);
    let (tip, early) = (pair.tip(), pair.hash(1));
    pair.each(
        "getblockstats",
        json!([
            [0],
            [1],
            [104],
            [tip],
            [105],
            [-1],
            [1.5],
            [true],
            [tip, []]
        ]),
    );
    for names in [
        json!(["txs", "minfee", "txs"]),
        json!(["txs", "x"]),
        json!([1]),
    ] {
        pair.same("getblockstats", json!([tip, names]));
    }
    pair.each(
        "getchaintxstats",
        json!([[], [0], [1], [103], [104], [-1], [null, early], [1, early]]),
    );
    for hash in bad_hashes() {
        pair.same("getblockstats", json!([hash]));
        pair.same("getchaintxstats", json!([1, hash]));
        pair.same("preciousblock", json!([hash]));
    }
    choose_between_tips(pair);
    pair.has_compared(METHODS);
}

/// Core keeps all its blocks here, so only what we hold is compared.
#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_pruned_node_agrees_on_the_blocks_that_it_holds() {
    let pair = &mut Pair::of(common::node().snapshots(100, 5), common::core());
    pair.mine(3);
    let rewards = [1, 2, 3].map(|height| pair.reward(height));
    pair.mine(102);
    pair.ours.wait_for_prune(100).unwrap();
    mine_payments(pair, rewards);
    pair.each("getblockstats", json!([[100], [106]]));
    let [pruned, _] = pair.both("getblockstats", json!([99]));
    assert_eq!(
        pruned,
        Err((-1, "Block not available (pruned data)".into()))
    );

    for (window, unknown) in [(7, "txcount"), (8, "txcount window_tx_count txrate")] {
        let [ours, core] = pair.both("getchaintxstats", json!([window]));
        let mut core = core.unwrap();
        let fields = core.as_object_mut().unwrap();
        fields.retain(|name, _| !unknown.split(' ').any(|it| it == name));
        pair.compare("getchaintxstats", &json!([window]), [ours, Ok(core)]);
    }
    let (rival, old) = (pair.draft(&[]), pair.hash(5));
    let rival = pair.forms(&rival, true);
    pair.mine(1);
    pair.submit_forms(&rival, "inconclusive");
    pair.each("preciousblock", json!([[rival.0.block_hash()], [old]]));
    pair.same_state();
    assert_eq!(pair.tip(), rival.0.block_hash());
}
