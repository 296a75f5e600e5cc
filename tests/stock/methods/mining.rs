//! Making blocks, templates, and taking blocks and headers from outside.

use bitcoin::BlockHash;
use bitcoin::block::Version;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::hashes::Hash;
use secureprune_regtest::json;

use super::addresses::{KEY, TPUB};
use crate::pair::Pair;
use crate::pair::spend::{open_address, output, spend};

pub const METHODS: &str = "generateblock generatetoaddress generatetodescriptor getblocktemplate \
    getmininginfo getnetworkhashps submitblock submitheader";

fn generating(pair: &mut Pair) {
    let address = open_address();
    pair.each(
        "generatetoaddress",
        json!([
            [0, address], [-1, address], [2, address, 1000], [1, address, 0], [1, "x"],
            [1.5, address], { "address": address, "nblocks": 1 }
        ]),
    );
    pair.same("getmininginfo", json!([]));
    for text in [
        format!("combo({KEY})"),
        format!("tr({TPUB}/1)"),
        format!("addr({address})"),
        "raw(6a)".into(),
        format!("wpkh({TPUB}/*)"),
        format!("wpkh({TPUB}/<0;1>)"),
        format!("wpkh({TPUB}/1h)"),
        "raw(51)#00000000".into(),
    ] {
        pair.same("generatetodescriptor", json!([1, text]));
        pair.same("generateblock", json!([text, []]));
        pair.same_state();
    }
    pair.same_code("generatetodescriptor", json!([1, address]));

    let parent = spend(&[pair.coin()], 1, 500);
    let child = serialize_hex(&spend(&[output(&parent, 0)], 1, 500));
    pair.send(&parent);
    let parent = parent.compute_txid();
    pair.each(
        "generateblock",
        json!([
            ["x", []],
            [address, ["1".repeat(64)]],
            [address, ["00"]],
            [address, [1]],
            [address, [child, parent]],
            [address, [parent], false],
            [address, [parent, child], true]
        ]),
    );
    pair.same_state();
    pair.same("getmininginfo", json!([]));
}

fn templates(pair: &mut Pair) {
    let parent = spend(&[pair.coin()], 2, 500);
    let child = spend(&[output(&parent, 0), output(&parent, 1)], 1, 9000);
    for tx in [parent, child, spend(&[pair.coin()], 1, 700)] {
        pair.send(&tx);
    }
    let rules = ["segwit"];
    pair.each(
        "getblocktemplate",
        json!([
            [{ "rules": rules }],
            [{ "rules": ["segwit", "taproot"], "mode": "template", "capabilities": ["longpoll"] }],
            [{ "rules": rules, "longpollid": format!("{}0", pair.hash(1)) }],
            [{ "rules": rules, "longpollid": "abc" }],
            [{}], [{ "rules": [] }], [{ "rules": "segwit" }], [{ "rules": [1] }],
            [{ "rules": rules, "mode": "other" }], [{ "rules": rules, "mode": 1 }],
            [{ "mode": "proposal" }], [{ "mode": "proposal", "data": "00" }]
        ]),
    );
    pair.same("getmininginfo", json!([]));
    pair.mine(1);
}

#[track_caller]
fn submit_header(pair: &mut Pair, block: &bitcoin::Block, meets: bool) -> BlockHash {
    let (ours, core) = pair.forms(block, meets);
    let ours = ours.header.pow_header();
    for _ in 0..2 {
        pair.hand_over(
            "submitheader",
            serialize_hex(&ours),
            serialize_hex(&core.header),
        );
    }
    ours.block_hash()
}

fn submitting(pair: &mut Pair) {
    for method in ["submitblock", "submitheader"] {
        pair.each(method, json!([[""], ["00"], ["xyz"]]));
    }
    let good = pair.draft(&[]);
    let mut bad = [(); 4].map(|()| good.clone());
    bad[0].header.prev_blockhash = BlockHash::hash(b"elsewhere");
    bad[1].header.time = pair.median_time();
    bad[2].header.time += 9000;
    bad[3].header.version = Version::TWO;
    for block in &bad {
        pair.propose(block, false);
        submit_header(pair, block, true);
    }
    let unfunded = pair.draft(&[spend(&[pair.reward(1)], 1, 0)]);
    pair.propose(&unfunded, false);
    pair.propose(&good, false);
    submit_header(pair, &good, false);
    let hash = submit_header(pair, &good, true);
    for method in ["getblockchaininfo", "getchaintips"] {
        pair.same(method, json!([]));
    }
    pair.propose(&good, true);
    pair.submit(&good, "");

    let child = pair.draft(&[]);
    pair.same("invalidateblock", json!([hash]));
    bad[0].header = child.header;
    submit_header(pair, &bad[0], true);
    submit_header(pair, &good, true);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    let pair = &mut Pair::new(&[]);
    for method in ["getmininginfo", "getnetworkhashps"] {
        pair.same(method, json!([]));
    }
    let pair = &mut Pair::funded(&[], 3);
    generating(pair);
    templates(pair);
    submitting(pair);
    pair.wait(1_000_000);
    pair.mine(40);
    pair.each(
        "getnetworkhashps",
        json!([
            [],
            [1],
            [-1],
            [9999],
            [50, 100],
            [-1, 144],
            [5, 0],
            [0],
            [-2],
            [1, -2],
            [1, 999],
            [0, 999]
        ]),
    );
    pair.has_compared(METHODS);
}
