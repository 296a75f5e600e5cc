//! Making, reading and sending transactions, and reading the mempool.

mod mempool;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::transaction::Version;
use bitcoin::{ScriptBuf, Sequence, Transaction};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_regtest::{Value, Workload, json};

use super::addresses::KEY;
use super::bad_hashes;
use crate::pair::Pair;
use crate::pair::spend::{data, edited, open_address, output, pay, script, spend};
use mempool::{estimating, moving_files, prioritising, reading_the_mempool};

pub const METHODS: &str = "createrawtransaction decoderawtransaction estimaterawfee \
    estimatesmartfee getmempoolancestors getmempoolcluster getmempooldescendants getmempoolentry \
    getmempoolfeeratediagram getmempoolinfo getprioritisedtransactions getrawmempool \
    getrawtransaction importmempool prioritisetransaction savemempool sendrawtransaction \
    submitpackage testmempoolaccept";

fn creating(pair: &mut Pair) {
    let (txid, address) = ("1".repeat(64), open_address().to_string());
    let other = Workload::new(1).address().to_string();
    let input = json!([{ "txid": txid, "vout": 1 }]);
    for inputs in [
        json!([]),
        json!(null),
        json!([1]),
        json!([{}]),
        json!([{ "txid": "abc", "vout": 0 }]),
        json!([{ "txid": txid }]),
        json!([{ "txid": txid, "vout": -1 }]),
        json!([{ "txid": txid, "vout": "0" }]),
        json!([{ "txid": txid, "vout": 1_u64 << 31 }]),
    ] {
        pair.same("createrawtransaction", json!([inputs, {}]));
    }
    for sequence in [
        json!(0),
        json!(u32::MAX),
        json!(-1),
        json!(1_u64 << 32),
        json!("1"),
    ] {
        let inputs = json!([{ "txid": txid, "vout": 0, "sequence": sequence }]);
        pair.each(
            "createrawtransaction",
            json!([[inputs, {}], [inputs, {}, 0, true]]),
        );
    }
    for outputs in [
        json!({ &address: 1, "data": "00ff", &other: "0.00000001" }),
        json!([{ &other: 21_000_000 }, { "data": 1234 }, { &address: 0 }]),
        json!([{ "data": "01" }, { "data": "02" }]),
        json!([{ &address: 1 }, { address.to_uppercase(): 1 }]),
        json!([{ &address: 1, &other: 1 }]),
        json!([{}]),
        json!([1]),
        json!({ "x": 1 }),
        json!({ "x": -1 }),
        json!({ &address: -1 }),
        json!({ &address: 21_000_001 }),
        json!({ &address: "0.000000001" }),
        json!({ &address: true }),
        json!({ "data": "" }),
        json!({ "data": "0" }),
        json!({ "data": "05".repeat(600) }),
        json!(null),
        json!("x"),
    ] {
        pair.same("createrawtransaction", json!([input, outputs]));
    }
    pair.each(
        "createrawtransaction",
        json!([
            [input, {}, 5],
            [input, {}, 5, false],
            [input, {}, 0, false],
            [input, {}, -1],
            [input, {}, u32::MAX],
            [input, {}, 1_u64 << 32],
            [input, {}, null, null, 3],
            [input, {}, 0, true, 0],
            [input, {}, 0, true, 4],
            [input, {}, 0, true, -1]
        ]),
    );
}

/// Scripts of every kind and near misses of each, every opcode, and random bytes.
fn odd_scripts() -> Vec<ScriptBuf> {
    let (hash, x) = ("11".repeat(20), &KEY[2..]);
    let signature = format!("3044 0220{x} 0220{x}");
    let mut scripts: Vec<_> = [
        format!("76a914{hash}88ac"),
        format!("a914{hash}87"),
        format!("0014{hash}"),
        format!("0015{hash}00"),
        format!("5114{hash}"),
        format!("5120{x}"),
        format!("5120{}", "ff".repeat(32)),
        format!("21{KEY}ac"),
        format!("4c21{KEY}ac"),
        format!("2105{x}ac"),
        format!("4104{x}{x}ac"),
        format!("4106{x}{x}ac"),
        format!("51 21{KEY} 4104{x}{x} 52ae"),
        format!("51 4c21{KEY} 51ae"),
        format!("51 4107{x}{x} 51ae"),
        format!("52 21{KEY} 51ae"),
        format!("00 21{KEY} 51ae"),
        format!("0111 {} 0111 ae", format!("21{KEY}").repeat(17)),
        format!("4c0111 {} 0111 ae", format!("21{KEY}").repeat(17)),
        format!("6a 47{signature}01"),
        "51024e73".into(),
        "0181 0180 020001 04ffffffff 050000000001 4c00 4d0100ff".into(),
        "6a50".into(),
        String::new(),
    ]
    .iter()
    .map(|hex| script(hex))
    .collect();
    scripts.extend([0, 1, 2, 3, 4, 0x81, 0x83].map(|n| script(&format!("47{signature}{n:02x}"))));
    scripts.extend((0..=255).map(|opcode| vec![opcode].into()));
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    for _ in 0..200 {
        let bytes = (0..rng.gen_range(2..12)).map(|_| rng.r#gen::<u8>() >> rng.gen_range(0..7));
        scripts.push(Vec::from_iter(bytes).into());
    }
    scripts
}

fn decoding(pair: &mut Pair) {
    let coin = pair.coin();
    for script in odd_scripts() {
        let tx = edited(coin, |tx| {
            tx.input[0].script_sig = script.clone();
            tx.output = vec![pay(1, script)];
        });
        pair.same("decoderawtransaction", json!([serialize_hex(&tx)]));
    }
    let extreme = edited(coin, |tx| {
        tx.version = Version(-1);
        tx.input[0].witness.push([]);
        tx.output = vec![pay(u64::MAX, script("")), pay(1 << 63, script(""))];
    });
    let legacy = serialize_hex(&edited(coin, |tx| tx.input[0].witness.clear()));
    let (head, tail) = (&legacy[..8], &legacy[8..legacy.len() - 8]);
    for hex in [
        serialize_hex(&extreme),
        serialize_hex(&pair.draft(&[]).txdata[0]),
        legacy.to_uppercase(),
        format!("{legacy}00"),
        format!("{head}0001{tail}0000000000"),
        format!("{head}0002{tail}00000000"),
        format!("{head}000000000000"),
        format!("{head}0001000000000000"),
        format!("{head}00010000000000000000016a00000000"),
        String::new(),
        "0".into(),
    ] {
        pair.each(
            "decoderawtransaction",
            json!([[hex], [hex, true], [hex, false]]),
        );
        pair.same("testmempoolaccept", json!([[hex]]));
    }
}

fn sending(pair: &mut Pair) -> Transaction {
    let lavish = serialize_hex(&spend(&[pair.coin()], 1, 960_001));
    for limit in [
        json!(null),
        json!(0.1),
        json!(1),
        json!(-1),
        json!("x"),
        json!([]),
        json!("0.10000011"),
    ] {
        pair.same("testmempoolaccept", json!([[lavish], limit]));
        pair.same("sendrawtransaction", json!([lavish, limit]));
    }
    let burning = edited(pair.coin(), |tx| {
        tx.input[0].sequence = Sequence::ZERO;
        tx.output.push(pay(1000, data(1).script_pubkey));
    });
    let hex = serialize_hex(&burning);
    pair.each(
        "sendrawtransaction",
        json!([
            ["00"],
            [hex],
            [hex, 0, "0.00000999"],
            [hex, 0, -1],
            [hex, 0, "0.00001"],
            [lavish]
        ]),
    );
    pair.each(
        "testmempoolaccept",
        json!([[[1]], [[hex, "00"]], [vec![1; 26]]]),
    );
    let child = spend(&[output(&burning, 0)], 9, 90_000);
    pair.send(&child);
    for vout in 0..9 {
        pair.send(&spend(
            &[output(&child, vout)],
            1,
            100 * u64::from(vout + 1),
        ));
    }
    child
}

fn look_up(pair: &mut Pair, txid: &Value, block: &Value) {
    for verbosity in [
        json!(null),
        json!(0),
        json!(true),
        json!(1),
        json!(2),
        json!(3),
        json!(-1),
        json!("1"),
    ] {
        pair.same("getrawtransaction", json!([txid, verbosity, block]));
    }
}

fn looking_up(pair: &mut Pair, tx: &Transaction) {
    let (txid, anywhere) = (json!(tx.compute_txid()), Value::Null);
    look_up(pair, &txid, &anywhere);
    let block = json!(pair.mine(1));
    pair.mine(1);
    pair.same("sendrawtransaction", json!([serialize_hex(tx)]));
    let [genesis, reward] = [0, 102].map(|height| json!(pair.reward(height).0.txid));
    for place in [&anywhere, &block, &json!(pair.tip()), &json!(pair.hash(0))] {
        for txid in [&txid, &reward, &genesis] {
            look_up(pair, txid, place);
        }
    }
    for hash in bad_hashes() {
        pair.each("getrawtransaction", json!([[hash], [txid, 0, hash]]));
    }
    pair.each("getindexinfo", json!([[], ["txindex"], ["other"]]));
    pair.same("invalidateblock", json!([block]));
    look_up(pair, &txid, &block);
    look_up(pair, &txid, &anywhere);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    let pair = &mut Pair::funded(&[], 4);
    creating(pair);
    decoding(pair);
    estimating(pair);
    reading_the_mempool(pair);
    let tx = sending(pair);
    reading_the_mempool(pair);
    prioritising(pair, &tx);
    moving_files(pair);
    looking_up(pair, &tx);
    reading_the_mempool(pair);
    pair.same("submitpackage", json!([[serialize_hex(&tx)]]));
    pair.has_compared(METHODS);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree_with_a_transaction_index() {
    let pair = &mut Pair::funded(&["-txindex"], 2);
    let tx = sending(pair);
    looking_up(pair, &tx);
}
