//! Blocks, headers, forks, and waiting for the tip.

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Block, BlockHash};
use secureprune_regtest::json;

use super::bad_hashes;
use crate::pair::Pair;
use crate::pair::spend::{output, spend};

pub const METHODS: &str = "getbestblockhash getblock getblockchaininfo getblockcount getblockhash \
    getblockheader getchaintips getdifficulty getindexinfo invalidateblock reconsiderblock \
    verifychain waitforblock waitforblockheight waitfornewblock";

#[track_caller]
fn overview(pair: &mut Pair) {
    for method in [
        "getbestblockhash",
        "getblockchaininfo",
        "getblockcount",
        "getchaintips",
        "getdifficulty",
        "getindexinfo",
    ] {
        pair.same(method, json!([]));
    }
}

fn describe(pair: &mut Pair, hash: BlockHash) {
    pair.each(
        "getblockheader",
        json!([[hash], [hash, true], [hash, null]]),
    );
    pair.each(
        "getblock",
        json!([[hash], [hash, true], [hash, 2], [hash, 3], [hash, 9]]),
    );
    pair.same("getblock", json!({ "blockhash": hash, "verbose": 1 }));
}

/// The raw forms differ only in what depends on the block hash.
fn raw_forms(pair: &mut Pair, hash: BlockHash) {
    for verbosity in [json!(0), json!(false), json!(-1)] {
        let answers = pair.both("getblock", json!([hash, verbosity]));
        let [mut ours, core]: [Block; 2] =
            answers.map(|hex| deserialize_hex(hex.unwrap().as_str().unwrap()).unwrap());
        assert_eq!(ours.block_hash(), hash);
        assert_eq!(
            pair.both("getblockheader", json!([hash, false])),
            [&ours, &core].map(|block| Ok(serialize_hex(&block.header).into()))
        );
        ours.header.merkle_root = ours.compute_merkle_root().unwrap();
        ours.header.prev_blockhash = core.header.prev_blockhash;
        ours.header.nonce = core.header.nonce;
        assert_eq!(ours, core);
    }
}

fn forks(pair: &mut Pair) {
    let stale = pair.tip();
    for method in ["invalidateblock", "invalidateblock"] {
        pair.same(method, json!([stale]));
        overview(pair);
    }
    describe(pair, stale);
    pair.mine(3);
    pair.each("reconsiderblock", json!([[stale], [stale], [pair.tip()]]));
    describe(pair, stale);
    overview(pair);

    // A block that was never validated, and then a header with no block.
    let [unvalidated, header_only] = [1, 2].map(|blocks| {
        let block = pair.draft(&[]);
        let forms = pair.forms(&block, true);
        pair.mine(blocks);
        forms
    });
    pair.submit_forms(&unvalidated, "inconclusive");
    let ours = serialize_hex(&header_only.0.header.pow_header());
    pair.hand_over("submitheader", ours, serialize_hex(&header_only.1.header));
    for hash in [&unvalidated, &header_only].map(|forms| forms.0.block_hash()) {
        describe(pair, hash);
    }
    overview(pair);
    pair.restart();
    overview(pair);
}

fn waiting(pair: &mut Pair) {
    let (tip, height, other) = (pair.tip(), pair.height(), pair.hash(1));
    pair.each(
        "waitforblock",
        json!([[tip], [tip, 0], [other, 1], [tip, -1], ["abc"]]),
    );
    pair.each(
        "waitforblockheight",
        json!([[height], [-1], [height + 1, 1], [1, -1], [1.5]]),
    );
    pair.each(
        "waitfornewblock",
        json!([[1], [1, tip], [0, other], [-1], [1, "abc"]]),
    );
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    overview(&mut Pair::new(&[]));
    let pair = &mut Pair::funded(&[], 2);
    let parent = spend(&[pair.coin(), pair.reward(2)], 2, 700);
    pair.send(&parent);
    pair.send(&spend(&[output(&parent, 1)], 1, 300));
    pair.mine(1);
    overview(pair);
    for hash in [0, 1, 16, 17, 101, 102].map(|height| pair.hash(height)) {
        describe(pair, hash);
        raw_forms(pair, hash);
    }
    let tip = pair.tip();
    pair.each(
        "getblock",
        json!([[tip, "1"], [tip, 1.5], [tip, []], [null]]),
    );
    pair.each(
        "getblockhash",
        json!([[0], [102], [103], [-1], [1.0], [1_u64 << 32]]),
    );
    for hash in bad_hashes() {
        for method in [
            "getblock",
            "getblockheader",
            "invalidateblock",
            "reconsiderblock",
        ] {
            pair.same(method, json!([hash]));
        }
    }
    pair.each("verifychain", json!([[], [0], [4, 0], [9, 1000], [-1, -1]]));
    forks(pair);
    waiting(pair);
    pair.has_compared(METHODS);
}
