//! The coin set: one coin, its totals, a search, and its dump.

use secureprune_regtest::{Workload, json};

use super::addresses::{KEY, TPUB};
use super::bad_hashes;
use crate::pair::Pair;
use crate::pair::spend::{data, edited, open_address, output, spend};

pub const METHODS: &str = "dumptxoutset gettxout gettxoutsetinfo loadtxoutset scantxoutset";

fn single_coins(pair: &mut Pair) {
    let (spent, kept) = (pair.coin(), pair.coin());
    let tx = edited(spent, |tx| tx.output.push(data(3)));
    pair.send(&tx);
    pair.send(&spend(&[output(&tx, 0)], 1, 500));
    let pooled = pair.ours.rpc().mempool().unwrap();
    let made = pooled.iter().flat_map(|id| [0, 1, 2].map(|n| (*id, n)));
    let old = [spent, kept, pair.reward(9)].map(|(coin, _)| (coin.txid, coin.vout));
    for (txid, n) in made.chain(old) {
        pair.each(
            "gettxout",
            json!([[txid, n], [txid, n, true], [txid, n, false]]),
        );
    }
    let txid = kept.0.txid;
    pair.each(
        "gettxout",
        json!([[txid, -1], [txid, 0.5], [txid, u32::MAX]]),
    );
    for hash in bad_hashes() {
        pair.same("gettxout", json!([hash, 0]));
    }
}

fn totals(pair: &mut Pair) {
    pair.each(
        "gettxoutsetinfo",
        json!([
            [],
            ["hash_serialized_3"],
            ["muhash"],
            ["none"],
            ["none", null, false],
            ["sha256"],
            ["muhash", 1],
            ["muhash", pair.tip()],
            [null, 1]
        ]),
    );
}

fn scans(pair: &mut Pair) {
    let workload = Workload::new(1);
    let mut wanted = workload.descriptors();
    for address in &workload.addresses()[..6] {
        pair.same("generatetoaddress", json!([1, address]));
    }
    for text in [
        format!("pk({KEY})"),
        format!("pkh({KEY})"),
        format!("sh(wpkh([01020304/5h]{KEY}))"),
        format!("wsh(multi(1,{KEY},{TPUB}/7))"),
        format!("tr({TPUB}/0,pk({TPUB}/1))"),
        format!("wpkh({TPUB}/1/1000)"),
        "raw(51)".into(),
    ] {
        pair.same("generatetodescriptor", json!([1, text]));
        wanted.push(text);
    }
    let ranged = format!("wpkh({TPUB}/<0;1>/*)");
    wanted.extend([format!("combo({KEY})"), format!("addr({})", open_address())]);
    wanted.push(ranged.clone());
    for text in &wanted {
        pair.same("scantxoutset", json!(["start", [text]]));
    }
    for range in [
        json!(999),
        json!([1000, 1000]),
        json!([2, 1]),
        json!(-1),
        json!([-1, 1]),
        json!([0, 1_000_000]),
        json!(1_u64 << 31),
        json!("1"),
    ] {
        pair.same(
            "scantxoutset",
            json!(["start", [{ "desc": ranged, "range": range }]]),
        );
    }
    pair.each(
        "scantxoutset",
        json!([
            ["status"], ["abort"], ["stop"], ["start"], ["start", []], ["start", [1]],
            ["start", [{}]], ["start", [{ "desc": 1 }]], ["start", ["raw(51)", "raw(51)"]],
            ["start", ["addr(x)"]], ["start", ["raw(51)#00000000"]]
        ]),
    );
}

/// Each node has its own format, so neither can judge the loading of a good file.
fn files(pair: &mut Pair) {
    let dir = tempfile::tempdir().unwrap();
    let path = |name| dir.path().join(name).display().to_string();
    pair.twin(path("ours"), path("core"));
    pair.same("dumptxoutset", json!([path("ours"), "latest"]));
    std::fs::write(path("text"), "This is no snapshot.\n".repeat(100)).unwrap();
    for params in [
        json!([path("ours"), "latest"]),
        json!([path("new")]),
        json!([path("new"), "oldest"]),
        json!([path("new"), "latest", { "rollback": 1 }]),
        json!([path("missing/new"), "latest"]),
    ] {
        pair.same_code("dumptxoutset", params);
    }
    for name in ["missing", "text", "ours"] {
        pair.same_code("loadtxoutset", json!([path(name)]));
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    totals(&mut Pair::new(&[]));
    let pair = &mut Pair::funded(&["-prune=1"], 300);
    single_coins(pair);
    scans(pair);
    totals(pair);
    files(pair);
    pair.has_compared(METHODS);
}
