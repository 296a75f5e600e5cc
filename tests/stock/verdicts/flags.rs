//! The flags that move the mempool's and the miner's limits.

use secureprune_regtest::json;

use super::fees::{chain, with_data};
use crate::pair::Pair;
use crate::pair::spend::{edited, open_address, output, pay, script, spend};

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn cluster_limits_bind_and_the_older_limits_do_not() {
    let flags = [
        "-limitclustercount=5",
        "-limitclustersize=2",
        "-limitancestorcount=2",
        "-limitdescendantcount=2",
    ];
    let pair = &mut Pair::funded(&flags, 2);
    let links = chain(pair.coin(), 6);
    links[..5].iter().for_each(|tx| pair.send(tx));
    pair.refuse(&links[5], "too-large-cluster");
    let parent = with_data(spend(&[pair.coin()], 1, 5000), 1000);
    pair.send(&parent);
    let child = |bytes| with_data(spend(&[output(&parent, 0)], 1, 5000), bytes);
    let room = 8000 - (parent.weight() + child(500).weight()).to_wu() as usize;
    pair.refuse(&child(501 + room / 4), "too-large-cluster");
    pair.send(&child(500 + room / 4));
    pair.same("getmempoolinfo", json!([]));
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_block_is_filled_to_just_under_its_limit() {
    // Each spend weighs 381.
    for (limit, fitting) in [(2000 + 3 * 381, 2), (2001 + 3 * 381, 3)] {
        let limit = format!("-blockmaxweight={limit}");
        let flags = [&limit, "-blockreservedweight=2000", "-blockversion=1337"];
        let pair = &mut Pair::funded(&flags, 5);
        for fee in 501..=505 {
            let tx = spend(&[pair.coin()], 1, fee);
            pair.send(&tx);
        }
        pair.same("getblocktemplate", json!([{ "rules": ["segwit"] }]));
        let block = pair.mine(1);
        assert_eq!(pair.same("getblock", json!([block]))["nTx"], fitting + 1);
        pair.same("getmininginfo", json!([]));
    }
    let pair = &mut Pair::new(&["-blockversion=3"]);
    pair.same("generatetoaddress", json!([1, open_address()]));
    pair.same_state();
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn signature_operations_count_as_bytes() {
    for flag in ["-bytespersigop=0", "-bytespersigop=333"] {
        let pair = &mut Pair::funded(&[flag, "-blockmaxweight=20000"], 2);
        let multisig = script(&format!("51 21 02{} 51 ae", "11".repeat(32)));
        let dense = edited(pair.coin(), |tx| tx.output.push(pay(1000, multisig)));
        let plain = spend(&[pair.coin()], 1, 5000);
        pair.send(&dense);
        pair.send(&plain);
        pair.same("getrawmempool", json!([true]));
        pair.mine(1);
    }
}
