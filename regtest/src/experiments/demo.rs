//! Pruned nodes bootstrap a newcomer, which bootstraps the next.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use bitcoin::{OutPoint, Transaction};
use indicatif::HumanCount;
use secureprune_bitcoin::form::CoinProof;
use serde_json::{Value, json};

use super::report::ensure;
use crate::harness::{Commitment, Error, Network, NetworkBuilder, Result, Workload};

const INTERVAL: u32 = 20;
const CONFIRMATIONS: u32 = 10;
const FOUNDERS: usize = 3;
/// Here the reward of block 2, the first that the payers own, can be spent.
const MATURE_HEIGHT: u32 = 101;
const LAST_HEIGHT: u32 = 155;
/// The newest snapshot that is confirmed at [`LAST_HEIGHT`].
const PRUNE_HEIGHT: u32 = (LAST_HEIGHT - CONFIRMATIONS) / INTERVAL * INTERVAL;
const COINS: usize = 300;
const PAYMENTS_PER_BLOCK: usize = 8;

/// What the demo has to show its viewer.
#[derive(Debug, Clone, Copy)]
pub enum Output<'a> {
    /// One line of the commentary.
    Line(&'a str),
    /// The column heads, and a row for each node.
    Table(&'a [&'a str], &'a [Vec<String>]),
}

struct Demo<'a> {
    show: &'a dyn Fn(Output),
    network: Network,
    /// Pays itself in every block.
    payers: Workload,
    /// Owns the reward of block 1, and leaves it alone until that block is long gone.
    saver: Workload,
    join_times: BTreeMap<usize, Duration>,
}

/// Runs five nodes of the program `secureprune`, and hands each step to `show` as it happens.
///
/// # Errors
///
/// If a node fails, or does not do what the commentary says.
pub fn run(secureprune: &Path, show: impl Fn(Output)) -> Result<()> {
    perform(Network::builder(secureprune), &show)
}

/// As [`run`], on a chain in this form.
pub fn run_in(commitment: Commitment, secureprune: &Path, show: impl Fn(Output)) -> Result<()> {
    perform(Network::builder(secureprune).commitment(commitment), &show)
}

fn perform(settings: NetworkBuilder, show: &dyn Fn(Output)) -> Result<()> {
    let start = Instant::now();
    let say = |line: &str| show(Output::Line(line));
    say("1. Three nodes mine in turn and relay segwit and taproot payments.");
    say(&format!(
        "   They take a snapshot every {INTERVAL} blocks, and prune {CONFIRMATIONS} blocks later."
    ));
    let settings = settings.nodes(FOUNDERS);
    let mut demo = Demo {
        show,
        network: settings.snapshots(INTERVAL, CONFIRMATIONS).start()?,
        payers: Workload::new(1),
        saver: Workload::new(2),
        join_times: BTreeMap::new(),
    };
    if demo.has_plain_blocks() {
        demo.note("These are plain Bitcoin blocks, with the accumulator in a coinbase output.");
        demo.note("A joiner trusts that most of the hash power enforces that rule.");
    }
    demo.grow_chain()?;

    say("2. Every node has pruned.");
    demo.check_pruned()?;

    say("3. A fourth node starts empty, and joins from a snapshot, the headers and the tail.");
    demo.join()?;

    say("4. The first three stop. A fifth joins from the fourth alone.");
    (0..FOUNDERS).try_for_each(|node| demo.network[node].stop())?;
    let fifth = demo.join()?;

    say("5. The fifth spends a coin from block 1, which it never saw, and mines the block.");
    let (coin, unspent) = demo.spend_old_coin(fifth)?;

    say("6. The first three come back, and accept that block.");
    demo.network.start_all()?;
    demo.network.wait_for_sync()?;

    say("7. Two proofs from the fifth node, checked here against block hashes alone:");
    demo.prove_spent(fifth, coin, &unspent)?;

    demo.report()?;
    demo.network.stop_all()?;
    say(&format!("Done in {:.1} s.", start.elapsed().as_secs_f64()));
    Ok(())
}

fn failure(cause: impl ToString) -> Error {
    Error::Invalid(cause.to_string())
}

impl Demo<'_> {
    /// A detail of the present step.
    fn note(&self, text: &str) {
        (self.show)(Output::Line(&format!("   {text}")));
    }

    fn has_plain_blocks(&self) -> bool {
        self.network.commitment() == Commitment::Coinbase
    }

    fn grow_chain(&mut self) -> Result<()> {
        let mut paid = 0;
        for height in 1..=LAST_HEIGHT {
            let payments = match height {
                ..=MATURE_HEIGHT => Vec::new(),
                _ if paid == 0 => self.payers.fan_out(COINS)?,
                _ => self.payers.payments(PAYMENTS_PER_BLOCK, 2, 2)?,
            };
            // The miner hears of the payments only from its peers.
            let [miner, entry] = [height, height + 1].map(|turn| turn as usize % FOUNDERS);
            self.mine(height, miner, entry, &payments)?;
            paid += payments.len();
            if height > INTERVAL && height % INTERVAL == CONFIRMATIONS {
                let snapshot = height - CONFIRMATIONS;
                self.network
                    .nodes()
                    .iter()
                    .try_for_each(|node| node.wait_for_prune(snapshot))?;
                self.note(&format!(
                    "height {height:3}: {paid:3} payments, pruned below snapshot {snapshot}"
                ));
            }
        }
        Ok(())
    }

    /// Hands `payments` to `entry`, and has `miner` put them in the block at `height`.
    fn mine(
        &mut self,
        height: u32,
        miner: usize,
        entry: usize,
        payments: &[Transaction],
    ) -> Result<()> {
        let network = &self.network;
        let txids = payments
            .iter()
            .map(|payment| network[entry].rpc().send(payment));
        network.wait_for_mempool(miner, &txids.collect::<Result<Vec<_>, _>>()?)?;
        let rpc = network[miner].rpc();
        let owner = match height {
            1 => &self.saver,
            _ => &self.payers,
        };
        rpc.mine_to(1, &owner.address())?;
        let block = rpc.block(rpc.block_hash(height)?)?;
        ensure(
            block.txdata.len() == payments.len() + 1,
            format!("block {height} left payments out"),
        )?;
        ensure(
            !self.has_plain_blocks() || block.check_merkle_root(),
            format!("block {height} is no plain Bitcoin block"),
        )?;
        self.payers.observe(&block);
        self.saver.observe(&block);
        network.wait_for_sync()
    }

    fn check_pruned(&self) -> Result<()> {
        (0..FOUNDERS).try_for_each(|node| self.check_lacks_history(node))?;
        self.note(&format!(
            "None holds a block from 1 to {}.",
            PRUNE_HEIGHT - 1
        ));
        Ok(())
    }

    fn check_lacks_history(&self, node: usize) -> Result<()> {
        let rpc = self.network[node].rpc();
        for height in 1..PRUNE_HEIGHT {
            match rpc.block(rpc.block_hash(height)?) {
                Ok(_) => return Err(failure(format!("node{node} holds block {height}"))),
                Err(refusal) if refusal.code().is_some() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn join(&mut self) -> Result<usize> {
        let start = Instant::now();
        let node = self.network.add()?;
        self.network.wait_for_join(node, |_, _| {})?;
        self.join_times.insert(node, start.elapsed());
        self.check_lacks_history(node)?;
        let status = self.network[node].status()?;
        let snapshot = status.snapshots.iter().find(|snapshot| snapshot.confirmed);
        let snapshot =
            snapshot.ok_or_else(|| failure(format!("node{node} has no confirmed snapshot")))?;
        self.note(&format!(
            "node{node} verified snapshot {} ({} coins, {} bytes) and validated {} blocks.",
            snapshot.height,
            snapshot.coins,
            HumanCount(snapshot.bytes),
            status.blocks_held,
        ));
        Ok(node)
    }

    /// Returns the coin, and a proof from just before that it was unspent.
    fn spend_old_coin(&mut self, node: usize) -> Result<(OutPoint, CoinProof)> {
        let (coin, _) = self
            .saver
            .coins()
            .next()
            .ok_or_else(|| failure("block 1 paid no reward"))?;
        let outpoints = json!([[{"txid": coin.txid, "vout": coin.vout}]]);
        let proof = self.fetch_proof(node, "getutxoproof", outpoints)?;
        let payment = self.saver.spend(coin, 2)?;
        self.mine(LAST_HEIGHT + 1, node, node, &[payment])?;
        self.note(&format!("Block {} spends {coin}.", LAST_HEIGHT + 1));
        Ok((coin, proof))
    }

    fn prove_spent(&self, node: usize, outpoint: OutPoint, unspent: &CoinProof) -> Result<()> {
        let coin = match (unspent, unspent.coins()) {
            (CoinProof::Unspent(_), [coin]) if coin.outpoint == outpoint => coin,
            _ => return Err(failure("the first proof does not speak of the old coin")),
        };
        let bytes = coin.to_bytes();
        let absent = self.fetch_proof(node, "getabsenceproof", json!([hex::encode(bytes)]))?;
        ensure(
            matches!(&absent, CoinProof::Absent(proof) if proof.coin == *coin),
            "the second proof does not speak of the old coin".into(),
        )?;
        for (proof, claim, height) in [
            (unspent, "unspent", LAST_HEIGHT),
            (&absent, "gone", LAST_HEIGHT + 1),
        ] {
            let on_chain =
                proof.verify().map_err(failure)? == self.network[0].rpc().block_hash(height)?;
            ensure(
                on_chain,
                format!("a proof's header is not that of block {height}"),
            )?;
            let size = proof.to_bytes().len();
            self.note(&format!(
                "the old coin is {claim} at block {height} ({size} bytes)"
            ));
        }
        Ok(())
    }

    fn fetch_proof(&self, node: usize, method: &str, params: Value) -> Result<CoinProof> {
        let answer = self.network[node].rpc().call(method, params)?;
        let proof = answer["proof"]
            .as_str()
            .ok_or_else(|| failure(format!("{method} gave no proof")))?;
        CoinProof::from_any_bytes(&hex::decode(proof).map_err(failure)?).map_err(failure)
    }

    fn report(&self) -> Result<()> {
        let mut rows = Vec::new();
        let mut states = Vec::new();
        for (number, node) in self.network.nodes().iter().enumerate() {
            let (status, coins) = (node.status()?, node.rpc().muhash()?);
            let join_time = self.join_times.get(&number).map(Duration::as_secs_f64);
            rows.push(vec![
                format!("node{number}"),
                status.height.to_string(),
                status.blocks_held.to_string(),
                HumanCount(status.disk_bytes).to_string(),
                join_time.map_or("-".into(), |seconds| format!("{seconds:.2} s")),
                format!("{:.12}", status.tip.to_string()),
                format!("{coins:.12}"),
            ]);
            states.push((status.tip, coins));
        }
        let heads = [
            "node",
            "height",
            "blocks held",
            "bytes on disk",
            "join time",
            "tip",
            "coins (MuHash)",
        ];
        (self.show)(Output::Table(&heads, &rows));
        ensure(
            states.iter().all(|state| *state == states[0]),
            "the nodes disagree".into(),
        )?;
        (self.show)(Output::Line(&format!(
            "All {} nodes have the same tip and the same coins.",
            states.len()
        )));
        Ok(())
    }
}
