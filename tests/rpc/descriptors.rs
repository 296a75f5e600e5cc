//! A node with few file descriptors. Whoever would use them up is refused, and the chain goes on.

use std::io::Read;
use std::net::TcpStream;

use secureprune_regtest::{Error, Node, Port, Result, json, wait_until};

use crate::http::{COUNT, Connection, POST};
use crate::limits::WAIT;
use crate::zmq::{RawSubscriber, Subscriber};
use crate::{allow_many_files, assert_contains, common, node_after};

fn cramped(flags: &[&str]) -> Result<Node> {
    allow_many_files();
    let builder = node_after("ulimit -n 256").snapshots(5, 2);
    builder.flags(flags.to_vec()).start()
}

/// Mines and prunes, which opens files.
fn assert_chain_goes_on(node: &Node) -> Result<()> {
    let mine = json!({"method": "generatetoaddress", "params": [10, common::address(0)]});
    assert_eq!(Connection::to(node).post(&mine.to_string()).status, 200);
    node.wait_for_prune(5)?;
    assert!(!node.log().contains("Too many open files"));
    Ok(())
}

#[test]
fn the_limit_is_raised_or_shared_out_or_refused() -> Result<()> {
    let reducing = "Reducing -maxconnections from 125 to ";
    assert!(
        !node_after("ulimit -Sn 100")
            .start()?
            .log()
            .contains(reducing)
    );
    assert_contains(&cramped(&[])?.log(), reducing);
    let Err(Error::Exited { log, .. }) = node_after("ulimit -n 64").start() else {
        panic!("the node must refuse to start");
    };
    assert_contains(&log, "Not enough file descriptors available. 64 available");
    Ok(())
}

#[test]
fn callers_that_leave_their_connections_open_are_all_answered() -> Result<()> {
    let node = cramped(&["-rpcservertimeout=0"])?;
    let call = |_| {
        let mut http = Connection::to(&node);
        http.send(POST, COUNT);
        http
    };
    let answered = |mut http: Connection| {
        assert_eq!(http.receive().json()["result"], 0);
        http
    };
    let _in_turn: Vec<_> = (0..300).map(call).map(answered).collect();
    // Every system lets this many wait at a port.
    let at_once: Vec<_> = (0..120).map(call).collect();
    let _at_once: Vec<_> = at_once.into_iter().map(answered).collect();
    assert_chain_goes_on(&node)
}

#[test]
fn strangers_and_stalled_requests_lock_nobody_out() -> Result<()> {
    let node = cramped(&["-rpcservertimeout=0"])?;
    let stall = |number| {
        let mut http = Connection::to(&node);
        if number >= 200 {
            http.send_raw(POST, "Content-Length: 100\r\n\r\n");
        }
        http
    };
    let _stalled: Vec<_> = (0..300).map(stall).collect();
    assert_chain_goes_on(&node)
}

#[test]
fn long_polls_beyond_the_budget_are_refused() -> Result<()> {
    let node = cramped(&[])?;
    let poll = |_| {
        let mut http = Connection::to(&node);
        http.send(POST, WAIT);
        http
    };
    let polls: Vec<_> = (0..100).map(poll).collect();
    let status = || Connection::to(&node).post(COUNT).status;
    assert_eq!(status(), 503);
    drop(polls);
    wait_until("the polls to end", || Ok(status() == 200))
}

#[test]
fn silent_zmq_clients_make_room_and_surplus_subscribers_are_refused() -> Result<()> {
    let port = Port::reserve()?;
    let endpoint = format!("tcp://{}", port.addr());
    let node = cramped(&[&format!("-zmqpubrawblock={endpoint}")])?;
    let connect = |_| TcpStream::connect(port.addr()).unwrap();
    let _silent: Vec<_> = (0..60).map(connect).collect();
    let mut subscriber = Subscriber::new(&node, &endpoint)?;

    let mut crowd: Vec<_> = (0..300).map(|_| RawSubscriber::new(&port)).collect();
    // Its stream ends, with or without a reset.
    let _ = crowd[299].0.read_to_end(&mut Vec::new());
    node.wait_for_log("ZMQ refuses new subscribers")?;
    assert_chain_goes_on(&node)?;
    for _ in 0..10 {
        assert_eq!(subscriber.next().0, "rawblock");
    }
    Ok(())
}

#[test]
fn wallets_beyond_the_budget_are_refused() -> Result<()> {
    let node = cramped(&[])?;
    let create = |name: usize| {
        node.rpc()
            .call("createwallet", json!([name.to_string(), true]))
    };
    let refusal = (0..256).find_map(|name| create(name).err()).unwrap();
    assert_contains(&refusal.to_string(), "Not enough file descriptors");
    node.rpc().call("unloadwallet", json!(["0"]))?;
    create(256)?;
    assert_chain_goes_on(&node)
}
