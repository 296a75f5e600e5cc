//! The spender index, the block filters and Merkle proofs.

use secureprune_regtest::{Value, json, wait_until};

use super::bad_hashes;
use crate::pair::spend::{Coin, open_address, output, script, spend};
use crate::pair::{Pair, ask};

pub const METHODS: &str =
    "getblockfilter gettxoutproof gettxspendingprevout scanblocks verifytxoutproof";

fn named((outpoint, _): Coin) -> Value {
    json!({ "txid": outpoint.txid, "vout": outpoint.vout })
}

/// Core's indexes answer only once their first sync has ended.
fn indexed(flags: &[&str], coins: u32) -> Pair {
    let mut pair = Pair::funded(flags, coins);
    wait_until("Core's indexes", || {
        let info = pair.core.rpc().call("getindexinfo", json!([]))?;
        let is_done = |it: &Value| it["synced"] == true && it["best_block_height"] == 101;
        Ok(info.as_object().unwrap().values().all(is_done))
    })
    .unwrap();
    let names = json!([[], ["txospenderindex"], ["basic block filter index"]]);
    pair.each("getindexinfo", names);
    pair
}

fn spends(pair: &mut Pair) {
    let coins = [pair.coin(), pair.coin(), pair.coin(), pair.coin()];
    let (confirmed, pending) = (spend(&coins[..2], 2, 900), spend(&coins[2..3], 1, 900));
    let block = pair.include(std::slice::from_ref(&confirmed));
    pair.send(&pending);
    let mut outputs: Vec<_> = coins.into_iter().rev().map(named).collect();
    outputs.extend([output(&confirmed, 1), output(&pending, 0)].map(named));
    outputs.push(json!({ "vout": 7, "txid": "AB".repeat(32) }));
    let ask = |pair: &mut Pair| {
        for options in [
            json!(null),
            json!({ "return_spending_tx": true }),
            json!({ "mempool_only": true, "return_spending_tx": true }),
            json!({ "mempool_only": false }),
        ] {
            pair.same("gettxspendingprevout", json!([outputs, options]));
            pair.same("gettxspendingprevout", json!([[outputs[1]], options]));
        }
    };
    ask(pair);
    pair.same("invalidateblock", json!([block]));
    // Core takes a block out of its indexes only when another comes.
    pair.include(&[]);
    ask(pair);
    pair.include(&[spend(&coins[..1], 1, 5_000)]);
    ask(pair);

    let (good, txid) = (named(coins[0]), coins[0].0.txid);
    let calls = json!([
        [[]], [[1]], [[{}]], [[{ "txid": txid }]], [[{ "vout": 1 }]], [[{ "txid": 1, "vout": 1 }]],
        [[{ "txid": txid, "vout": "1" }]], [[{ "txid": txid, "vout": -1 }]],
        [[{ "txid": txid, "vout": 1.5 }]], [[{ "txid": txid, "vout": 1_u64 << 31 }]],
        [[{ "txid": txid, "vout": 1, "more": 1 }]], [[good], { "more": 1 }],
        [[good], { "mempool_only": 1 }], [[good], { "mempool_only": null }],
        { "outputs": [good], "return_spending_tx": true },
    ]);
    pair.each("gettxspendingprevout", calls);
    for txid in bad_hashes() {
        let calls = json!([[[{ "txid": txid, "vout": 0 }]]]);
        pair.each("gettxspendingprevout", calls);
    }
}

fn coin_stats(pair: &mut Pair) {
    let tip = pair.height();
    for block in [
        json!(0),
        json!(101),
        json!(tip - 1),
        json!(tip),
        json!(tip + 1),
        json!(-1),
        json!("00"),
    ] {
        let calls = json!([
            ["none", block],
            ["muhash", block],
            ["muhash", block, false],
            [null, block]
        ]);
        pair.each("gettxoutsetinfo", calls);
    }
}

fn filters(pair: &mut Pair) {
    let genesis = pair.hash(0);
    let calls = json!([[genesis], [genesis, "basic"], [genesis, "other"]]);
    pair.each("getblockfilter", calls);
    for hash in bad_hashes() {
        pair.same("getblockfilter", json!([hash]));
    }

    let [coin, ..] = pair.lock(["5151", "", "6a51"].map(script));
    pair.mine(2);
    let mut from_script = spend(&[coin], 1, 900);
    from_script.input[0].witness.clear();
    pair.include(&[from_script]);
    let (tip, all) = (pair.height(), [format!("addr({})", open_address())]);
    let exact = json!({ "filter_false_positives": true });
    let calls = json!([
        ["status"], ["abort"], ["other"], ["start"], ["start", []], ["start", [1]],
        ["start", ["raw(5151)"]], ["start", ["raw(6a51)"]], ["start", all], ["start", all, 99],
        ["start", all, 5, 5], ["start", all, tip, tip], ["start", all, tip + 1], ["start", all, -1],
        ["start", all, 5, 4], ["start", all, 5, tip + 1], ["start", all, null, 3, "basic"],
        ["start", all, 0, 3, "other"], ["start", [{ "desc": "raw(5151)" }], 0, tip, "basic", exact],
        ["start", all, 0, 3, "basic", { "filter_false_positives": 1 }],
    ]);
    // Core's scan does not wait for its index.
    ask(&pair.core, "syncwithvalidationinterfacequeue", json!([])).unwrap();
    pair.each("scanblocks", calls);
    pair.same_code("scanblocks", json!(["start", ["x"]]));
}

/// The two chains' proofs differ in their headers, so each node checks its own.
fn proofs(pair: &mut Pair) {
    let (spent, other) = (spend(&[pair.coin()], 1, 900), spend(&[pair.coin()], 2, 900));
    let block = pair.include(&[spent.clone(), other.clone()]);
    let last = spend(&[output(&spent, 0), output(&other, 0)], 1, 900);
    pair.include(std::slice::from_ref(&last));
    let [spent, other, last] = [spent, other, last].map(|tx| tx.compute_txid());
    let check = |pair: &mut Pair, proofs: &[Value; 2]| {
        let answers = [(&pair.ours, &proofs[0]), (&pair.core, &proofs[1])]
            .map(|(node, proof)| ask(node, "verifytxoutproof", json!([proof])));
        pair.compare("verifytxoutproof", &proofs[0], answers)
    };
    let mut made = Vec::new();
    for params in [
        json!([[other]]),
        json!([[spent]]),
        json!([[other, spent]]),
        json!([[spent], block]),
        json!([[pair.reward(0).0.txid], pair.hash(0)]),
        json!([[last], block]),
        json!([[last, other]]),
        json!([[other, other]]),
        json!([[]]),
        json!([[1]]),
    ] {
        match pair.both("gettxoutproof", params.clone()) {
            [Ok(ours), Ok(core)] => made.push([ours, core]),
            answers => drop(pair.compare("gettxoutproof", &params, answers)),
        }
    }
    for proofs in &made {
        assert!(check(pair, proofs)[0].is_string());
        // Another number of transactions, another hash, and a further byte.
        for (at, digits) in [(160..162, "04"), (170..178, "01234567"), (0..0, "")] {
            let edit = |proof: &Value| {
                let mut text = proof.as_str().unwrap().to_owned() + "00";
                text.replace_range(at.clone(), digits);
                text.into()
            };
            check(pair, &proofs.each_ref().map(edit));
        }
    }
    pair.same("invalidateblock", json!([block]));
    assert_eq!(check(pair, &made[0])["code"], -5);
    for hash in bad_hashes() {
        pair.each("gettxoutproof", json!([[[hash]], [[other], hash]]));
        pair.same("verifytxoutproof", json!([hash]));
    }
    let empty_tree = "11".repeat(80) + &"00".repeat(6);
    pair.same("verifytxoutproof", json!([empty_tree]));
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    for flags in [
        &[][..],
        &[
            "-txospenderindex",
            "-blockfilterindex",
            "-txindex",
            "-coinstatsindex",
        ],
    ] {
        let pair = &mut indexed(flags, 7);
        filters(pair);
        spends(pair);
        proofs(pair);
        coin_stats(pair);
        pair.has_compared(METHODS);
    }
}
