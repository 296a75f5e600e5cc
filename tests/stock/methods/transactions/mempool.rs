//! Reading and steering the mempool, its file, and fee estimates.

use bitcoin::Transaction;
use secureprune_regtest::json;

use crate::methods::bad_hashes;
use crate::pair::spend::{output, spend};
use crate::pair::{Pair, ask};

pub fn reading_the_mempool(pair: &mut Pair) {
    pair.same("getmempoolinfo", json!([]));
    pair.same("getmempoolfeeratediagram", json!([]));
    pair.same("getprioritisedtransactions", json!([]));
    pair.each(
        "getrawmempool",
        json!([[], [true], [false, true], [true, true], [null, false]]),
    );
    let pooled = pair.ours.rpc().mempool().unwrap();
    for txid in pooled.iter().map(ToString::to_string).chain(bad_hashes()) {
        pair.same("getmempoolentry", json!([txid]));
        pair.same("getmempoolcluster", json!([txid]));
        for method in ["getmempoolancestors", "getmempooldescendants"] {
            pair.each(method, json!([[txid], [txid, true]]));
        }
    }
}

pub fn estimating(pair: &mut Pair) {
    pair.each(
        "estimatesmartfee",
        json!([
            [1],
            [6, "CONSERVATIVE"],
            [1008, "unset"],
            [0],
            [1009],
            [1, "fast"],
            [1, ""]
        ]),
    );
    pair.each(
        "estimaterawfee",
        json!([[0], [1009], [1, 1.1], [1, -1], [1], [13, 0.5], [1008]]),
    );
}

/// `tx` is in the mempool, and has children there.
pub fn prioritising(pair: &mut Pair, tx: &Transaction) {
    let (txid, absent) = (tx.compute_txid(), "2".repeat(64));
    pair.each(
        "prioritisetransaction",
        json!([
            [txid, 1, 5],
            [txid, 0, 0.5],
            ["abc", 0, 5],
            [absent, null, 7],
            [txid, 0.0, -1_000_000]
        ]),
    );
    reading_the_mempool(pair);
    pair.same("prioritisetransaction", json!([txid, 0, 1_000_001]));
    reading_the_mempool(pair);
}

/// Both import Core's file, which has a transaction that only Core was sent.
pub fn moving_files(pair: &mut Pair) {
    let tx = spend(&[pair.coin()], 1, 700);
    pair.core.rpc().send(&tx).unwrap();
    let [ours, core] = pair.both("savemempool", json!([])).map(Result::unwrap);
    assert!(ours["filename"].as_str().unwrap().ends_with("mempool.dat"));
    let all = json!({ "use_current_time": false, "apply_fee_delta_priority": true, "apply_unbroadcast_set": true });
    let file = &core["filename"];
    pair.each(
        "importmempool",
        json!([["missing"], [file, { "use_current_time": 1 }], [file, all], [file]]),
    );
    reading_the_mempool(pair);
}

/// The estimators differ, so they are given traffic that leaves one right answer.
#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn steady_fees_give_the_same_estimate() {
    let pair = &mut Pair::funded(&[], 200);
    for _ in 0..20 {
        for _ in 0..10 {
            let tx = spend(&[pair.coin()], 1, 960);
            pair.send(&tx);
        }
        ask(&pair.core, "syncwithvalidationinterfacequeue", json!([])).unwrap();
        pair.mine(1);
    }
    ask(&pair.core, "syncwithvalidationinterfacequeue", json!([])).unwrap();
    pair.each(
        "estimatesmartfee",
        json!([[1], [2], [6, "conservative"], [1008]]),
    );
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn the_mempools_sequence_counts_the_same_changes() {
    let pair = &mut Pair::funded(&[], 3);
    let sequence = |pair: &mut Pair| pair.same("getrawmempool", json!([false, true]));
    let coins = [(); 3].map(|()| pair.coin());
    let [first, second, bystander] = coins.map(|coin| spend(&[coin], 1, 1_000));
    let child = spend(&[output(&first, 0)], 1, 2_000);
    let rival = spend(&coins[..1], 1, 9_000);
    for tx in [&first, &child, &second, &bystander, &rival] {
        pair.send(tx);
        sequence(pair);
    }
    let block = pair.include(&[first, second]);
    pair.send(&child);
    for method in ["invalidateblock", "reconsiderblock"] {
        sequence(pair);
        pair.same(method, json!([block]));
    }
    assert_eq!(sequence(pair)["mempool_sequence"], 15);
    pair.restart();
    sequence(pair);
}
