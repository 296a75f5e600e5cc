//! `submitpackage`.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{ScriptBuf, Transaction, TxIn, Witness};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_regtest::{Value, json};

use super::fees::{chain, version_3, with_data};
use crate::pair::Pair;
use crate::pair::spend::{Coin, edited, output, pay, script, spend};

fn texts(package: &[&Transaction]) -> Vec<String> {
    package.iter().map(serialize_hex).collect()
}

/// Core's answer must contain `expected`, which shows that the test meets the rule it means to.
#[track_caller]
fn submit(pair: &mut Pair, package: &[&Transaction], expected: &str) -> Value {
    let answer = pair.same("submitpackage", json!([texts(package)]));
    assert!(answer.to_string().contains(expected), "Core says {answer}");
    pair.same("getrawmempool", json!([true]));
    pair.same("getrawmempool", json!([false, true]));
    answer
}

fn child_of(parents: &[&Transaction], fee: u64) -> Transaction {
    let coins: Vec<Coin> = parents.iter().map(|parent| output(parent, 0)).collect();
    Transaction {
        version: parents[0].version,
        ..spend(&coins, 1, fee)
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn shapes_and_limits() {
    let pair = &mut Pair::funded(&[], 4);
    let [coin, spare, third] = [(); 3].map(|()| pair.coin());
    let links = chain(coin, 26);
    let (parent, child) = (&links[0], &links[1]);
    let (other, rival) = (spend(&[spare], 1, 200), spend(&[coin], 2, 200));
    submit(pair, &[], "between 1 and 25");
    submit(pair, &Vec::from_iter(&links), "between 1 and 25");
    for package in [
        &[child, parent][..],
        &[parent, parent],
        &[parent, &other],
        &[parent, child, &links[2]],
        &[parent, child, &child_of(&[parent, child], 500)],
    ] {
        submit(pair, package, "topology disallowed");
    }
    submit(pair, &[parent, parent, child], "contains-duplicates");
    let both = child_of(&[parent, &rival], 500);
    submit(pair, &[parent, &rival, &both], "conflict-in-package");
    let [left, right] = [coin, spare].map(|coin| with_data(spend(&[coin], 1, 0), 60_000));
    let both = child_of(&[&left, &right], 50_000);
    submit(pair, &[&left, &right, &both], "package-too-large");
    submit(pair, &[&with_data(left, 50_000)], "tx-size");
    submit(pair, &[child], "missingorspent");

    let free = spend(&[third], 1, 0);
    // The child has 96 virtual bytes.
    let package = texts(&[&free, &child_of(&[&free], 9601)]);
    let burner = edited(spare, |tx| tx.output.push(pay(1000, script("6a"))));
    let burner = texts(&[&burner]);
    pair.each(
        "submitpackage",
        json!([
            [["00"]],
            [["xyz"]],
            [[1]],
            [["02000000000000000000"]],
            [package, 1],
            [package, -1],
            [package, "0.001"],
            [package, "0.00100010"],
            [package, "0.00100011"],
            [burner],
            [burner, 0, "0.00000999"],
            [burner, "0.00001", 1],
            [burner, 0, "0.00001"]
        ]),
    );
    pair.mine(1);
    submit(pair, &[&free], "transaction failed");
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_child_pays_for_its_parents() {
    let pair = &mut Pair::funded(&[], 9);
    let parent = version_3(&[pair.coin()], 1, 0);
    submit(pair, &[&parent], "min relay fee not met");
    submit(pair, &[&parent, &child_of(&[&parent], 19)], "19 < 20");
    let child = child_of(&[&parent], 20);
    for _ in 0..2 {
        submit(pair, &[&parent, &child], "success");
    }
    pair.same("getmempoolinfo", json!([]));
    let mut twin = parent.clone();
    twin.input[0].witness = Witness::from_slice(&[[1], [0x51]]);
    submit(pair, &[&twin, &child], "other-wtxid");
    // A start offers each alone, so both are lost.
    pair.restart();
    pair.same_state();
    submit(pair, &[&parent, &child], "success");
    let block = pair.mine(1);
    assert_eq!(
        pair.ours.rpc().block(block).unwrap().txdata[1..],
        [parent, child]
    );

    let [known, rich, poor, free] = [500, 5000, 5, 0].map(|fee| spend(&[pair.coin()], 1, fee));
    pair.send(&known);
    let parents = [&poor, &known, &rich, &free];
    for (fee, expected) in [(0, "transaction failed"), (1000, "success")] {
        let child = child_of(&parents, fee);
        submit(pair, &[&parents[..], &[&child]].concat(), expected);
    }

    let (good, free) = (spend(&[pair.coin()], 1, 500), spend(&[pair.coin()], 1, 0));
    let mut unsigned = free.clone();
    unsigned.input[0].witness.clear();
    let child = child_of(&[&unsigned, &good], 900);
    submit(pair, &[&unsigned, &good, &child], "script-verify");
    let mut unsigned = child.clone();
    unsigned.input[1].witness.clear();
    submit(pair, &[&free, &unsigned], "script-verify");

    let links = chain(pair.coin(), 63);
    links.iter().for_each(|tx| pair.send(tx));
    let free = child_of(&[&links[62]], 0);
    submit(
        pair,
        &[&free, &child_of(&[&free], 900)],
        "too-large-cluster",
    );
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn version_3_and_dust() {
    let pair = &mut Pair::funded(&[], 4);
    let [v3, other] = [(); 2].map(|()| version_3(&[pair.coin()], 2, 0));
    let v2 = spend(&[pair.coin()], 1, 0);
    for package in [
        &[&v3, &spend(&[output(&v3, 0)], 1, 900)][..],
        &[&v2, &version_3(&[output(&v2, 0)], 1, 900)],
        &[&v3, &other, &child_of(&[&v3, &other], 900)],
        &[&v3, &with_data(child_of(&[&v3], 9000), 1000)],
    ] {
        submit(pair, package, "TRUC-violation");
    }
    submit(pair, &[&v3, &child_of(&[&v3], 900)], "success");
    let sibling = |fee| version_3(&[output(&v3, 1)], 1, fee);
    submit(pair, &[&v3, &sibling(901)], "including sibling eviction");
    let free = sibling(0);
    submit(pair, &[&free, &child_of(&[&free], 9000)], "TRUC-violation");
    submit(pair, &[&v3, &sibling(2000)], "success");

    let coin = pair.coin();
    let dusty = |fee| {
        let mut tx = version_3(&[coin], 1, fee);
        tx.output.push(pay(0, ScriptBuf::new_p2a()));
        tx
    };
    let sweep = |parent: &Transaction| {
        let mut tx = child_of(&[parent], 900);
        tx.input.push(TxIn {
            previous_output: output(parent, 1).0,
            ..TxIn::default()
        });
        tx
    };
    let (paying, parent) = (dusty(1), dusty(0));
    submit(pair, &[&paying, &sweep(&paying)], "must be 0-fee");
    submit(pair, &[&parent, &child_of(&[&parent], 900)], "unspent-dust");
    submit(pair, &[&parent, &sweep(&parent)], "success");
    submit(
        pair,
        &[&parent, &child_of(&[&parent], 5000)],
        "missing-ephemeral",
    );
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn replacement() {
    let pair = &mut Pair::funded(&[], 104);
    let [coin, spare, third] = [(); 3].map(|()| pair.coin());
    let old = spend(&[coin], 1, 2000);
    let ancestor = spend(&[third], 1, 500);
    for tx in [&old, &child_of(&[&old], 1000), &ancestor] {
        pair.send(tx);
    }
    let (parent, other) = (spend(&[coin], 2, 100), spend(&[spare], 1, 0));
    for fee in [2899, 2910] {
        submit(pair, &[&parent, &child_of(&[&parent], fee)], "anti-DoS");
    }
    let child = child_of(&[&parent, &other], 9000);
    submit(pair, &[&parent, &other, &child], "1-parent-1-child");
    let child = child_of(&[&parent, &ancestor], 9000);
    submit(pair, &[&parent, &child], "cannot have mempool ancestors");
    let child = with_data(child_of(&[&parent], 4000), 2000);
    submit(pair, &[&parent, &child], "does not improve");
    let dear = spend(&[coin], 1, 2999);
    submit(pair, &[&dear, &child_of(&[&dear], 500)], "parent feerate");
    let answer = submit(pair, &[&parent, &child_of(&[&parent], 9000)], "success");
    assert_eq!(answer["replaced-transactions"].as_array().unwrap().len(), 2);

    let coins: Vec<Coin> = (0..101).map(|_| pair.coin()).collect();
    for coin in &coins {
        pair.send(&spend(&[*coin], 1, 100));
    }
    let parent = spend(&coins[1..], 1, 0);
    let child = spend(&[output(&parent, 0), coins[0]], 1, 900_000);
    submit(pair, &[&parent, &child], "too many potential replacements");
    pair.mine(1);
}

/// Families of either version, with any fees, that spend and respend a few coins and each other.
#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn seeded_families() {
    let pair = &mut Pair::funded(&[], 24);
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let mut coins: Vec<Coin> = (0..24).map(|_| pair.coin()).collect();
    let mut messages = std::collections::HashSet::new();
    for round in 0..200 {
        let make = [spend, spend, version_3].choose(rng).unwrap();
        let fee = |rng: &mut ChaCha8Rng| match rng.gen_range(0..3) {
            0 => 0,
            _ => rng.gen_range(0..100 + 20 * round),
        };
        let count = *[1, 1, 1, 2].choose(rng).unwrap();
        let chosen: Vec<Coin> = coins.choose_multiple(rng, count + 1).copied().collect();
        let mut package = Vec::from_iter(chosen[1..].iter().map(|c| make(&[*c], 2, fee(rng))));
        let mut inputs: Vec<Coin> = package.iter().map(|parent| output(parent, 0)).collect();
        inputs.extend(rng.gen_bool(0.2).then_some(chosen[0]));
        package.push(make(&inputs, 1, fee(rng)));
        let answer = pair.same("submitpackage", json!([texts(&Vec::from_iter(&package))]));
        if answer["package_msg"] == "success" && rng.gen_bool(0.3) {
            coins.push(output(&package[0], 1));
        }
        messages.insert(format!("{:.30}", answer["package_msg"].to_string()));
        pair.same("getrawmempool", json!([false, true]));
    }
    assert!(messages.len() > 4, "{messages:?}");
    pair.mine(1);
}
