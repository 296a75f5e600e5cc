//! Requests and replies: versions, batches, parameters, paths and amounts.

use bitcoin::Transaction;
use bitcoin::consensus::encode::deserialize_hex;
use secureprune_regtest::{Result, Value, json};

use crate::http::{COUNT, Connection, POST};
use crate::{assert_contains, common};

#[test]
fn each_version_has_its_own_reply_and_statuses() -> Result<()> {
    let node = common::node().start()?;
    // All on one connection, which errors must leave open.
    let mut http = Connection::to(&node);
    let old = http.post(r#"{"jsonrpc":"1.0","method":"getblockcount","id":"a"}"#);
    assert_eq!(old.body, "{\"result\":0,\"error\":null,\"id\":\"a\"}\n");
    assert_contains(&old.headers, "content-type: application/json");
    let new = http.post(r#"{"jsonrpc":"2.0","method":"getblockcount","id":1.50}"#);
    assert_eq!(new.body, "{\"jsonrpc\":\"2.0\",\"result\":0,\"id\":1.50}\n");

    for (request, code, statuses) in [
        (json!({"method": "nothing"}), -32601, [404, 200]),
        (
            json!({"method": "getblockhash", "params": [9]}),
            -8,
            [500, 200],
        ),
        (
            json!({"method": "getblockhash", "params": ["9"]}),
            -3,
            [500, 200],
        ),
        (json!({"method": "getblockhash"}), -1, [500, 200]),
        (json!({"method": "uptime", "params": 1}), -32600, [400, 400]),
        (json!({}), -32600, [400, 400]),
    ] {
        for (version, status) in ["1.0", "2.0"].into_iter().zip(statuses) {
            let mut request = request.clone();
            (request["jsonrpc"], request["id"]) = (version.into(), 7.into());
            let response = http.post(&request.to_string());
            let reply = response.json();
            let seen = (response.status, &reply["error"]["code"], &reply["id"]);
            assert_eq!(seen, (status, &json!(code), &json!(7)), "{request}");
        }
    }
    for unreadable in ["", "{", "7", "{} {}"] {
        let response = http.post(unreadable);
        let code = response.json()["error"]["code"].clone();
        assert_eq!(
            (response.status, code),
            (500, json!(-32700)),
            "{unreadable}"
        );
    }
    Ok(())
}

#[test]
fn a_batch_runs_in_order_and_notifications_get_no_reply() -> Result<()> {
    let node = common::node().start()?;
    let mut http = Connection::to(&node);
    let params = json!([1, common::address(0)]);
    let mine = json!({"jsonrpc": "2.0", "method": "generatetoaddress", "params": params});
    for silent in [mine.clone(), json!([mine])] {
        let response = http.post(&silent.to_string());
        assert_eq!((response.status, &*response.body), (204, ""));
    }

    let response = http.post(&format!(
        r#"[{COUNT},{mine},5,{{"method":"nothing"}},{COUNT}]"#
    ));
    let replies = response.json();
    let outcome = |reply: &Value| reply["result"].as_i64().or(reply["error"]["code"].as_i64());
    let outcomes: Vec<_> = replies
        .as_array()
        .unwrap()
        .iter()
        .filter_map(outcome)
        .collect();
    assert_eq!(
        (response.status, outcomes),
        (200, vec![2, -32600, -32601, 3])
    );
    assert_eq!(http.post("[]").body, "[]\n");
    Ok(())
}

#[test]
fn parameters_may_be_named() -> Result<()> {
    let node = common::node().start()?;
    let (rpc, hash) = (node.rpc(), node.rpc().tip()?);
    let raw = rpc.call("getblockheader", json!([hash, false]))?;
    for params in [
        json!({"verbose": false, "blockhash": hash}),
        json!({"args": [hash], "verbose": false}),
    ] {
        assert_eq!(rpc.call("getblockheader", params)?, raw);
    }
    for (params, why) in [
        (
            json!({"blockhash": hash, "loud": true}),
            "Unknown named parameter loud",
        ),
        (
            json!({"args": [hash], "blockhash": hash}),
            "specified twice",
        ),
    ] {
        assert_contains(
            &rpc.call("getblockheader", params).unwrap_err().to_string(),
            why,
        );
    }
    Ok(())
}

#[test]
fn the_path_names_the_wallet() -> Result<()> {
    let node = common::node().start()?;
    let mut http = Connection::to(&node);
    let info = r#"{"method":"getwalletinfo"}"#;
    for (name, path) in [("a", "a"), ("Zoë 50%", "Zo%C3%AB%2050%25")] {
        node.rpc().call("createwallet", json!([name]))?;
        let reply = http
            .request(&format!("POST /wallet/{path} HTTP/1.1"), info)
            .json();
        assert_eq!(reply["result"]["walletname"], name);
    }
    assert_eq!(http.post(info).json()["error"]["code"], -19);
    let absent = "POST /wallet/absent HTTP/1.1";
    assert_eq!(http.request(absent, info).json()["error"]["code"], -18);
    assert_eq!(http.request(absent, COUNT).json()["result"], 0);
    Ok(())
}

#[test]
fn http_is_spoken_as_clients_vary_it() -> Result<()> {
    let node = common::node().start()?;
    let fresh = || Connection::to(&node);
    assert_eq!(
        fresh().request("POST / HTTP/1.0", COUNT).json()["result"],
        0
    );
    assert_eq!(fresh().request("GET / HTTP/1.1", "").status, 405);
    assert_eq!(fresh().request("POST /other HTTP/1.1", COUNT).status, 404);

    let mut http = fresh();
    let chunks = format!("{:x}\r\n{COUNT}\r\n0\r\n\r\n", COUNT.len());
    http.send_raw(POST, &format!("Transfer-Encoding: chunked\r\n\r\n{chunks}"));
    // The second request goes out before the first is answered.
    http.send(POST, COUNT);
    assert_eq!([http.receive().status, http.receive().status], [200, 200]);
    Ok(())
}

#[test]
fn amounts_are_exact_both_ways() -> Result<()> {
    let node = common::node().start()?;
    let mut http = Connection::to(&node);
    let address = common::address(0);
    let mut create = |outputs: String| {
        let input = json!({"txid": "11".repeat(32), "vout": 0});
        let params = format!("[[{input}],{{{outputs}}}]");
        http.post(&format!(
            r#"{{"method":"createrawtransaction","params":{params}}}"#
        ))
        .json()
    };
    for (spelling, satoshis, printed) in [
        ("0.29", 29_000_000, "0.29000000"),
        ("1e-08", 1, "0.00000001"),
        ("\"1.1E+1\"", 1_100_000_000, "11.00000000"),
        ("5", 500_000_000, "5.00000000"),
        (
            "20999999.99999999",
            2_099_999_999_999_999,
            "20999999.99999999",
        ),
    ] {
        let hex = create(format!("\"{address}\":{spelling}"))["result"].take();
        let tx: Transaction = deserialize_hex(hex.as_str().unwrap()).unwrap();
        assert_eq!(tx.output[0].value.to_sat(), satoshis, "{spelling}");
        let request = json!({"method": "decoderawtransaction", "params": [hex]});
        let decoded = Connection::to(&node).post(&request.to_string());
        assert_contains(&decoded.body, &format!("\"value\":{printed},"));
    }
    // A float would round this to a whole number of satoshis.
    let inexact = create(format!("\"{address}\":0.10000000000000000001"));
    assert_eq!(
        inexact["error"],
        json!({"code": -3, "message": "Invalid amount"})
    );
    let twice = create(format!("\"{address}\":1,\"{address}\":2"));
    assert_eq!(twice["error"]["code"], -8);
    Ok(())
}
