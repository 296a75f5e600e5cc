//! Bitcoin Core as a peer of a node in the coinbase form.

mod blocks;
mod joining;
mod transactions;

use secureprune_regtest::{Node, NodeBuilder, Value, json, wait_until};

use crate::common;

fn ours() -> NodeBuilder {
    common::node().flag("-commitment=coinbase")
}

/// Its log has every complaint about a peer. It grants no permission that would excuse one.
fn core() -> NodeBuilder {
    common::core().flags(["-debug=net", "-debug=cmpctblock"])
}

/// Runs `test` on our node and Core, once for each that can dial the other.
fn each_way(ours: NodeBuilder, core: NodeBuilder, test: impl Fn(&Link)) {
    for we_dial in [true, false] {
        let [ours, core] = [&ours, &core].map(|node| node.clone().start().unwrap());
        let link = Link {
            ours,
            core,
            we_dial,
        };
        link.connect();
        test(&link);
        link.assert_content();
    }
}

struct Link {
    ours: Node,
    core: Node,
    we_dial: bool,
}

impl Link {
    fn connect(&self) {
        match self.we_dial {
            true => self.ours.connect(&self.core).unwrap(),
            false => self.core.connect(&self.ours).unwrap(),
        }
        for node in self.both() {
            wait_for_peer(node, "a pong", |it| it["pingtime"].is_number());
        }
    }

    fn both(&self) -> [&Node; 2] {
        [&self.ours, &self.core]
    }

    /// Each node with the other.
    fn sides(&self) -> [(&Node, &Node); 2] {
        [(&self.ours, &self.core), (&self.core, &self.ours)]
    }

    /// Has `miner` mine, and waits for both to have its tip. The two miners make different blocks.
    #[track_caller]
    fn mine(&self, miner: &Node, blocks: u32) {
        mine(miner, blocks);
        for node in self.both() {
            node.wait_for_tip_of(miner).unwrap();
        }
    }

    /// Runs `apart` with the link cut.
    fn cut(&self, apart: impl FnOnce()) {
        self.assert_content();
        self.ours.disconnect(&self.core).unwrap();
        apart();
        self.connect();
    }

    /// The two have the same coins, are still connected, and have had no complaint.
    #[track_caller]
    fn assert_content(&self) {
        assert_agree(&self.ours, &self.core);
        for node in self.both() {
            assert_eq!(call(node, "getconnectioncount"), 1);
        }
    }
}

fn call(node: &Node, method: &str) -> Value {
    node.rpc().call(method, json!([])).unwrap()
}

fn mine(node: &Node, blocks: u32) {
    let address = common::address(node.p2p_addr().port().into());
    node.rpc().mine_to(blocks, &address).unwrap();
}

/// What the node says of its only peer.
fn peer(node: &Node) -> Value {
    call(node, "getpeerinfo")[0].take()
}

#[track_caller]
fn wait_for_peer(node: &Node, what: &str, holds: impl Fn(&Value) -> bool) {
    wait_until(what, || Ok(holds(&peer(node)))).unwrap();
}

/// The bytes of `command` that the node has had from its only peer.
fn received(node: &Node, command: &str) -> u64 {
    let bytes = &peer(node)["bytesrecv_per_msg"][command];
    bytes.as_u64().unwrap_or(0)
}

#[track_caller]
fn assert_agree(ours: &Node, core: &Node) {
    let state = |node: &Node| (node.rpc().tip().unwrap(), node.rpc().muhash().unwrap());
    assert_eq!(state(ours), state(core));
    let complaints = [
        "Misbehaving",
        "iscourag",
        "Unknown message type",
        "Unknown command",
        "Unsupported message",
        "Exception",
        "stalling",
    ];
    for (node, words) in [(ours, &["Dropped peer"][..]), (core, &complaints)] {
        let log = node.log();
        let is_complaint = |line: &&str| words.iter().any(|word| line.contains(word));
        assert_eq!(log.lines().find(is_complaint), None);
    }
}
