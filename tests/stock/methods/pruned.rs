//! What a pruned node says.

use secureprune_regtest::json;

use crate::common;
use crate::pair::{Pair, START};

pub const METHODS: &str = "getblockfrompeer pruneblockchain";

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    Pair::new(&[]).same("pruneblockchain", json!([0]));

    // Core keeps 288 blocks and deletes whole files, which -fastprune makes small.
    let core = common::core().flags(["-prune=1", "-fastprune"]);
    let pair = &mut Pair::of(common::node().flag("-prune=1").snapshots(300, 10), core);
    pair.mine(650);
    let (old, txid) = (pair.hash(5), pair.reward(5).0.txid);
    pair.same("getblockchaininfo", json!([]));
    pair.each(
        "pruneblockchain",
        json!([[-1], [651], [START + 90_000], [0]]),
    );

    secureprune_regtest::wait_until("a confirmed snapshot", || {
        let info = pair.ours.rpc().call("getsnapshotinfo", json!([]))?;
        Ok(info["snapshots"][0]["confirmed"] == true && info["snapshots"][0]["proved"] == true)
    })
    .unwrap();
    // Each answers with the last block that went. Asked for just Core's, we agree on all the rest.
    let last = pair
        .core
        .rpc()
        .call("pruneblockchain", json!([350]))
        .unwrap();
    assert!(last.as_i64() > Some(5), "{last}");
    pair.same("pruneblockchain", json!([last]));
    pair.same("getblockchaininfo", json!([]));
    let (unknown, tip) = ("1".repeat(64), pair.tip());
    pair.each(
        "getblockfrompeer",
        json!([[unknown, 0], [tip, 0], [old, 0], [old, -1], ["x", 0]]),
    );
    let last = last.as_u64().unwrap() as u32;
    for hash in [pair.hash(0), old, pair.hash(last), pair.hash(last + 1)] {
        pair.each("getblock", json!([[hash], [hash, 3]]));
        let mut headers = pair.both("getblockheader", json!([hash]));
        // A pruned block leaves us its 80 bytes and no count of its transactions.
        if [old, pair.hash(last)].contains(&hash) {
            headers[1].as_mut().unwrap()["nTx"] = 0.into();
        }
        pair.compare("getblockheader", &json!([hash]), headers);
        pair.same("getrawtransaction", json!([txid, 1, hash]));
    }
    pair.same("getblock", json!([old, 0]));
    pair.same("getblockhash", json!([5]));
    pair.same("gettxout", json!([txid, 0]));
    pair.same_state();
    pair.has_compared(METHODS);
}
