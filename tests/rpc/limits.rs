//! Requests that are too large, and calls that wait.

use secureprune_regtest::{Node, Result, json, wait_until};

use crate::http::{COUNT, Connection, POST};
use crate::{allow_many_files, assert_contains, common};

pub const WAIT: &str = r#"{"method":"waitforblockheight","params":[1]}"#;

#[test]
fn a_long_body_is_refused_before_it_is_sent() -> Result<()> {
    let node = common::node().start()?;
    let mut http = Connection::to(&node);
    http.send_raw(POST, &format!("Content-Length: {}\r\n\r\n", (32 << 20) + 1));
    assert_eq!(http.receive().status, 413);
    // A block in hex fits.
    let padded = json!({"method": "getblockcount", "id": "0".repeat(8 << 20)});
    assert_eq!(Connection::to(&node).post(&padded.to_string()).status, 200);
    Ok(())
}

#[test]
fn a_long_head_is_refused() -> Result<()> {
    let node = common::node().start()?;
    let headers = |count| "Header-0000: foo\r\n".repeat(count);
    for (path, headers, status) in [
        ("x".repeat(7000), headers(0), 404),
        ("x".repeat(8192), headers(0), 400),
        ("x".into(), headers(400), 404),
        ("x".into(), headers(500), 400),
        ("x".into(), headers(5000), 431),
    ] {
        let mut http = Connection::to(&node);
        http.send_raw(&format!("GET /{path} HTTP/1.1"), &(headers + "\r\n"));
        assert_eq!(http.receive().status, status);
    }
    Ok(())
}

#[test]
fn deep_and_wide_requests_are_refused() -> Result<()> {
    let node = common::node().start()?;
    let mut http = Connection::to(&node);
    let with_id = |id: String| format!(r#"{{"method":"uptime","id":{id}}}"#);
    let zeros = |count| format!("[{}0]", "0,".repeat(count));
    for (body, status, why) in [
        (
            with_id("[".repeat(100_000) + &"]".repeat(100_000)),
            500,
            "Parse error",
        ),
        ("[{\"a\":".repeat(100_000), 500, "Parse error"),
        (
            with_id(r#"{"$serde_json::private::RawValue":"[]"}"#.into()),
            500,
            "Parse error",
        ),
        (with_id(zeros(1_000_000)), 413, "at most 1000000 values"),
        (zeros(100_000), 413, "at most 100000 calls"),
    ] {
        let response = http.post(&body);
        assert_eq!(response.status, status, "{why}");
        assert_contains(&response.body, why);
    }
    assert_eq!(http.post(COUNT).status, 200);
    Ok(())
}

/// Opens `count` long polls, and returns once the node runs them all. It must have `-debug`.
pub fn long_polls(node: &Node, count: usize) -> Result<Vec<Connection>> {
    let started = || node.log().matches("method=waitforblockheight").count();
    let expected = started() + count;
    let mut polls: Vec<_> = (0..count).map(|_| Connection::to(node)).collect();
    polls.iter_mut().for_each(|poll| poll.send(POST, WAIT));
    wait_until("the long polls to start", || Ok(started() == expected))?;
    Ok(polls)
}

#[test]
fn long_polls_hold_up_no_other_call() -> Result<()> {
    let node = common::node().flag("-debug").start()?;
    let polls = long_polls(&node, 100)?;
    node.rpc().mine_to(1, &common::address(0))?;
    for mut poll in polls {
        assert_eq!(poll.receive().json()["result"]["height"], 1);
    }
    Ok(())
}

#[test]
fn a_full_server_refuses_until_its_callers_hang_up() -> Result<()> {
    let node = common::node().flag("-debug").start()?;
    allow_many_files();

    // In steps that the port's backlog can hold.
    let polls = (0..16)
        .map(|_| long_polls(&node, 64))
        .collect::<Result<Vec<_>>>()?;
    let status = || Connection::to(&node).post(COUNT).status;
    assert_eq!(status(), 503);
    drop(polls);
    wait_until("the polls to end", || Ok(status() == 200))
}

#[test]
fn a_stop_answers_the_long_polls() -> Result<()> {
    let mut node = common::node().flag("-debug").start()?;
    let mut polls = long_polls(&node, 1)?;
    let _idle = Connection::to(&node);
    node.stop()?;
    assert_eq!(polls[0].receive().json()["result"]["height"], 0);
    Ok(())
}
