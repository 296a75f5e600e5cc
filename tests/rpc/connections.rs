//! The life of an HTTP connection: time limits, half-closing, queueing and the node's end.

use std::io::Write;
use std::net::Shutdown;

use secureprune_regtest::{Node, Result, json, wait_until};

use crate::http::{COUNT, Connection, POST};
use crate::limits::{WAIT, long_polls};
use crate::{assert_contains, common};

/// A call whose reply is more than the sockets' buffers hold.
fn long_echo() -> String {
    format!(r#"{{"method":"uptime","id":"{}"}}"#, "0".repeat(24 << 20))
}

/// Connections that are silent, cut short in the head, and cut short in the body.
fn unfinished(node: &Node) -> [Connection; 3] {
    let [silent, mut head, mut body] = [(); 3].map(|()| Connection::to(node));
    head.send_raw(POST, "Content-Le");
    body.send_raw(POST, "Content-Length: 100\r\n\r\n{");
    [silent, head, body]
}

/// A connection whose long reply has begun, and is not being read.
fn unread(node: &Node) -> Connection {
    let mut http = Connection::to(node);
    http.send(POST, &long_echo());
    http.socket().peek(&mut [0]).unwrap();
    http
}

#[test]
fn the_timeout_closes_every_connection_but_a_running_calls() -> Result<()> {
    let node = (common::node().flags(["-debug", "-rpcservertimeout=3"])).start()?;
    let mut poll = long_polls(&node, 1)?.remove(0);
    let mut idle = Connection::to(&node);
    assert_eq!(idle.post(COUNT).status, 200);
    let mut unread = unread(&node);
    for mut http in unfinished(&node).into_iter().chain([idle]) {
        assert_eq!(http.rest(), "");
    }
    let address = unread.socket().local_addr().unwrap();
    node.wait_for_log(&format!("{address}: -rpcservertimeout has passed"))?;
    assert!(unread.rest().len() < long_echo().len());

    let mine = json!({"method": "generatetoaddress", "params": [1, common::address(0)]});
    Connection::to(&node).post(&mine.to_string());
    assert_eq!(poll.receive().json()["result"]["height"], 1);
    Ok(())
}

#[test]
fn a_caller_that_has_closed_its_sending_half_gets_every_answer() -> Result<()> {
    let node = common::node().start()?;
    let mut http = Connection::to(&node);
    http.send(POST, COUNT);
    http.send(POST, WAIT);
    http.send(POST, COUNT);
    http.socket().shutdown(Shutdown::Write).unwrap();
    assert_eq!(http.receive().json()["result"], 0);
    // The node has tried whether we are still there.
    http.socket().peek(&mut [0]).unwrap();
    node.rpc().mine_to(1, &common::address(0))?;
    let awaited = http.receive();
    assert!(awaited.headers.starts_with("http/1.1 200 ok\r\n"));
    assert_eq!(awaited.json()["result"]["height"], 1);
    assert_eq!(http.receive().json()["result"], 1);
    assert_eq!(http.rest(), "");
    Ok(())
}

#[test]
fn a_call_runs_although_its_caller_has_gone() -> Result<()> {
    let node = common::node().start()?;
    let mine = json!({"method": "generatetoaddress", "params": [2, common::address(0)]});
    Connection::to(&node).send(POST, &mine.to_string());
    node.wait_for_height(2)
}

#[test]
fn a_connection_lasts_as_long_as_its_caller_asks() -> Result<()> {
    let node = common::node().start()?;
    let with = |header| format!("{header}Content-Length: {}\r\n\r\n{COUNT}", COUNT.len());
    let mut http = Connection::to(&node);
    for _ in 0..2 {
        http.send_raw("POST / HTTP/1.0", &with("Connection: keep-alive\r\n"));
        assert_contains(&http.receive().headers, "connection: keep-alive");
    }
    assert_eq!(http.request("GET /other HTTP/1.1", "").status, 404);
    http.send_raw(POST, &with("Connection: close\r\n"));
    assert_contains(&http.receive().headers, "connection: close");
    assert_eq!(http.rest(), "");

    let mut http = Connection::to(&node);
    assert_eq!(http.request("POST / HTTP/1.0", COUNT).status, 200);
    assert_eq!(http.rest(), "");
    Ok(())
}

#[test]
fn a_caller_that_expects_100_continue_is_told_to_go_on_or_why_not() -> Result<()> {
    let node = common::node().start()?;
    let head = format!(
        "Expect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        COUNT.len()
    );
    let mut http = Connection::to(&node);
    http.send_raw(POST, &head);
    assert_eq!(http.receive().status, 100);
    http.socket().write_all(COUNT.as_bytes()).unwrap();
    assert_eq!(http.receive().json()["result"], 0);

    let mut stranger = Connection::new(node.rpc_addr(), None);
    stranger.send_raw(POST, &head);
    assert_eq!(stranger.receive().status, 401);
    Ok(())
}

#[test]
fn a_refusal_reaches_a_caller_that_sends_its_whole_body_first() -> Result<()> {
    let node = common::node().start()?;
    let body = " ".repeat(1 << 20);
    let mut stranger = Connection::new(node.rpc_addr(), None);
    assert_eq!(stranger.post(&body).status, 401);

    let mut http = Connection::to(&node);
    http.send_raw(POST, "Transfer-Encoding: chunked\r\n\r\n");
    let chunks = format!("{:x}\r\n{body}\r\n", body.len()).repeat(32) + "1\r\n \r\n";
    http.socket().write_all(chunks.as_bytes()).unwrap();
    assert_eq!(http.receive().status, 413);
    Ok(())
}

#[test]
fn requests_wait_for_a_thread_until_the_queue_is_full() -> Result<()> {
    let flags = ["-debug", "-rpcthreads=1", "-rpcworkqueue=1"];
    let node = common::node().flags(flags).start()?;
    let poll = long_polls(&node, 1)?;
    let mut callers = [(); 2].map(|()| Connection::to(&node));
    callers.iter_mut().for_each(|http| http.send(POST, COUNT));
    node.wait_for_log("work queue depth exceeded")?;
    drop(poll);
    let mut answers = callers.map(|mut http| http.receive());
    answers.sort_by_key(|answer| answer.status);
    assert_eq!(answers[0].json()["result"], 0);
    assert_eq!(
        (answers[1].status, &*answers[1].body),
        (503, "Work queue depth exceeded")
    );
    Ok(())
}

#[test]
fn getrpcinfo_lists_the_calls_that_are_running() -> Result<()> {
    let node = common::node().flag("-debug").start()?;
    let poll = long_polls(&node, 1)?;
    let info = node.rpc().call("getrpcinfo", json!([]))?;
    let [first, second] = [0, 1].map(|n| &info["active_commands"][n]);
    assert_eq!(
        [&first["method"], &second["method"]],
        ["waitforblockheight", "getrpcinfo"]
    );
    assert!(first["duration"].as_u64() > second["duration"].as_u64());
    assert_eq!(
        info["logpath"],
        json!(node.datadir().join("regtest/debug.log"))
    );
    drop(poll);
    wait_until("the poll to end", || {
        Ok(node.rpc().call("getrpcinfo", json!([]))?["active_commands"][1].is_null())
    })
}

#[test]
fn stop_gets_its_answer_and_no_connection_holds_the_node() -> Result<()> {
    let mut node = (common::node().flags(["-debug", "-rpcservertimeout=0"])).start()?;
    let _stuck = (unfinished(&node), unread(&node));
    let answer = Connection::to(&node).post(r#"{"method":"stop","params":[1000]}"#);
    assert_eq!(answer.json()["result"], "securePrune stopping");
    assert!(node.wait_for_exit()?.success());
    assert!(!node.log().contains("still busy"));
    Ok(())
}
