//! Fees, replacement, chains of unconfirmed transactions, and packages.

use bitcoin::Transaction;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::transaction::Version;
use secureprune_regtest::json;

use crate::pair::Pair;
use crate::pair::spend::{Coin, data, edited, output, spend};

pub fn version_3(coins: &[Coin], outputs: u32, fee: u64) -> Transaction {
    Transaction {
        version: Version(3),
        ..spend(coins, outputs, fee)
    }
}

pub fn with_data(mut tx: Transaction, bytes: usize) -> Transaction {
    tx.output.push(data(bytes));
    tx
}

/// `length` transactions, each of which spends the one before.
pub fn chain(coin: Coin, length: usize) -> Vec<Transaction> {
    let next = |last: &Transaction| Some(spend(&[output(last, 0)], 1, 200));
    let all = std::iter::successors(Some(spend(&[coin], 1, 200)), next);
    all.take(length).collect()
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn replacement() {
    let pair = &mut Pair::funded(&[], 110);
    let coin = pair.coin();
    pair.refuse(&spend(&[coin], 1, 9), "min relay fee not met");
    pair.send(&spend(&[coin], 1, 10));
    pair.refuse(&spend(&[coin], 1, 19), "insufficient fee");
    let parent = spend(&[coin], 2, 1000);
    pair.send(&parent);
    pair.send(&spend(&[output(&parent, 0)], 1, 5000));
    for fee in [5999, 6009] {
        pair.refuse(&spend(&[coin], 1, fee), "insufficient fee");
    }
    let diluted = with_data(spend(&[coin], 1, 7000), 2000);
    pair.refuse(&diluted, "replacement-failed");
    let circular = spend(&[coin, output(&parent, 1)], 1, 90_000);
    pair.refuse(&circular, "bad-txns-spends-conflicting-tx");
    pair.send(&spend(&[coin], 1, 6010));

    let coins: Vec<Coin> = (0..101).map(|_| pair.coin()).collect();
    for coin in &coins {
        pair.send(&spend(&[*coin], 1, 100));
    }
    pair.refuse(&spend(&coins, 1, 90_000), "too many potential replacements");
    pair.send(&spend(&coins[1..], 1, 90_000));
    pair.same("getrawmempool", json!([false, true]));
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn clusters() {
    let pair = &mut Pair::funded(&[], 3);
    let links = chain(pair.coin(), 70);
    links[..64].iter().for_each(|tx| pair.send(tx));
    pair.refuse(&links[64], "too-large-cluster");
    pair.same("getrawmempool", json!([true]));
    // After a reorg the whole chain is unconfirmed again, and too long.
    let block = pair.include(&links[..10]);
    links[64..].iter().for_each(|tx| pair.send(tx));
    pair.same("invalidateblock", json!([block]));
    pair.same_state();
    pair.mine(1);

    let parent = with_data(spend(&[pair.coin()], 1, 50_000), 60_000);
    pair.send(&parent);
    let child = |bytes| with_data(spend(&[output(&parent, 0)], 1, 50_000), bytes);
    let room = 404_000 - (parent.weight() + child(1000).weight()).to_wu() as usize;
    pair.refuse(&child(1001 + room / 4), "too-large-cluster");
    pair.send(&child(1000 + room / 4));
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn version_3_limits() {
    let pair = &mut Pair::funded(&[], 4);
    let [first, second, third] = [(); 3].map(|()| pair.coin());
    let (parent, other) = (version_3(&[first], 2, 500), version_3(&[second], 1, 500));
    let plain = spend(&[third], 1, 500);
    let child = version_3(&[output(&parent, 0)], 1, 500);
    for tx in [&parent, &other, &plain] {
        pair.send(tx);
    }
    for tx in [
        with_data(version_3(&[pair.coin()], 1, 5000), 10_000),
        with_data(child.clone(), 1000),
        spend(&[output(&parent, 0)], 1, 500),
        version_3(&[output(&plain, 0)], 1, 500),
        version_3(&[output(&parent, 0), output(&other, 0)], 1, 500),
    ] {
        pair.refuse(&tx, "TRUC-violation");
    }
    pair.send(&child);
    pair.refuse(&version_3(&[output(&child, 0)], 1, 500), "TRUC-violation");
    let sibling = |fee| version_3(&[output(&parent, 1)], 1, fee);
    pair.refuse(&sibling(505), "insufficient fee (including sibling");
    pair.send(&sibling(600));
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn packages() {
    let pair = &mut Pair::funded(&[], 6);
    let [coin, spare, taken] = [(); 3].map(|()| pair.coin());
    let links = chain(coin, 26);
    let (parent, child) = (&links[0], &links[1]);
    let pooled = chain(taken, 63);
    pooled.iter().for_each(|tx| pair.send(tx));
    let extension = chain(output(&pooled[62], 0), 2);

    let free = spend(&[output(parent, 0)], 1, 0);
    let lavish = spend(&[output(parent, 0)], 1, 90_000_000);
    let unsigned = edited(spare, |tx| tx.input[0].witness.clear());
    let large = |coin| with_data(spend(&[coin], 1, 50_000), 60_000);
    let (left, right) = (large(coin), large(spare));
    let (rival, replacement) = (spend(&[coin], 2, 900), spend(&[taken], 2, 90_000));
    let v3_parent = version_3(&[coin], 2, 500);
    let [v3_child, v3_sibling] = [0, 1].map(|i| version_3(&[output(&v3_parent, i)], 1, 500));
    let v3_grandchild = version_3(&[output(&v3_child, 0)], 1, 500);
    let v2_child = spend(&[output(&v3_parent, 0)], 1, 500);
    for package in [
        links[..25].iter().collect(),
        links.iter().collect(),
        vec![],
        vec![child, parent],
        vec![parent, parent],
        vec![parent, &rival],
        vec![parent, &links[2]],
        vec![parent, &free],
        vec![parent, &lavish, &unsigned],
        vec![parent, &unsigned, child],
        vec![&unsigned, parent, &free],
        vec![parent, &pooled[0]],
        vec![parent, &replacement],
        vec![&left, &right],
        extension.iter().collect(),
        vec![&v3_parent, &v3_child],
        vec![&v3_parent, &v2_child],
        vec![&v3_parent, &v3_child, &v3_sibling],
        vec![&v3_parent, &v3_child, &v3_grandchild],
    ] {
        let texts: Vec<_> = package.into_iter().map(serialize_hex).collect();
        pair.same("testmempoolaccept", json!([texts]));
    }
    pair.same("getrawmempool", json!([false, true]));
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn expiry_and_restarts() {
    let pair = &mut Pair::funded(&["-mempoolexpiry=1"], 4);
    let links = chain(pair.coin(), 2);
    pair.send(&links[0]);
    pair.wait(1800);
    pair.send(&links[1]);
    pair.restart();
    pair.same("getrawmempool", json!([true]));
    for seconds in [1800, 1] {
        pair.wait(seconds);
        let newcomer = spend(&[pair.coin()], 1, 500);
        pair.send(&newcomer);
        pair.same_state();
    }
    assert_eq!(pair.ours.rpc().mempool().unwrap().len(), 2);
}
