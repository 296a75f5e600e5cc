//! Standardness and dust: what a block may hold and the mempool does not take.

use bitcoin::transaction::Version;
use bitcoin::{Amount, ScriptBuf, Transaction, TxOut};
use secureprune_regtest::json;

use crate::pair::Pair;
use crate::pair::spend::{data, edited, output, pay, push, script, spend, unlock};

const KEY: &str = "21 0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";

/// An empty `reason` means that it is taken.
#[track_caller]
fn offer(pair: &mut Pair, tx: &Transaction, reason: &str) {
    match reason {
        "" => pair.send(tx),
        _ => pair.refuse(tx, reason),
    }
}

#[track_caller]
fn offer_outputs(pair: &mut Pair, outputs: &[TxOut], reason: &str) {
    let tx = edited(pair.coin(), |tx| tx.output.extend_from_slice(outputs));
    offer(pair, &tx, reason);
}

fn multisig(keys: usize) -> ScriptBuf {
    script(&format!("51 {} 5{keys} ae", KEY.repeat(keys)))
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn outputs_and_sizes() {
    let pair = &mut Pair::funded(&[], 50);
    for (version, reason) in [(0, "version"), (1, ""), (3, ""), (4, "version")] {
        let tx = edited(pair.coin(), |tx| tx.version = Version(version));
        offer(pair, &tx, reason);
    }
    for odd in ["", "51", "6a61", "6a4c", "0003010203"] {
        offer_outputs(pair, &[pay(1000, script(odd))], "scriptpubkey");
    }
    offer_outputs(pair, &[pay(1000, multisig(4))], "scriptpubkey");
    offer_outputs(pair, &[data(0), data(80), data(5000)], "");

    let hash = |bytes| "11".repeat(bytes);
    for (kind, least) in [
        (script(&format!("76a914 {} 88ac", hash(20))), 546),
        (script(&format!("a914 {} 87", hash(20))), 540),
        (script(&format!("0014 {}", hash(20))), 294),
        (script(&format!("5120 {}", hash(32))), 330),
        (script(&format!("6028 {}", hash(40))), 354),
        (script(&format!("{KEY} ac")), 576),
        (script("51024e73"), 240),
        (multisig(3), 786),
    ] {
        offer_outputs(pair, &[pay(least - 1, kind.clone())], "dust");
        offer_outputs(pair, &[pay(least, kind)], "");
    }

    for (bytes, reason) in [(99_886, "tx-size"), (99_885, "")] {
        offer_outputs(pair, &[data(bytes)], reason);
    }
    for (bytes, reason) in [(2, "tx-size-small"), (3, "")] {
        let tx = edited(pair.coin(), |tx| tx.output = vec![data(bytes)]);
        offer(pair, &tx, reason);
    }
    // Each of these costs 80, and makes the transaction count as larger than it is.
    for (count, reason) in [(201, "bad-txns-too-many-sigops"), (200, "")] {
        let mut tx = spend(&[pair.coin()], 1, 500_000);
        tx.output.extend(vec![pay(1000, multisig(1)); count]);
        offer(pair, &tx, reason);
    }
    pair.same("getrawmempool", json!([true]));
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn inputs_and_witnesses() {
    let pair = &mut Pair::funded(&[], 20);
    let none = ScriptBuf::new;
    let coin = pair.coin();
    pair.refuse(&unlock(coin, script("61"), &[]), "scriptsig-not-pushonly");
    pair.refuse(&unlock(coin, push([0; 1648]), &[]), "scriptsig-size");

    let sigops = |count| script(&format!("0063 {} 6851", "ac".repeat(count)));
    let [bare, future, anchor, p2sh_15, p2sh_16] = pair.lock([
        script("51"),
        script("52020001"),
        script("51024e73"),
        sigops(15).to_p2sh(),
        sigops(16).to_p2sh(),
    ]);
    let odd_input = "bad-txns-nonstandard-inputs";
    let odd_witness = "bad-witness-nonstandard";
    for (tx, reason) in [
        (unlock(bare, none(), &[]), odd_input),
        (unlock(future, none(), &[]), odd_input),
        (unlock(p2sh_16, push(sigops(16)), &[]), odd_input),
        (unlock(p2sh_15, none(), &[]), odd_input),
        (unlock(p2sh_15, push(sigops(15)), &[&[1]]), odd_witness),
        (unlock(p2sh_15, push(sigops(15)), &[]), ""),
        (unlock(anchor, none(), &[&[1]]), odd_witness),
        (unlock(anchor, none(), &[]), ""),
    ] {
        offer(pair, &tx, reason);
    }

    // A witness script that drops its items, padded with pushes that never run.
    let code = |items, pad| {
        script(&format!(
            "{} 0063 {} 6851",
            "75".repeat(items),
            "00".repeat(pad)
        ))
    };
    for (items, size, pad, reason) in [
        (1, 81, 0, odd_witness),
        (101, 1, 0, odd_witness),
        (0, 0, 3597, odd_witness),
        (100, 80, 3496, ""),
    ] {
        let (code, item) = (code(items, pad), vec![1; size]);
        let [coin] = pair.lock([code.to_p2wsh()]);
        let witness = [vec![&item[..]; items], vec![code.as_bytes()]].concat();
        offer(pair, &unlock(coin, none(), &witness), reason);
    }
    let [taproot] = pair.lock([script(&format!("5120 {}", &KEY[5..]))]);
    for witness in [
        &[&[1; 64][..], &[0x50]][..],
        &[&[1; 81], &[0x51], &[0xc0; 33]],
    ] {
        pair.refuse(&unlock(taproot, none(), witness), odd_witness);
    }

    let drops = script("75 51");
    let [coin] = pair.lock([drops.to_p2wsh()]);
    let [first, second] = [1, 2].map(|item| unlock(coin, none(), &[&[item], drops.as_bytes()]));
    pair.send(&first);
    pair.refuse(&first, "txn-already-in-mempool");
    pair.refuse(&second, "txn-same-nonwitness-data-in-mempool");
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn dust_that_a_child_must_spend() {
    let pair = &mut Pair::funded(&["-minrelaytxfee=0"], 2);
    let mut parent = spend(&[pair.coin()], 1, 0);
    let dust = TxOut {
        value: Amount::ZERO,
        ..parent.output[0].clone()
    };
    parent.output.extend([dust.clone(), dust]);
    pair.refuse(&parent, "dust");
    parent.output.pop();
    let (change, dust) = (output(&parent, 0), output(&parent, 1));
    let careless = spend(&[change], 1, 500);
    let package = [&parent, &careless].map(bitcoin::consensus::encode::serialize_hex);
    pair.same("testmempoolaccept", json!([package]));
    pair.send(&parent);
    pair.refuse(&careless, "missing-ephemeral-spends");
    pair.mine(1);
    pair.send(&spend(&[change, dust], 1, 500));
    pair.mine(1);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn flags_change_both_policies_alike() {
    let strict = [
        "-datacarriersize=50",
        "-permitbaremultisig=0",
        "-dustrelayfee=0.0001",
        "-incrementalrelayfee=0.00002",
        "-blockmintxfee=0.0005",
    ];
    let pair = &mut Pair::funded(&strict, 9);
    offer_outputs(pair, &[data(23), data(24)], "datacarrier");
    offer_outputs(pair, &[data(23), data(23)], "");
    offer_outputs(pair, &[pay(5000, multisig(1))], "bare-multisig");
    offer_outputs(pair, &[pay(799, script("51024e73"))], "dust");
    for (fee, reason) in [(191, "min relay fee"), (192, ""), (4799, ""), (4800, "")] {
        let tx = spend(&[pair.coin()], 1, fee);
        offer(pair, &tx, reason);
    }
    pair.mine(1);
    pair.same("getmempoolinfo", json!([]));
    pair.same("getmininginfo", json!([]));

    let pair = &mut Pair::funded(&["-acceptnonstdtxn", "-datacarrier=0"], 2);
    offer_outputs(
        pair,
        &[pay(1, script("51")), data(9), pay(0, multisig(4))],
        "",
    );
    pair.same("getmempoolinfo", json!([]));
    pair.mine(1);
}
