//! The event-driven network: blocks are found, announced, requested, sent and added.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::Rng;
use rand::distributions::WeightedIndex;
use rand::seq::SliceRandom;

/// Simulated time, in microseconds.
type Time = u64;
type NodeId = u32;
type BlockId = u32;

const GENESIS: BlockId = 0;

/// Delays, in seconds.
pub(super) struct Delays {
    /// The mean time between blocks.
    pub block_interval: f64,
    /// For any message to cross a link.
    pub latency: f64,
    /// For a block's bytes to follow.
    pub transfer: f64,
    /// For a node to check a block. It checks one at a time.
    pub validation: f64,
}

/// One move of the watched node's tip.
pub(super) struct Step {
    /// The height of the last block kept. The tip's new height is this plus the blocks added.
    pub fork_height: u32,
    /// Who mined each block added, in order.
    pub miners: Vec<usize>,
}

/// What a run showed.
pub(super) struct History {
    /// The watched node's tip moves. Each gains one block of height.
    pub steps: Vec<Step>,
    /// Blocks found that are not on the watched node's final chain.
    pub stale_blocks: u32,
    /// The mean time from a block being found to the watched node making it its tip, in seconds.
    pub mean_delay: f64,
    pub events: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Inv,
    GetBlock,
    Block,
    AddBlock,
}

/// `node` is where the event happens, and `peer` the other end of the link.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    time: Time,
    kind: Kind,
    node: NodeId,
    peer: NodeId,
    block: BlockId,
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Unknown,
    Requested,
    Added,
}

struct Block {
    parent: BlockId,
    height: u32,
    miner: usize,
    found: Time,
    /// How far each node has got with this block.
    status: Vec<Status>,
}

#[derive(Clone, Default)]
struct Node {
    tip: BlockId,
    busy_until: Time,
    /// Blocks received before their parents were added.
    orphans: Vec<BlockId>,
}

struct Network {
    links: Vec<Vec<NodeId>>,
    nodes: Vec<Node>,
    blocks: Vec<Block>,
    queue: BinaryHeap<Reverse<Event>>,
    latency: Time,
    transfer: Time,
    validation: Time,
    steps: Vec<Step>,
    total_delay: f64,
    events: u64,
}

/// Links `nodes` nodes at random, each to `peers` others where the numbers allow it.
///
/// A ring comes first, so the network is never split.
pub(super) fn random_links(nodes: u32, peers: u32, rng: &mut impl Rng) -> Vec<Vec<NodeId>> {
    let mut links = vec![Vec::new(); nodes as usize];
    let mut link = |a: NodeId, b: NodeId| {
        let fresh = a != b && !links[a as usize].contains(&b);
        if fresh {
            links[a as usize].push(b);
            links[b as usize].push(a);
        }
        fresh
    };
    let mut ring: Vec<NodeId> = (0..nodes).collect();
    ring.shuffle(rng);
    for (&a, &b) in ring.iter().zip(ring.iter().cycle().skip(1)) {
        link(a, b);
    }
    let mut slots = ring.repeat(peers.saturating_sub(2) as usize);
    slots.shuffle(rng);
    while let Some(a) = slots.pop() {
        if let Some(partner) = slots.iter().rposition(|&b| link(a, b)) {
            slots.swap_remove(partner);
        }
    }
    links
}

/// Mines until a block reaches `height`, and watches the last node. Node i is miner i.
pub(super) fn run(
    links: Vec<Vec<NodeId>>,
    miners: &WeightedIndex<f64>,
    delays: &Delays,
    height: u32,
    rng: &mut impl Rng,
) -> History {
    let mut network = Network::new(links, delays);
    let mut now = 0;
    loop {
        now += micros(-delays.block_interval * (1.0 - rng.r#gen::<f64>()).ln());
        network.run_until(now);
        if network.mine(rng.sample(miners), now) == height {
            break;
        }
    }
    network.run_until(Time::MAX);
    History {
        stale_blocks: network.blocks.len() as u32 - 1 - height,
        mean_delay: network.total_delay / network.steps.len() as f64,
        steps: network.steps,
        events: network.events,
    }
}

fn micros(seconds: f64) -> Time {
    (seconds * 1e6).round() as Time
}

impl Network {
    fn new(links: Vec<Vec<NodeId>>, delays: &Delays) -> Self {
        let genesis = Block {
            parent: GENESIS,
            height: 0,
            miner: 0,
            found: 0,
            status: vec![Status::Added; links.len()],
        };
        Self {
            nodes: vec![Node::default(); links.len()],
            links,
            blocks: vec![genesis],
            queue: BinaryHeap::new(),
            latency: micros(delays.latency),
            transfer: micros(delays.transfer),
            validation: micros(delays.validation),
            steps: Vec::new(),
            total_delay: 0.0,
            events: 0,
        }
    }

    /// Adds a block on the miner's own tip, and returns its height.
    fn mine(&mut self, miner: usize, now: Time) -> u32 {
        let parent = self.nodes[miner].tip;
        let height = self.block(parent).height + 1;
        self.blocks.push(Block {
            parent,
            height,
            miner,
            found: now,
            status: vec![Status::Unknown; self.nodes.len()],
        });
        self.add(miner as NodeId, self.blocks.len() as BlockId - 1, now);
        height
    }

    fn run_until(&mut self, end: Time) {
        while let Some(&Reverse(event)) = self.queue.peek().filter(|next| next.0.time <= end) {
            self.queue.pop();
            self.events += 1;
            let Event {
                time,
                kind,
                node,
                peer,
                block,
            } = event;
            match kind {
                Kind::Inv => self.request(node, peer, block, time),
                Kind::GetBlock => self.send(Kind::Block, node, peer, block, time + self.transfer),
                Kind::Block => self.receive(node, peer, block, time),
                Kind::AddBlock => self.add(node, block, time),
            }
        }
    }

    fn send(&mut self, kind: Kind, from: NodeId, to: NodeId, block: BlockId, now: Time) {
        self.schedule(now + self.latency, kind, to, from, block);
    }

    fn schedule(&mut self, time: Time, kind: Kind, node: NodeId, peer: NodeId, block: BlockId) {
        self.queue.push(Reverse(Event {
            time,
            kind,
            node,
            peer,
            block,
        }));
    }

    fn request(&mut self, node: NodeId, peer: NodeId, block: BlockId, now: Time) {
        if *self.status(node, block) == Status::Unknown {
            *self.status(node, block) = Status::Requested;
            self.send(Kind::GetBlock, node, peer, block, now);
        }
    }

    fn receive(&mut self, node: NodeId, peer: NodeId, block: BlockId, now: Time) {
        let parent = self.block(block).parent;
        if *self.status(node, parent) == Status::Added {
            self.validate(node, block, now);
        } else {
            self.nodes[node as usize].orphans.push(block);
            self.request(node, peer, parent, now);
        }
    }

    fn validate(&mut self, node: NodeId, block: BlockId, now: Time) {
        let state = &mut self.nodes[node as usize];
        let done = state.busy_until.max(now) + self.validation;
        state.busy_until = done;
        self.schedule(done, Kind::AddBlock, node, node, block);
    }

    /// Adds a checked block. As in Bitcoin, the first seen wins a tie, and only a new tip is relayed.
    fn add(&mut self, node: NodeId, block: BlockId, now: Time) {
        *self.status(node, block) = Status::Added;
        let tip = self.nodes[node as usize].tip;
        if self.block(block).height > self.block(tip).height {
            self.nodes[node as usize].tip = block;
            if node as usize == self.nodes.len() - 1 {
                self.record(tip, block, now);
            }
            for index in 0..self.links[node as usize].len() {
                let peer = self.links[node as usize][index];
                // An announcement to a peer that has already asked for the block changes nothing.
                if *self.status(peer, block) == Status::Unknown {
                    self.send(Kind::Inv, node, peer, block, now);
                }
            }
        }
        for orphan in std::mem::take(&mut self.nodes[node as usize].orphans) {
            if self.block(orphan).parent == block {
                self.validate(node, orphan, now);
            } else {
                self.nodes[node as usize].orphans.push(orphan);
            }
        }
    }

    /// Notes that the watched node's tip moved from `old` to `new`, which is one block higher.
    fn record(&mut self, mut old: BlockId, new: BlockId, now: Time) {
        self.total_delay += (now - self.block(new).found) as f64 / 1e6;
        let mut miners = vec![self.block(new).miner];
        let mut new = self.block(new).parent;
        while new != old {
            miners.push(self.block(new).miner);
            (old, new) = (self.block(old).parent, self.block(new).parent);
        }
        miners.reverse();
        let fork_height = self.block(old).height;
        self.steps.push(Step {
            fork_height,
            miners,
        });
    }

    fn block(&self, block: BlockId) -> &Block {
        &self.blocks[block as usize]
    }

    fn status(&mut self, node: NodeId, block: BlockId) -> &mut Status {
        &mut self.blocks[block as usize].status[node as usize]
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn history(links: Vec<Vec<NodeId>>, block_interval: f64, validation: f64) -> History {
        let delays = Delays {
            block_interval,
            latency: validation / 100.0,
            transfer: validation / 10.0,
            validation,
        };
        let miners = WeightedIndex::new(vec![1.0; links.len() / 2]).unwrap();
        run(
            links,
            &miners,
            &delays,
            300,
            &mut ChaCha8Rng::seed_from_u64(1),
        )
    }

    fn links(nodes: u32, peers: u32) -> Vec<Vec<NodeId>> {
        random_links(nodes, peers, &mut ChaCha8Rng::seed_from_u64(1))
    }

    #[test]
    fn nodes_get_the_peers_asked_for() {
        let links = links(1_000, 8);
        assert!(links.iter().all(|peers| peers.len() <= 8));
        assert!(links.iter().filter(|peers| peers.len() == 8).count() >= 995);
    }

    #[test]
    fn a_hop_costs_three_messages_a_transfer_and_a_validation() {
        let line = vec![vec![1], vec![0, 2], vec![1]];
        let history = history(line, 1e8, 1.0);
        assert!((history.mean_delay - 2.0 * 1.13).abs() < 1e-6);
        assert_eq!(history.events, 300 * 2 * 4);
    }

    #[test]
    fn forks_come_from_delays_alone() {
        assert_eq!(history(links(30, 4), 600.0, 0.0).stale_blocks, 0);
        let slow = history(links(30, 4), 600.0, 100.0);
        assert!(slow.stale_blocks > 30);
        assert!(slow.steps.iter().any(|step| step.miners.len() > 1));
        assert_eq!(slow.steps.len(), 300);
        for (height, step) in (1..).zip(&slow.steps) {
            assert_eq!(step.fork_height as usize + step.miners.len(), height);
        }
    }
}
