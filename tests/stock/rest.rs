//! REST answers as Core's does, on the very same blocks.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{BlockHash, Transaction};
use secureprune_regtest::{NodeBuilder, Value, json};

use crate::common::{self, fetch};
use crate::pair::Pair;
use crate::pair::spend::{open_address, output, spend};

/// The RPC whose list of allowed differences holds for each route.
const LIKE: [(&str, &str); 4] = [
    ("block/", "getblock"),
    ("chaininfo", "getblockchaininfo"),
    ("headers/", "getblockheader"),
    ("mempool/info", "getmempoolinfo"),
];

fn pair(flags: &[&str]) -> Pair {
    let prepare = |node: NodeBuilder| node.flag("-rest").flags(flags.to_vec());
    let ours = common::node().flag("-commitment=coinbase").archive();
    Pair::of(prepare(ours), prepare(common::core()))
}

/// Core mines, and we are handed the block.
fn include(pair: &Pair, transactions: &[Transaction]) -> BlockHash {
    let hash = pair.core.rpc().mine_block(&open_address(), transactions);
    let block = pair.core.rpc().block(hash.unwrap()).unwrap();
    let verdict = (pair.ours.rpc()).call("submitblock", json!([serialize_hex(&block)]));
    assert_eq!(verdict.unwrap(), Value::Null);
    block.block_hash()
}

/// Compares the status, the type and the body.
#[track_caller]
fn same_for(pair: &mut Pair, method: &str, path: &str, body: &[u8]) {
    let target = format!("/rest/{path}");
    let answers = [&pair.ours, &pair.core].map(|node| {
        let answer = fetch(node, method, &target, body);
        let kind = answer.content_type.as_str();
        let mut body = match kind {
            "application/json" => serde_json::from_slice(&answer.body).unwrap(),
            "application/octet-stream" => json!(hex::encode(&answer.body)),
            _ => json!(answer.text()),
        };
        // This Core lacks both: see `methods/deployments.rs`.
        if let Some(Value::Object(deployments)) = body.get_mut("deployments") {
            deployments.retain(|name, _| name != "taproot" && name != "testdummy");
        }
        let kind = Some(kind).filter(|_| !answer.body.is_empty());
        Ok(json!([answer.status, kind, body]))
    });
    let like = LIKE.iter().find(|(route, _)| path.starts_with(route));
    pair.compare(like.map_or("REST", |it| it.1), &json!(path), answers);
}

/// `*` in a path stands for each format, and for some that are none.
#[track_caller]
fn same<S: AsRef<str>>(pair: &mut Pair, paths: impl IntoIterator<Item = S>) {
    for path in paths {
        for format in [".bin", ".hex", ".json", ".xml", ".", ""] {
            same_for(pair, "GET", &path.as_ref().replace('*', format), b"");
        }
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn every_route_agrees_in_every_format() {
    let pair = &mut pair(&["-txindex", "-blockfilterindex"]);
    for _ in 0..100 {
        include(pair, &[]);
    }
    let fan = spend(&[pair.reward(1)], 10, 1_000);
    let child = spend(&[output(&fan, 0), output(&fan, 1)], 1, 1_000);
    let full = include(pair, &[fan.clone(), child]);
    let stale = include(pair, &[]);
    pair.same("getblockfilter", json!([stale]));
    pair.same("invalidateblock", json!([stale]));
    let waiting = spend(&[output(&fan, 2)], 1, 1_000);
    pair.send(&waiting);

    let blocks = [pair.hash(0), pair.hash(98), full, stale].map(|hash| hash.to_string());
    let no_hashes = ["1".repeat(64), "z".repeat(64), "abc".into(), String::new()];
    for hash in blocks.iter().chain(&no_hashes) {
        let routes = "block block/notxdetails headers headers/2 spenttxouts deploymentinfo \
                      blockfilter/basic blockfilterheaders/basic blockfilterheaders/basic/2 \
                      blockfilter blockfilter/rich blockfilterheaders blockfilterheaders/rich \
                      headers/1/2 spenttxouts/1 blockfilter/basic/1 blockfilterheaders/basic/1/2";
        same(
            pair,
            routes.split_whitespace().map(|it| format!("{it}/{hash}*")),
        );
        same(pair, [format!("blockpart/{hash}*?offset=3&size=90")]);
    }
    let early = pair.hash(3);
    for count in ["1", "2000", "2001", "0", "-1", "+1", "%32", "x", ""] {
        same(pair, [format!("headers/{early}*?count={count}&count=7")]);
    }
    let size = pair.core.rpc().block(full).unwrap().total_size();
    for query in [
        format!("offset=0&size={size}"),
        format!("offset=1&size={size}"),
        format!("offset={size}&size=0"),
        format!("offset=1&size={}", u64::MAX),
        "offset=0&size=0".into(),
        "offset=0".into(),
        "size=1".into(),
        "offset=-1&size=1".into(),
    ] {
        same(pair, [format!("blockpart/{full}*?{query}")]);
    }
    let heights = ["0", "101", "102", "-1", "+1", "2147483648", "x", ""];
    same(pair, heights.map(|it| format!("blockhashbyheight/{it}*")));

    let [mined, pooled] = [&fan, &waiting].map(|tx| tx.compute_txid().to_string());
    let txids = [&mined, &pooled].into_iter().chain(&no_hashes);
    same(pair, txids.map(|txid| format!("tx/{txid}*")));
    let outputs = |count| {
        (0..count)
            .map(|n| format!("/{mined}-{n}"))
            .collect::<String>()
    };
    for list in [
        format!("{}/{pooled}-0", outputs(14)),
        outputs(16),
        format!("/{mined}"),
        format!("/{mined}-+1"),
        format!("/{mined}-0-0"),
        format!("/{mined}-4294967296"),
        "/".into(),
        String::new(),
    ] {
        same(
            pair,
            ["", "/checkmempool"].map(|it| format!("getutxos{it}{list}*")),
        );
    }
    for path in [
        "getutxos.json",
        "getutxos.bin",
        &format!("getutxos/{mined}-3.bin"),
    ] {
        same_for(pair, "POST", path, b"{\"checkmempool");
    }

    let others = "chaininfo* deploymentinfo* mempool/info* mempool/contents* mempool/all* \
                  mempool/contents*?verbose=false mempool/contents*?verbose=TRUE \
                  mempool/contents*?mempool_sequence=true mempool/contents*?mempool_sequence \
                  mempool/contents*?verbose=false&mempool_sequence=true nothing* tx*";
    same(pair, others.split_whitespace());
    for method in ["POST", "PUT", "DELETE"] {
        same_for(pair, method, "blockhashbyheight/1.hex", b"");
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn what_is_not_indexed_or_not_downloaded_is_refused_alike() {
    let pair = &mut pair(&[]);
    let hash = include(pair, &[]);
    let txid = pair.reward(1).0.txid;
    let unsent = json!([open_address(), [], false]);
    let unsent = pair.core.rpc().call("generateblock", unsent).unwrap();
    pair.same(
        "submitheader",
        json!([unsent["hex"].as_str().unwrap()[..160]]),
    );
    let bare = unsent["hash"].as_str().unwrap();
    same(
        pair,
        [
            format!("tx/{txid}*"),
            format!("blockfilter/basic/{hash}*"),
            format!("blockfilterheaders/basic/{hash}*"),
            format!("block/{bare}*"),
            format!("headers/{bare}*"),
            format!("spenttxouts/{bare}*"),
        ],
    );
}
