//! REST, held against the RPCs of the same node. `tests/stock/rest.rs` holds it against Core.

use bitcoin::consensus::serialize;
use bitcoin::{OutPoint, TxOut};
use secureprune_regtest::{Node, Result, Value, json};

use crate::common::{self, Fetched, fetch};

fn get(node: &Node, path: &str) -> Fetched {
    fetch(node, "GET", &format!("/rest/{path}"), b"")
}

#[track_caller]
fn bytes(node: &Node, path: &str) -> Vec<u8> {
    let answer = get(node, path);
    assert_eq!(answer.status, 200, "{}", answer.text());
    answer.body
}

#[track_caller]
fn fields(node: &Node, path: &str) -> Value {
    serde_json::from_slice(&bytes(node, path)).unwrap()
}

#[test]
fn it_is_off_unless_it_is_asked_for() -> Result<()> {
    let node = common::node().start()?;
    assert_eq!(get(&node, "chaininfo.json").status, 404);
    Ok(())
}

#[test]
fn it_says_what_the_rpcs_say_with_no_login() -> Result<()> {
    let flags = ["-rest", "-txindex", "-blockfilterindex"];
    let node = common::node().flags(flags).start()?;
    let (rpc, mut workload) = (node.rpc(), common::funded(&node, 1));
    let payment = workload.payment(1, 2)?;
    let txid = rpc.send(&payment)?;
    let same = |path: &str, method, params| {
        assert_eq!(fields(&node, path), rpc.call(method, params).unwrap());
    };
    same("mempool/contents.json", "getrawmempool", json!([true]));
    same("mempool/info.json", "getmempoolinfo", json!([]));
    same(
        &format!("tx/{txid}.json"),
        "getrawtransaction",
        json!([txid, 1]),
    );

    let hash = rpc.mine_to(1, &common::address(0))?[0];
    let block = rpc.block(hash)?;
    same(&format!("block/{hash}.json"), "getblock", json!([hash, 3]));
    same(
        &format!("block/notxdetails/{hash}.json"),
        "getblock",
        json!([hash]),
    );
    same(
        &format!("deploymentinfo/{hash}.json"),
        "getdeploymentinfo",
        json!([]),
    );
    assert_eq!(fields(&node, "chaininfo.json")["blocks"], 102);
    assert_eq!(
        fields(&node, &format!("tx/{txid}.json"))["blockhash"],
        json!(hash)
    );
    assert_eq!(
        bytes(&node, &format!("block/{hash}.bin")),
        serialize(&block)
    );
    let part = bytes(&node, &format!("blockpart/{hash}.bin?offset=0&size=%380"));
    assert_eq!(part, serialize(&block.header));
    assert_eq!(part, bytes(&node, &format!("headers/{hash}.bin")));
    assert_eq!(
        get(&node, "blockhashbyheight/102.hex").text(),
        format!("{hash}\n")
    );

    let source = payment.input[0].previous_output;
    let funding = bytes(&node, &format!("tx/{}.bin", source.txid));
    let funding: bitcoin::Transaction = bitcoin::consensus::deserialize(&funding).unwrap();
    let spent: TxOut = funding.output[source.vout as usize].clone();
    let expected = [&[2, 0, 1], &serialize(&spent)[..]].concat();
    assert_eq!(bytes(&node, &format!("spenttxouts/{hash}.bin")), expected);

    let filter = rpc.call("getblockfilter", json!([hash]))?;
    let served = fields(&node, &format!("blockfilter/basic/{hash}.json"));
    assert_eq!(served["filter"], filter["filter"]);
    let served = fields(&node, &format!("blockfilterheaders/basic/{hash}.json"));
    assert_eq!(served, json!([filter["header"]]));
    Ok(())
}

#[test]
fn getutxos_reads_the_body_of_bip_64() -> Result<()> {
    let node = common::node().flag("-rest").start()?;
    let payment = common::funded(&node, 1).payment(1, 2)?;
    let made = OutPoint::new(node.rpc().send(&payment)?, 1);
    let spent = payment.input[0].previous_output;
    let post =
        |format: &str, body: &[u8]| fetch(&node, "POST", &format!("/rest/getutxos.{format}"), body);
    for (with_mempool, prefix, bitmap) in [(false, "", 0b01), (true, "checkmempool/", 0b10)] {
        let question = serialize(&(with_mempool, 2_u8, spent, made));
        let answer = post("bin", &question).body;
        assert_eq!(answer[36..39], [1, bitmap, 1]);
        let list = format!("{spent}/{made}").replace(':', "-");
        assert_eq!(
            answer,
            bytes(&node, &format!("getutxos/{prefix}{list}.bin"))
        );
        let in_hex = post("hex", hex::encode(&question).as_bytes());
        assert_eq!(in_hex.text(), hex::encode(answer) + "\n");
    }
    for body in [&b"\x01"[..], b"\x01\x01short", &[0xff; 100_000]] {
        assert_eq!(post("bin", body).text(), "Parse error\r\n");
    }
    Ok(())
}

#[test]
fn a_pruned_block_is_not_found_but_its_header_is() -> Result<()> {
    let node = common::node().flag("-rest").snapshots(10, 5).start()?;
    let hash = node.rpc().mine_to(15, &common::address(0))?[0];
    node.wait_for_prune(10)?;
    for (route, why) in [
        ("block", "not available (pruned data)"),
        ("spenttxouts", "undo not available"),
    ] {
        let answer = get(&node, &format!("{route}/{hash}.bin"));
        assert_eq!(
            (answer.status, answer.text()),
            (404, format!("{hash} {why}\r\n"))
        );
    }
    let headers = bytes(&node, &format!("headers/{hash}.bin?count=2000"));
    assert_eq!(headers.len(), 15 * 80);
    Ok(())
}
