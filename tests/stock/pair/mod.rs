//! Our node and Bitcoin Core side by side, under one clock, given the same calls.
//!
//! The two chains have the same transactions and different block hashes. Tests speak in our hashes,
//! which are translated on the way to Core and back.

mod difference;
pub mod forge;
pub mod spend;

use std::collections::{BTreeSet, HashMap};
use std::panic::Location;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{BlockHash, ScriptBuf, Transaction};
use secureprune_regtest::{Error, Node, NodeBuilder, Value, json};

use self::spend::{Coin, open_address, output, spend};
use crate::common;

/// Where the clocks start.
pub const START: u32 = 1_750_000_000;

/// Makes a development build of Core answer as release 31 does, with no test deployment to signal.
const CORE_FLAGS: [&str; 4] = [
    // With more threads, Core names whichever bad input of a block it meets first.
    "-par=1",
    "-deprecatedrpc=bip125",
    "-deprecatedrpc=fullrbf",
    "-vbparams=testdummy:-2:0",
];

/// A result, or an error's code and message.
pub type Answer = Result<Value, (i64, String)>;

/// Differences are printed as they are found, and fail the test when the pair is dropped.
pub struct Pair {
    pub ours: Node,
    pub core: Node,
    pub now: u32,
    /// Core's name for each block hash and path of ours.
    twins: HashMap<String, String>,
    compared: BTreeSet<String>,
    differences: usize,
    purse: Vec<Coin>,
}

impl Pair {
    /// Two empty nodes that both have `flags`, and keep every block unless those say otherwise.
    pub fn new(flags: &[&str]) -> Self {
        let prepare = |node: NodeBuilder| node.flags(flags.iter().copied());
        let prunes = flags.iter().any(|flag| flag.starts_with("-prune="));
        let ours = prepare(common::node()).flags((!prunes).then_some("-prune=0"));
        Self::of(ours, prepare(common::core()))
    }

    pub fn of(ours: NodeBuilder, core: NodeBuilder) -> Self {
        let start = |node: NodeBuilder| node.flag(format!("-mocktime={START}")).start().unwrap();
        let mut pair = Self {
            ours: start(ours),
            core: start(core.flags(CORE_FLAGS)),
            now: START,
            twins: HashMap::new(),
            compared: BTreeSet::new(),
            differences: 0,
            purse: Vec::new(),
        };
        pair.wait_for_mempools();
        pair.same("getblockcount", json!([]));
        pair
    }

    /// A pair at height 101, where [`Self::coin`] can hand out `coins` confirmed coins.
    pub fn funded(flags: &[&str], coins: u32) -> Self {
        let mut pair = Self::new(flags);
        pair.mine(100);
        let fan = spend(&[pair.reward(1)], coins, 0);
        pair.include(std::slice::from_ref(&fan));
        pair.purse = (0..coins).map(|vout| output(&fan, vout)).collect();
        pair
    }

    pub fn coin(&mut self) -> Coin {
        self.purse.pop().expect("the test asked for enough coins")
    }

    /// A confirmed coin under each of `scripts`, made in one new block.
    pub fn lock<const N: usize>(&mut self, scripts: [ScriptBuf; N]) -> [Coin; N] {
        let mut tx = spend(&[self.coin()], N as u32, 0);
        for (output, script) in tx.output.iter_mut().zip(scripts) {
            output.script_pubkey = script;
        }
        self.include(std::slice::from_ref(&tx));
        std::array::from_fn(|vout| output(&tx, vout as u32))
    }

    pub fn height(&self) -> u32 {
        self.ours.rpc().height().unwrap()
    }

    pub fn hash(&self, height: u32) -> BlockHash {
        self.ours.rpc().block_hash(height).unwrap()
    }

    pub fn tip(&self) -> BlockHash {
        self.ours.rpc().tip().unwrap()
    }

    /// The first output of the coinbase at `height`.
    pub fn reward(&self, height: u32) -> Coin {
        let block = self.ours.rpc().block(self.hash(height)).unwrap();
        output(&block.txdata[0], 0)
    }

    /// Moves both clocks on.
    pub fn wait(&mut self, seconds: u32) {
        self.now += seconds;
        self.same("setmocktime", json!([self.now]));
    }

    pub fn restart(&mut self) {
        for node in [&mut self.ours, &mut self.core] {
            node.set_flags([format!("-mocktime={}", self.now)]);
            node.restart().unwrap();
        }
        self.wait_for_mempools();
    }

    fn wait_for_mempools(&self) {
        secureprune_regtest::wait_until("Core's mempool to load", || {
            Ok(self.core.rpc().call("getmempoolinfo", json!([]))?["loaded"] == true)
        })
        .unwrap();
    }

    /// Says that these are the two nodes' names for one thing.
    pub fn twin(&mut self, ours: impl ToString, core: impl ToString) {
        let core = core.to_string();
        self.twins.retain(|_, earlier| *earlier != core);
        self.twins.insert(ours.to_string(), core);
    }

    /// Our answer and Core's, each in its own terms.
    pub fn both(&mut self, method: &str, params: Value) -> [Answer; 2] {
        self.compared.insert(method.into());
        let translated = rename(&params, &|name| self.twins.get(name).cloned());
        [
            ask(&self.ours, method, params),
            ask(&self.core, method, translated),
        ]
    }

    /// Makes the call on both nodes, compares the answers, and returns Core's in our terms. An error
    /// is returned as `{"code", "message"}`.
    #[track_caller]
    pub fn same(&mut self, method: &str, params: Value) -> Value {
        let answers = self.both(method, params.clone());
        self.compare(method, &params, answers)
    }

    /// [`Self::same`] for each list of parameters in the array `calls`.
    #[track_caller]
    pub fn each(&mut self, method: &str, calls: Value) {
        for params in calls.as_array().expect("an array of calls") {
            self.same(method, params.clone());
        }
    }

    /// Both must refuse the call with one code, for which they have their own words.
    #[track_caller]
    pub fn same_code(&mut self, method: &str, params: Value) {
        let answers = self.both(method, params.clone());
        assert!(answers[1].is_err(), "Core takes {method} {params}");
        let codes = answers.map(|answer| answer.map_err(|(code, _)| (code, String::new())));
        self.compare(method, &params, codes);
    }

    #[track_caller]
    pub fn compare(&mut self, method: &str, params: &Value, answers: [Answer; 2]) -> Value {
        if let [Ok(ours), Ok(core)] = &answers
            && method.starts_with("generate")
        {
            let hashes = |made: &Value| match made {
                Value::Array(hashes) => hashes.clone(),
                block => vec![block["hash"].clone()],
            };
            for (ours, core) in hashes(ours).iter().zip(hashes(core)) {
                self.twin(ours.as_str().unwrap(), core.as_str().unwrap());
            }
        }
        let [ours, core] = answers.map(|answer| {
            answer.unwrap_or_else(|(code, message)| json!({ "code": code, "message": message }))
        });
        let back: HashMap<_, _> = self.twins.iter().map(|(a, b)| (b.as_str(), a)).collect();
        let core = rename(&core, &|name| back.get(name).map(|ours| (*ours).clone()));
        for difference in difference::between(method, &ours, &core) {
            self.differences += 1;
            let (place, params) = (Location::caller(), params.to_string());
            eprintln!("{place}: {method} {params:.200}\n    {difference}");
        }
        core
    }

    /// The same tip, coins and mempool, in the same order.
    #[track_caller]
    pub fn same_state(&mut self) {
        self.same("gettxoutsetinfo", json!(["muhash"]));
        self.same("getrawmempool", json!([]));
    }

    /// Mines from the mempools, to an address that anyone can spend from.
    #[track_caller]
    pub fn mine(&mut self, blocks: u32) -> BlockHash {
        self.wait(1);
        self.same("generatetoaddress", json!([blocks, open_address()]));
        // Many blocks at once run ahead of the clock, and Core cannot mine one of them twice.
        self.wait(blocks / 5);
        self.same_state();
        self.tip()
    }

    /// Asks both to mine a block of these transactions, and returns Core's answer.
    #[track_caller]
    pub fn try_include(&mut self, transactions: &[Transaction]) -> Value {
        self.wait(1);
        let texts: Vec<_> = transactions.iter().map(serialize_hex).collect();
        let answer = self.same("generateblock", json!([open_address(), texts]));
        self.same_state();
        answer
    }

    #[track_caller]
    pub fn include(&mut self, transactions: &[Transaction]) -> BlockHash {
        let answer = self.try_include(transactions);
        assert!(answer["hash"].is_string(), "{answer}");
        self.tip()
    }

    /// Tries `tx` on both mempools, then sends it. Returns Core's reason, or "" if it was taken.
    #[track_caller]
    pub fn try_send(&mut self, tx: &Transaction) -> String {
        let hex = serialize_hex(tx);
        let trial = self.same("testmempoolaccept", json!([[hex], 0]));
        self.same("sendrawtransaction", json!([hex, 0, 21_000_000]));
        let reason = trial[0]["reject-reason"].as_str();
        let reason = reason.or(trial["message"].as_str()).unwrap_or_default();
        reason.into()
    }

    #[track_caller]
    pub fn send(&mut self, tx: &Transaction) {
        assert_eq!(self.try_send(tx), "");
    }

    /// Core's reason must start with `reason`, which shows that the test meets the rule it means to.
    #[track_caller]
    pub fn refuse(&mut self, tx: &Transaction, reason: &str) {
        let given = self.try_send(tx);
        assert!(given.starts_with(reason), "Core says {given:?}");
    }

    /// Fails unless each of `methods` has been put to both nodes.
    #[track_caller]
    pub fn has_compared(&self, methods: &str) {
        for method in methods.split_whitespace() {
            assert!(self.compared.contains(method), "{method} was not compared");
        }
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.differences, 0, "differences from Bitcoin Core");
        }
    }
}

pub fn ask(node: &Node, method: &str, params: Value) -> Answer {
    node.rpc()
        .call(method, params)
        .map_err(|fault| match fault {
            Error::Rpc { code, message, .. } => (code, message),
            other => panic!("{method}: {other}"),
        })
}

/// `value` with each word that has a `twin` replaced by it.
fn rename(value: &Value, twin: &impl Fn(&str) -> Option<String>) -> Value {
    match value {
        Value::String(text) => {
            let words = text.split_inclusive([' ', '(', ')']).map(|piece| {
                let word = piece.trim_end_matches([' ', '(', ')']);
                twin(word).map_or_else(|| piece.into(), |new| new + &piece[word.len()..])
            });
            words.collect::<String>().into()
        }
        Value::Array(items) => items.iter().map(|item| rename(item, twin)).collect(),
        Value::Object(fields) => (fields.iter())
            .map(|(key, field)| (key.clone(), rename(field, twin)))
            .collect(),
        other => other.clone(),
    }
}
