//! ZMQ's `sequence` topic.

use std::fmt::Display;

use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::transaction::Version;
use bitcoin::{Amount, BlockHash, OutPoint, ScriptBuf, Transaction, TxIn, TxOut};
use secureprune_regtest::{Node, Port, Result, json};

use crate::common;
use crate::zmq::Subscriber;

const FUNDS: u64 = 5_000_000;

/// A node, a subscriber that is up to date, and coins that anyone can spend.
struct Watched {
    node: Node,
    subscriber: Subscriber,
    coins: Vec<OutPoint>,
    /// The number that the next change to the mempool must have.
    sequence: u64,
    _port: Port,
}

impl Watched {
    fn new(flags: &[&str], coins: usize) -> Result<Self> {
        let port = Port::reserve()?;
        let endpoint = format!("tcp://{}", port.addr());
        let topics = ["rawblock", "sequence"].map(|topic| format!("-zmqpub{topic}={endpoint}"));
        let node = common::node().flags(topics).flags(flags.to_vec()).start()?;
        let mut workload = common::funded(&node, 1);
        let fund = |_| {
            let funding = workload.pay(ScriptBuf::new_p2a(), Amount::from_sat(FUNDS))?;
            Ok(OutPoint::new(node.rpc().send(&funding)?, 0))
        };
        Ok(Self {
            coins: (0..coins).map(fund).collect::<Result<_>>()?,
            subscriber: Subscriber::new(&node, &endpoint)?,
            // Each funding has come and gone.
            sequence: 1 + 2 * coins as u64,
            node,
            _port: port,
        })
    }

    #[track_caller]
    fn hear(&mut self, hash: impl Display, rest: &[u8]) {
        let mut messages = std::iter::repeat_with(|| self.subscriber.next());
        let (_, body) = messages.find(|(topic, _)| topic == "sequence").unwrap();
        assert_eq!(body, format!("{hash}{}", hex::encode(rest)));
    }

    /// `letters` has an `A` or an `R` for each of `transactions`.
    #[track_caller]
    fn hear_mempool(&mut self, letters: &str, transactions: &[&Transaction]) {
        for (letter, tx) in letters.bytes().zip(transactions) {
            let rest = [&[letter][..], &self.sequence.to_le_bytes()].concat();
            self.hear(tx.compute_txid(), &rest);
            self.sequence += 1;
        }
    }

    #[track_caller]
    fn send(&mut self, tx: &Transaction) {
        self.node.rpc().send(tx).unwrap();
        self.hear_mempool("A", &[tx]);
    }

    fn mine(&self, transactions: &[&Transaction]) -> Result<BlockHash> {
        let transactions = Vec::from_iter(transactions.iter().copied().cloned());
        (self.node.rpc()).mine_block(&common::address(1), &transactions)
    }

    /// Nothing more has been said, and `getrawmempool` has the next number.
    #[track_caller]
    fn finish(mut self) -> Result<()> {
        let last = self.mine(&[])?;
        self.hear(last, b"C");
        let pool = self
            .node
            .rpc()
            .call("getrawmempool", json!([false, true]))?;
        assert_eq!(pool["mempool_sequence"], self.sequence);
        Ok(())
    }
}

/// Leaves `fee` less than [`FUNDS`] to anyone, beside `padding` bytes.
fn spend(coin: OutPoint, fee: u64, padding: usize) -> Transaction {
    let data = [vec![0x6a], vec![0; padding]].concat().into();
    let outputs = [(FUNDS - fee, ScriptBuf::new_p2a()), (0, data)];
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            previous_output: coin,
            ..TxIn::default()
        }],
        output: Vec::from(outputs.map(|(value, script_pubkey)| TxOut {
            value: Amount::from_sat(value),
            script_pubkey,
        })),
    }
}

fn child_of(parent: &Transaction, total_fee: u64) -> Transaction {
    spend(OutPoint::new(parent.compute_txid(), 0), total_fee, 0)
}

#[test]
fn replacements_packages_and_blocks_come_in_cores_order() -> Result<()> {
    let mut watched = Watched::new(&["-zmqpubsequencehwm=70"], 2)?;
    let listed = watched.node.rpc().call("getzmqnotifications", json!([]))?;
    assert_eq!(listed[1]["type"], "pubsequence");
    assert_eq!(listed[1]["hwm"], 70);

    let [first, rival, mined] = [1_000, 9_000, 500].map(|fee| spend(watched.coins[0], fee, 0));
    let child = child_of(&first, 2_000);
    watched.send(&first);
    watched.send(&child);
    watched.node.rpc().send(&rival)?;
    watched.hear_mempool("RRA", &[&first, &child, &rival]);

    let free = spend(watched.coins[1], 0, 0);
    let payer = child_of(&free, 5_000);
    let package = json!([[serialize_hex(&free), serialize_hex(&payer)]]);
    watched.node.rpc().call("submitpackage", package)?;
    watched.hear_mempool("AA", &[&free, &payer]);

    // What is mined takes a number in silence, at its place in the block.
    let block = watched.mine(&[&free, &mined, &payer])?;
    watched.sequence += 1;
    watched.hear_mempool("R", &[&rival]);
    watched.sequence += 1;
    watched.hear(block, b"C");
    watched.finish()
}

#[test]
fn a_reorg_tells_of_the_old_blocks_then_the_mempool_then_the_new_blocks() -> Result<()> {
    let mut watched = Watched::new(&[], 3)?;
    let [winner, loser] = [1_000, 2_000].map(|fee| spend(watched.coins[0], fee, 0));
    let [returning, bystander] = [1, 2].map(|coin| spend(watched.coins[coin], 1_000, 0));
    let better = [watched.mine(&[&winner])?, watched.mine(&[])?];
    better.iter().for_each(|block| watched.hear(block, b"C"));
    (watched.node.rpc()).call("invalidateblock", json!([better[0]]))?;
    better.iter().rev().for_each(|it| watched.hear(it, b"D"));
    watched.hear_mempool("A", &[&winner]);

    let worse = watched.mine(&[&loser, &returning])?;
    watched.hear_mempool("R", &[&winner]);
    watched.hear(worse, b"C");
    let orphaned = child_of(&loser, 3_000);
    watched.send(&orphaned);
    watched.send(&bystander);

    (watched.node.rpc()).call("reconsiderblock", json!([better[0]]))?;
    watched.hear(worse, b"D");
    watched.hear_mempool("AR", &[&returning, &orphaned]);
    better.iter().for_each(|block| watched.hear(block, b"C"));
    watched.finish()
}

#[test]
fn what_is_evicted_or_has_expired_goes_before_the_newcomer_is_told() -> Result<()> {
    let mut watched = Watched::new(&["-maxmempool=1", "-mempoolexpiry=1"], 12)?;
    // Ten of them fit.
    let bulky = (watched.coins.iter().zip(2..)).map(|(coin, n)| spend(*coin, n * 95_000, 94_900));
    let bulky: Vec<_> = bulky.collect();
    bulky[..10].iter().for_each(|tx| watched.send(tx));
    watched.node.rpc().send(&bulky[10])?;
    watched.hear_mempool("RA", &[&bulky[0], &bulky[10]]);

    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    (watched.node.rpc()).call("setmocktime", json!([now + 2 * 3_600]))?;
    watched.node.rpc().send(&bulky[11])?;
    watched.hear_mempool("RRRRRRRRRRA", &Vec::from_iter(&bulky[1..12]));
    watched.finish()
}
