//! The consensus rules on transactions, in the mempool and in blocks.

use std::slice::from_ref;

use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::hashes::Hash;
use bitcoin::key::{Keypair, Secp256k1};
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Sequence, Transaction, Txid, Witness};
use secureprune_regtest::json;

use crate::pair::Pair;
use crate::pair::spend::{Coin, data, edited, output, pay, push, script, spend, unlock};

const SCRIPT_FAILS: [&str; 2] = [
    "mempool-script-verify-flag-failed (",
    "block-script-verify-flag-failed (",
];

#[track_caller]
fn invalid(pair: &mut Pair, tx: &Transaction, [in_mempool, in_block]: [&str; 2]) {
    pair.refuse(tx, in_mempool);
    pair.judge(from_ref(tx), in_block);
}

#[track_caller]
fn valid(pair: &mut Pair, tx: &Transaction) {
    pair.same("testmempoolaccept", json!([[serialize_hex(tx)]]));
    pair.judge(from_ref(tx), "");
}

fn locked(coin: Coin, lock_time: u32, sequence: u32) -> Transaction {
    edited(coin, |tx| {
        tx.lock_time = LockTime::from_consensus(lock_time);
        tx.input[0].sequence = Sequence(sequence);
    })
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn values_and_inputs() {
    let pair = &mut Pair::funded(&[], 4);
    let coin = pair.coin();
    let worth = |satoshis| edited(coin, |tx| tx.output[0].value = Amount::from_sat(satoshis));
    let all = Amount::MAX_MONEY.to_sat();
    let mut twice_all = worth(all);
    twice_all.output.push(twice_all.output[0].clone());
    for (tx, reason) in [
        (edited(coin, |tx| tx.output.clear()), "bad-txns-vout-empty"),
        (worth(u64::MAX), "bad-txns-vout-negative"),
        (worth(all + 1), "bad-txns-vout-toolarge"),
        (twice_all, "bad-txns-txouttotal-toolarge"),
        (worth(coin.1 + 1), "bad-txns-in-belowout"),
        (spend(&[coin, coin], 1, 500), "bad-txns-inputs-duplicate"),
        (
            spend(&[coin, (OutPoint::null(), 0)], 1, 500),
            "bad-txns-prevout-null",
        ),
    ] {
        invalid(pair, &tx, [reason; 2]);
    }
    valid(pair, &worth(coin.1));

    let missing = ["missing-inputs", "bad-txns-inputs-missingorspent"];
    let unknown = (OutPoint::new(Txid::hash(b"unknown"), 0), 100_000);
    for gone in [coin, unknown] {
        invalid(pair, &spend(&[gone], 1, 500), missing);
    }
    let parent = edited(pair.coin(), |tx| tx.output.push(data(4)));
    let child = spend(&[output(&parent, 0)], 1, 500);
    let rival = spend(&[output(&parent, 0)], 2, 500);
    let burnt = spend(&[output(&parent, 0), output(&parent, 1)], 1, 500);
    for order in [
        vec![&child, &parent],
        vec![&parent, &child, &rival],
        vec![&parent, &burnt],
        vec![&parent, &parent],
    ] {
        pair.judge(&Vec::from_iter(order.into_iter().cloned()), missing[1]);
    }
    pair.judge(&[parent, child.clone()], "");
    invalid(pair, &child, ["txn-already-known", "bad-txns-BIP30"]);

    let reward = pair.draft(&[]).txdata.remove(0);
    pair.refuse(&reward, "coinbase");
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn maturity() {
    let pair = &mut Pair::funded(&[], 1);
    let [ripe, unripe] = [2, 3].map(|height| spend(&[pair.reward(height)], 1, 500));
    invalid(pair, &unripe, ["bad-txns-premature-spend-of-coinbase"; 2]);
    pair.send(&ripe);
    pair.mine(1);
    pair.send(&unripe);
    // Each block that goes takes one of the two out of the mempool.
    for _ in 0..2 {
        pair.same("invalidateblock", json!([pair.tip()]));
        pair.same_state();
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn absolute_locks() {
    let pair = &mut Pair::funded(&[], 4);
    let not_final = ["non-final", "bad-txns-nonfinal"];
    let (coin, tip) = (pair.coin(), pair.height());
    invalid(pair, &locked(coin, tip + 1, 0xffff_fffe), not_final);
    invalid(pair, &locked(coin, 499_999_999, 0), not_final);
    valid(pair, &locked(coin, tip, 0));

    // BIP113: the median time counts, not the clock.
    pair.wait(5000);
    let (coin, median) = (pair.coin(), pair.median_time());
    invalid(pair, &locked(coin, median, 0), not_final);
    valid(pair, &locked(coin, median - 1, 0));
    let coin = pair.coin();
    valid(pair, &locked(coin, u32::MAX, u32::MAX));
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn relative_locks() {
    const SECONDS: u32 = 1 << 22;
    let pair = &mut Pair::funded(&[], 8);
    let not_final = ["non-BIP68-final", "bad-txns-nonfinal"];
    let made_at = pair
        .ours
        .rpc()
        .call("getblockheader", json!([pair.hash(100)]));
    let made_at = made_at.unwrap()["mediantime"].as_u64().unwrap() as u32;

    let coin = pair.coin();
    invalid(pair, &locked(coin, 0, 2), not_final);
    valid(pair, &locked(coin, 0, 1));
    let [old, disabled, timed, parent] = [(); 4].map(|()| pair.coin());
    let mut old = locked(old, 0, 1000);
    old.version = Version(-1);
    pair.judge(from_ref(&old), not_final[1]);
    old.version = Version::ONE;
    valid(pair, &old);
    valid(pair, &locked(disabled, 0, 1 << 31 | 1000));

    let parent = spend(&[parent], 1, 500);
    let child = |sequence| locked(output(&parent, 0), 0, sequence);
    pair.send(&parent);
    for sequence in [1, SECONDS | 1] {
        pair.refuse(&child(sequence), not_final[0]);
        pair.judge(&[parent.clone(), child(sequence)], not_final[1]);
    }
    pair.judge(&[parent.clone(), child(SECONDS)], "");

    // Six blocks of eleven set the median: one second short of 512, and then just there.
    let timed = locked(timed, 0, SECONDS | 1);
    for time in [made_at + 511, made_at + 512] {
        invalid(pair, &timed, not_final);
        while pair.median_time() < time {
            let mut block = pair.draft(&[]);
            block.header.time = time;
            pair.submit(&block, "");
        }
    }
    pair.send(&timed);
    pair.same("invalidateblock", json!([pair.tip()]));
    pair.same_state();
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn scripts_under_each_soft_fork() {
    let pair = &mut Pair::funded(&[], 8);
    let none = ScriptBuf::new;
    let (equals_5, cltv, csv) = (script("55 87"), script("0164 b1"), script("52 b2"));
    // A multisig of no keys, and a signature check that must fail.
    let multisig = script("00 00 ae");
    let not_signed = script(&format!("21 02{} ac 91", "11".repeat(32)));
    let [p2sh, p2wsh, by_height, by_age, dummy, der] = pair.lock([
        equals_5.to_p2sh(),
        equals_5.to_p2wsh(),
        cltv.to_p2wsh(),
        csv.to_p2wsh(),
        multisig.to_p2wsh(),
        not_signed.to_p2wsh(),
    ]);
    let redeem = |number| script(&format!("{number} {:x}", push(&equals_5)));
    let run = |coin, item: &[u8], code: &ScriptBuf| unlock(coin, none(), &[item, code.as_bytes()]);
    let with = |mut tx: Transaction, code: &ScriptBuf| {
        tx.input[0].witness = Witness::from_slice(&[code]);
        tx
    };
    for (bad, good) in [
        (
            unlock(p2sh, redeem("54"), &[]),
            unlock(p2sh, redeem("55"), &[]),
        ),
        (run(p2wsh, &[4], &equals_5), run(p2wsh, &[5], &equals_5)),
        (
            with(locked(by_height, 99, 0), &cltv),
            with(locked(by_height, 100, 0), &cltv),
        ),
        (
            with(locked(by_age, 0, 1), &csv),
            with(locked(by_age, 0, 2), &csv),
        ),
        (run(dummy, &[1], &multisig), run(dummy, &[], &multisig)),
        (run(der, &[1, 1], &not_signed), run(der, &[], &not_signed)),
    ] {
        invalid(pair, &bad, SCRIPT_FAILS);
        valid(pair, &good);
    }

    let secp = Secp256k1::new();
    let (key, _) = Keypair::from_seckey_slice(&secp, &[1; 32])
        .unwrap()
        .x_only_public_key();
    let tree = TaprootBuilder::new().add_leaf(0, equals_5.clone()).unwrap();
    let tree = tree.finalize(&secp, key).unwrap();
    let control = tree.control_block(&(equals_5.clone(), LeafVersion::TapScript));
    let control = control.unwrap().serialize();
    let [coin] = pair.lock([ScriptBuf::new_p2tr_tweaked(tree.output_key())]);
    let leaf = |item, code: &ScriptBuf| unlock(coin, none(), &[&[item], code.as_bytes(), &control]);
    for bad in [
        leaf(4, &equals_5),
        leaf(4, &script("54 87")),
        unlock(coin, none(), &[&[1; 64]]),
        unlock(coin, none(), &[]),
    ] {
        invalid(pair, &bad, SCRIPT_FAILS);
    }
    valid(pair, &leaf(5, &equals_5));
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn outputs_that_are_no_coins() {
    let pair = &mut Pair::funded(&[], 1);
    let tx = edited(pair.coin(), |tx| {
        let long = |bytes| pay(1, vec![0x61; bytes].into());
        let odd = ["", "6a", "6a4c", "4c", "ff"].map(|hex| pay(1, script(hex)));
        tx.output.extend([long(10_000), long(10_001)]);
        tx.output.extend(odd);
    });
    pair.judge(from_ref(&tx), "");
    pair.same("gettxoutsetinfo", json!([]));
    pair.same("invalidateblock", json!([pair.tip()]));
    pair.same_state();
}
