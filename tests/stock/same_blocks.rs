//! In the coinbase form, Core can be given our blocks. Filters and proofs must then be its bytes.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::consensus::{Decodable, serialize};
use bitcoin::hashes::Hash;
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_filter::{GetCFCheckpt, GetCFHeaders, GetCFilters};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction};
use secureprune_regtest::{Commitment, Node, Result, json, wait_until};

use crate::common;
use crate::pair::ask;

const FLAGS: [&str; 2] = ["-blockfilterindex", "-peerblockfilters"];

/// Both nodes at height 1,010, with spends of odd scripts and within a block at 102 and 103.
fn on_one_chain() -> Result<[Node; 2]> {
    let ours = common::node().commitment(Commitment::Coinbase).archive();
    let ours = ours.flags(FLAGS).start()?;
    let mut workload = common::funded(&ours, 1);
    let mut transactions = workload.fan_out(30)?;
    for script in ["51", "", "6a51", &"51".repeat(10_001)] {
        let script = ScriptBuf::from_hex(script).unwrap();
        transactions.push(workload.pay(script, Amount::from_sat(1_000))?);
    }
    ours.rpc().mine_block(&workload.address(), &transactions)?;
    workload.sync(ours.rpc())?;
    let parent = workload.payment(3, 2)?;
    let child = workload.spend(OutPoint::new(parent.compute_txid(), 0), 1)?;
    (ours.rpc()).mine_block(&workload.address(), &[parent, child])?;
    ours.rpc().mine_to(907, &common::address(0))?;

    let core = common::core().flags(FLAGS).start()?;
    for height in 1..=1010 {
        let block = serialize_hex(&ours.rpc().block(ours.rpc().block_hash(height)?)?);
        assert_eq!(core.rpc().call("submitblock", json!([block]))?, json!(null));
    }
    let indexes = |node: &Node| node.rpc().call("getindexinfo", json!([]));
    wait_until("Core's index", || Ok(indexes(&core)? == indexes(&ours)?))?;
    Ok([ours, core])
}

/// The answers for filters that a light client gets to `request`. None if it is disconnected.
fn answers(node: &Node, request: &NetworkMessage) -> Option<Vec<NetworkMessage>> {
    let stream = TcpStream::connect(node.p2p_addr()).unwrap();
    (stream.set_read_timeout(Some(Duration::from_secs(120)))).unwrap();
    let send = |message| {
        // A node that has hung up is noticed by the next read.
        let _ = (&stream).write_all(&serialize(&RawNetworkMessage::new(Magic::REGTEST, message)));
    };
    let (none, address) = (ServiceFlags::NONE, node.p2p_addr());
    let [to, from] = [(); 2].map(|()| Address::new(&address, none));
    let mut version = VersionMessage::new(none, 0, to, from, 1, "/light/".into(), 0);
    version.version = 70016;
    send(NetworkMessage::Version(version));
    let (mut input, mut heard) = (bitcoin::io::FromStd::new(&stream), Vec::new());
    loop {
        let message = RawNetworkMessage::consensus_decode(&mut input).ok()?;
        match message.into_payload() {
            NetworkMessage::Version(it) => assert!(it.services.has(ServiceFlags::COMPACT_FILTERS)),
            NetworkMessage::Verack => {
                let ping = NetworkMessage::Ping(7);
                let messages = [NetworkMessage::Verack, request.clone(), ping];
                messages.into_iter().for_each(send);
            }
            NetworkMessage::Pong(7) => return Some(heard),
            other => heard.extend(other.cmd().starts_with("cf").then_some(other)),
        }
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn filters_and_proofs_are_cores_byte_for_byte() -> Result<()> {
    let nodes = on_one_chain()?;
    let same = |method, params: secureprune_regtest::Value| {
        let [ours, core] = nodes.each_ref().map(|it| ask(it, method, params.clone()));
        assert_eq!(ours, core, "{method} {params}");
        core.unwrap()
    };
    let hash = |height| nodes[0].rpc().block_hash(height).unwrap();
    for block in [0, 1, 101, 102, 103, 1010].map(hash) {
        same("getblockfilter", json!([block]));
        let transactions = nodes[0].rpc().block(block)?.txdata;
        let txids = Vec::from_iter(transactions.iter().map(Transaction::compute_txid));
        for wanted in txids.chunks(1).chain(txids.chunks(3)) {
            let proof = same("gettxoutproof", json!([wanted, block]));
            assert_eq!(same("verifytxoutproof", json!([proof])), json!(wanted));
        }
    }

    let unknown = Hash::hash(b"unknown");
    for (filter_type, start_height, stop_hash, expected) in [
        (0, 0, hash(999), [Some(1000), Some(1), Some(1)]),
        (0, 100, hash(1010), [Some(911), Some(1), Some(1)]),
        (0, 0, hash(1000), [None, Some(1), Some(1)]),
        (0, 6, hash(5), [None, None, Some(1)]),
        (0, 0, unknown, [None; 3]),
        (1, 0, hash(5), [None; 3]),
    ] {
        let requests = [
            NetworkMessage::GetCFilters(GetCFilters {
                filter_type,
                start_height,
                stop_hash,
            }),
            NetworkMessage::GetCFHeaders(GetCFHeaders {
                filter_type,
                start_height,
                stop_hash,
            }),
            NetworkMessage::GetCFCheckpt(GetCFCheckpt {
                filter_type,
                stop_hash,
            }),
        ];
        for (request, count) in requests.iter().zip(expected) {
            let [ours, core] = nodes.each_ref().map(|node| answers(node, request));
            assert_eq!(core.as_ref().map(Vec::len), count, "{request:?}");
            assert!(ours == core, "{request:?}");
        }
    }
    Ok(())
}
