//! The same bytes to Bitcoin Core and to us: statuses and replies must be equal.

use std::io::Write;

use secureprune_regtest::{Node, Result, json};

use super::http::{COUNT, Connection, POST};
use crate::common;

fn pair() -> Result<[Node; 2]> {
    Ok([common::node().start()?, common::core().start()?])
}

#[track_caller]
fn assert_agree(nodes: &[Node; 2], line: &str, body: &str) {
    let [ours, cores] = nodes.each_ref().map(|node| {
        let response = Connection::to(node).request(line, body);
        let is_json = response.headers.contains("content-type: application/json");
        (
            response.status,
            is_json.then(|| response.json()),
            response.body,
        )
    });
    assert_eq!(ours, cores, "{line} {body}");
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn requests_and_batches_get_cores_bytes() -> Result<()> {
    let nodes = pair()?;
    let calls = [
        r#""method":"getblockcount""#,
        r#""method":"getblockcount","params":null,"version":"1.1""#,
        r#""method":"getblockcount","params":{}"#,
        r#""method":"getblockcount","params":"""#,
        r#""method":"getblockhash","params":[0]"#,
        r#""method":"getblockhash","params":[1]"#,
        r#""method":"getblockhash","params":["0"]"#,
        r#""method":"getblockhash","params":[null]"#,
        r#""method":"getblockhash","params":[0.5]"#,
        r#""method":"getblockhash","params":{"height":0}"#,
        r#""method":"getblockhash","params":{"args":[0]}"#,
        r#""method":"getblockhash","params":{"args":[0],"height":0}"#,
        r#""method":"getblockhash","params":{"height":0,"depth":0}"#,
        r#""method":"setmocktime","params":[0]"#,
        r#""method":"nothing""#,
        r#""method":7"#,
        r#""params":[]"#,
    ];
    let versions = [
        "",
        r#""jsonrpc":"1.0","#,
        r#""jsonrpc":"2.0","#,
        r#""jsonrpc":"3","#,
        r#""jsonrpc":2,"#,
    ];
    let ids = ["", r#","id":null"#, r#","id":1.0"#, r#","id":{"é":["\n"]}"#];
    for version in versions {
        for id in ids {
            let requests = calls.map(|call| format!("{{{version}{call}{id}}}"));
            requests
                .iter()
                .for_each(|request| assert_agree(&nodes, POST, request));
            assert_agree(&nodes, POST, &format!("[{}]", requests.join(",")));
        }
    }
    let deep = "[".repeat(1000) + &"]".repeat(1000);
    for body in [
        "", " ", "{", "7", "null", "\"a\"", "{}", " [ ] ", "[1,[]]", "{}x", "[{},]", &deep,
    ] {
        assert_agree(&nodes, POST, body);
    }
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn http_refusals_have_cores_statuses() -> Result<()> {
    let nodes = pair()?;
    for line in [
        "GET / HTTP/1.1",
        "PUT / HTTP/1.1",
        "POST /other HTTP/1.1",
        "POST / HTTP/1.0",
    ] {
        assert_agree(&nodes, line, COUNT);
    }
    let [ours, cores] = nodes.each_ref().map(|node| {
        let mut oversized = Connection::to(node);
        oversized.send_raw(POST, "Content-Length: 40000000\r\n\r\n");
        let status = |login| Connection::new(node.rpc_addr(), login).post(COUNT).status;
        [
            status(None),
            status(Some("me:wrong")),
            oversized.receive().status,
        ]
    });
    assert_eq!(ours, cores);
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn heads_and_bodies_are_framed_as_core_frames_them() -> Result<()> {
    let nodes = pair()?;
    let size = COUNT.len();
    let sized = |headers: &str| format!("{headers}Content-Length: {size}\r\n\r\n{COUNT}");
    let chunked = |chunks: &str| format!("Transfer-Encoding: chunked\r\n\r\n{chunks}");
    for (line, rest) in [
        (POST, "\r\n".into()),
        (POST, sized("Connection: close\r\n")),
        ("POST / HTTP/1.0", sized("Connection: keep-alive\r\n")),
        ("POST /wallet HTTP/1.1", sized("")),
        ("POST / HTTP/2.0", sized("")),
        (POST, sized(&"Header: value\r\n".repeat(400))),
        (POST, sized(&"Header: value\r\n".repeat(600))),
        (POST, sized("No colon\r\n")),
        (POST, sized(&format!("Content-Length: {size}\r\n"))),
        (POST, sized("Content-Length: 1\r\n")),
        (POST, "Content-Length: -1\r\n\r\n".into()),
        (
            POST,
            chunked(&format!(
                "{size:x};a=b\r\n{COUNT}\r\n0\r\nTrailer: 1\r\n\r\n"
            )),
        ),
        (POST, chunked("zz\r\n")),
        (POST, chunked("1\r\ntoo long\r\n")),
    ] {
        let [ours, cores] = nodes.each_ref().map(|node| {
            let mut http = Connection::to(node);
            http.send_raw(line, &rest);
            http.receive().status
        });
        assert_eq!(ours, cores, "{line} {rest:.200}");
    }
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_half_sent_request_times_out_without_a_word() -> Result<()> {
    for builder in [common::node(), common::core()] {
        let node = builder.flag("-rpcservertimeout=2").start()?;
        let mut http = Connection::to(&node);
        http.socket().write_all(b"POST / HT").unwrap();
        assert_eq!(http.rest(), "");
    }
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn an_amount_in_any_spelling_is_read_as_core_reads_it() -> Result<()> {
    let nodes = pair()?;
    let spellings = "0 -0 -0.0 1 1.0 0.1 0.29 0.00000001 0.000000001 0.000000010 1e-8 1E-8 1e-08 1e-9 \
        1e+2 1.5e1 100e-10 0.0e0 0e9 0e10 0e-8 0e-9 0.000000000 21000000 21000000.00000001 2.1e7 \
        20999999.99999999 -1 -0.00000001 9999999999 1e10 1e19 1e400 1e-400 1e99999999999999999999 \
        0.10000000000000000001 1.00000000000000000000000000 0.00000000000000000000000001e20 \
        92233720368.54775808 01 1. .1 +1 1e 0x1 1,5 NaN true null [] \"\"";
    let (input, address) = (
        json!({"txid": "11".repeat(32), "vout": 0}),
        common::address(0),
    );
    for bare in spellings.split(' ') {
        for amount in [bare.into(), json!(bare).to_string()] {
            let params = format!(r#"[[{input}],{{"{address}":{amount}}}]"#);
            let request = format!(r#"{{"method":"createrawtransaction","params":{params}}}"#);
            assert_agree(&nodes, POST, &request);
        }
    }
    Ok(())
}
