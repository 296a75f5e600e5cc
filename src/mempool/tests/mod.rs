//! The pool against a small chain held in memory.

mod file;
mod priority;

use std::collections::HashMap;

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{Script, ScriptBuf, Sequence, TxIn, TxOut, Witness};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::consensus::scripts::{Flags, ScriptCache};

const NOW: u64 = 1_700_000_000;
const OP_TRUE: [u8; 1] = [0x51];
const FUNDS: u64 = 100_000_000;

/// An outpoint and its value.
type Input = (OutPoint, u64);

fn pay(value: u64) -> TxOut {
    TxOut {
        value: Amount::from_sat(value),
        script_pubkey: Script::from_bytes(&OP_TRUE).to_p2wsh(),
    }
}

fn spend(inputs: &[Input], outputs: u64, fee: u64) -> Transaction {
    let left = inputs.iter().map(|(_, value)| value).sum::<u64>() - fee;
    let input = |(outpoint, _): &Input| TxIn {
        previous_output: *outpoint,
        witness: Witness::from_slice(&[OP_TRUE]),
        ..TxIn::default()
    };
    let share = |i| left / outputs + if i == 0 { left % outputs } else { 0 };
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: inputs.iter().map(input).collect(),
        output: (0..outputs).map(share).map(pay).collect(),
    }
}

fn out(tx: &Transaction, vout: u32) -> Input {
    let value = tx.output[vout as usize].value.to_sat();
    (OutPoint::new(tx.compute_txid(), vout), value)
}

fn txids<'a>(transactions: impl IntoIterator<Item = &'a Transaction>) -> Vec<Txid> {
    transactions
        .into_iter()
        .map(Transaction::compute_txid)
        .collect()
}

#[derive(Default)]
struct Chain {
    coins: HashMap<OutPoint, Coin>,
    height: u32,
    scripts: ScriptCache,
}

impl Chain {
    fn add(&mut self, outpoint: OutPoint, output: TxOut) {
        let coin = Coin {
            outpoint,
            height: self.height,
            is_coinbase: false,
            output,
        };
        self.coins.insert(outpoint, coin);
    }
}

impl ChainView for Chain {
    fn coin(&self, outpoint: &OutPoint) -> Result<Option<Coin>, StoreError> {
        Ok(self.coins.get(outpoint).cloned())
    }

    fn height(&self) -> Height {
        Height::new(self.height)
    }

    fn median_time_past(&self, height: Height) -> u32 {
        1_600_000_000 + height.to_u32() * 600
    }

    fn check_standard_scripts(
        &self,
        tx: &Transaction,
        spent: &[Coin],
    ) -> Result<(), Box<ScriptFailure>> {
        self.scripts.verify_standard(tx, spent, Flags::CONSENSUS)
    }
}

struct Bench {
    pool: Mempool,
    chain: Chain,
    funded: u32,
}

impl Bench {
    fn new() -> Self {
        let chain = Chain {
            height: 200,
            ..Chain::default()
        };
        Self {
            pool: Mempool::new(Policy::default()),
            chain,
            funded: 0,
        }
    }

    fn fund(&mut self) -> Input {
        self.funded += 1;
        let outpoint = OutPoint::new(Txid::from_byte_array([7; 32]), self.funded);
        self.chain.add(outpoint, pay(FUNDS));
        (outpoint, FUNDS)
    }

    fn offer(&mut self, tx: &Transaction) -> Result<Accepted, Reject> {
        self.pool
            .accept(tx.clone(), &self.chain, NOW, AcceptOptions::default())
    }

    #[track_caller]
    fn add(&mut self, inputs: &[Input], outputs: u64, fee: u64) -> Transaction {
        let tx = spend(inputs, outputs, fee);
        self.offer(&tx).unwrap();
        tx
    }

    #[track_caller]
    fn add_funded(&mut self, outputs: u64, fee: u64) -> Transaction {
        let coin = self.fund();
        self.add(&[coin], outputs, fee)
    }

    #[track_caller]
    fn refusal(&mut self, tx: &Transaction) -> String {
        self.offer(tx).unwrap_err().reason().into()
    }

    #[track_caller]
    fn mine(&mut self, block: &[Transaction]) {
        self.chain.height += 1;
        let txids = txids(block);
        for (tx, txid) in block.iter().zip(&txids) {
            for input in &tx.input {
                self.chain.coins.remove(&input.previous_output).unwrap();
            }
            for (vout, output) in (0..).zip(&tx.output) {
                self.chain.add(OutPoint::new(*txid, vout), output.clone());
            }
        }
        self.pool
            .block_connected(block, &txids, Height::new(self.chain.height));
    }

    fn selection(&self, max_weight: u64) -> Vec<Transaction> {
        self.pool
            .select(max_weight)
            .iter()
            .map(|entry| (*entry.tx).clone())
            .collect()
    }

    fn order(&self) -> Vec<Txid> {
        self.pool.entries().map(|entry| entry.txid).collect()
    }
}

#[test]
fn each_fault_gets_cores_reason() {
    type Spoil = fn(&mut Transaction);
    let cases: [(&str, Spoil); 12] = [
        ("version", |tx| tx.version = Version(4)),
        ("scriptsig-not-pushonly", |tx| {
            tx.input[0].script_sig = vec![0x61].into()
        }),
        ("scriptpubkey", |tx| {
            tx.output[0].script_pubkey = OP_TRUE.to_vec().into()
        }),
        ("dust", |tx| tx.output.push(pay(329))),
        ("tx-size-small", |tx| {
            tx.output[0].script_pubkey = ScriptBuf::from(vec![0x6a])
        }),
        ("bad-txns-inputs-missingorspent", |tx| {
            tx.input[0].previous_output.vout = 99
        }),
        ("bad-txns-in-belowout", |tx| tx.output[0] = pay(FUNDS + 1)),
        ("min relay fee not met", |tx| tx.output[0] = pay(FUNDS - 9)),
        ("non-BIP68-final", |tx| {
            tx.input[0].sequence = Sequence::from_height(2)
        }),
        ("non-final", |tx| {
            tx.lock_time = LockTime::from_consensus(201);
            tx.input[0].sequence = Sequence::ENABLE_LOCKTIME_NO_RBF;
        }),
        ("bad-witness-nonstandard", |tx| {
            tx.input[0].witness = Witness::from_slice(&[&[0; 81][..], &OP_TRUE]);
        }),
        (
            "mempool-script-verify-flag-failed (Witness program was passed an empty witness)",
            |tx| tx.input[0].witness.clear(),
        ),
    ];
    let mut bench = Bench::new();
    let good = spend(&[bench.fund()], 1, 1000);
    for (reason, spoil) in cases {
        let mut tx = good.clone();
        spoil(&mut tx);
        assert_eq!(bench.refusal(&tx), reason);
    }
    bench.offer(&good).unwrap();
    assert_eq!(bench.refusal(&good), "txn-already-in-mempool");
    bench.mine(std::slice::from_ref(&good));
    assert_eq!(bench.refusal(&good), "txn-already-known");
}

#[test]
fn a_child_pays_for_its_parent() {
    let mut bench = Bench::new();
    let middling = bench.add_funded(1, 1000);
    let parent = bench.add_funded(1, 100);
    let child = bench.add(&[out(&parent, 0)], 1, 5000);
    assert_eq!(bench.order(), txids([&parent, &child, &middling]));
    // With room for one only, the pair is passed over.
    assert_eq!(bench.selection(middling.weight().to_wu()), [middling]);

    let relatives = bench.pool.relatives(&parent.compute_txid()).unwrap();
    assert_eq!(relatives.children, [child.compute_txid()]);
    assert_eq!(
        (relatives.ancestors.count, relatives.descendants.count),
        (1, 2)
    );
    assert_eq!(relatives.chunk.fee.to_sat(), 5100);
}

#[test]
fn a_replacement_must_outbid_all_that_it_displaces() {
    let mut bench = Bench::new();
    let coin = bench.fund();
    let parent = bench.add(&[coin], 1, 1000);
    let child = bench.add(&[out(&parent, 0)], 1, 1000);
    assert_eq!(bench.refusal(&spend(&[coin], 1, 1999)), "insufficient fee");
    assert_eq!(bench.refusal(&spend(&[coin], 1, 2009)), "insufficient fee");
    assert_eq!(
        bench.refusal(&spend(&[coin], 50, 3000)),
        "replacement-failed"
    );
    let circular = spend(&[coin, out(&child, 0)], 1, 50_000);
    assert_eq!(bench.refusal(&circular), "bad-txns-spends-conflicting-tx");

    let winner = spend(&[coin], 1, 2010);
    assert_eq!(bench.offer(&winner).unwrap().replaced.len(), 2);
    assert_eq!(bench.order(), [winner.compute_txid()]);
}

#[test]
fn replacement_can_be_limited_to_what_signals_or_switched_off() {
    let mut bench = Bench::new();
    let (plain, signalled) = (bench.fund(), bench.fund());
    bench.add(&[plain], 1, 1000);
    let mut parent = spend(&[signalled], 1, 1000);
    parent.input[0].sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
    bench.offer(&parent).unwrap();
    bench.add(&[out(&parent, 0)], 1, 1000);

    bench.pool.policy.full_rbf = false;
    assert_eq!(
        bench.refusal(&spend(&[plain], 1, 9000)),
        "txn-mempool-conflict"
    );
    bench.add(&[out(&parent, 0)], 1, 2000);
    bench.pool.policy.allow_replacement = false;
    assert_eq!(
        bench.refusal(&spend(&[signalled], 1, 9000)),
        "txn-mempool-conflict"
    );
}

#[test]
fn a_cluster_holds_sixty_four() {
    let mut bench = Bench::new();
    let first = bench.add_funded(1, 500);
    let last = (1..64).fold(first.clone(), |tx, _| bench.add(&[out(&tx, 0)], 1, 500));
    let next = spend(&[out(&last, 0)], 1, 500);
    assert_eq!(bench.refusal(&next), "too-large-cluster");
    bench.mine(&[first]);
    bench.offer(&next).unwrap();
}

#[test]
fn a_version_3_parent_keeps_its_better_child() {
    let v3 = |input, fee| Transaction {
        version: Version(3),
        ..spend(&[input], 2, fee)
    };
    let mut bench = Bench::new();
    let parent = v3(bench.fund(), 500);
    let child = v3(out(&parent, 0), 500);
    bench.offer(&parent).unwrap();
    bench.offer(&child).unwrap();
    assert_eq!(
        bench.refusal(&spend(&[out(&parent, 1)], 1, 500)),
        "TRUC-violation"
    );
    assert_eq!(bench.refusal(&v3(out(&child, 0), 500)), "TRUC-violation");
    let cheap = v3(out(&parent, 1), 500);
    assert_eq!(
        bench.refusal(&cheap),
        "insufficient fee (including sibling eviction)"
    );
    let replaced = bench.offer(&v3(out(&parent, 1), 900)).unwrap().replaced;
    assert_eq!(replaced, [child.compute_txid()]);
}

#[test]
fn a_full_pool_drops_the_cheapest_and_raises_its_floor_for_a_while() {
    let mut bench = Bench::new();
    let [cheap, dear] = [1000, 3000].map(|fee| bench.add_funded(1, fee));
    bench.pool.policy.max_usage = bench.pool.usage();
    let middling = bench.add_funded(1, 2000);
    assert_eq!(bench.order(), txids([&dear, &middling]));
    assert_eq!(bench.refusal(&cheap), "mempool min fee not met");
    let not_enough = spend(&[bench.fund()], 1, 1500);
    assert_eq!(bench.refusal(&not_enough), "mempool full");

    let next_week = NOW + 7 * 86_400;
    assert!(bench.pool.min_fee_rate(next_week) > FeeRate::of(Amount::from_sat(1500), 96));
    bench.mine(&[]);
    assert_eq!(
        bench.pool.min_fee_rate(next_week),
        bench.pool.policy.min_relay_fee
    );
}

#[test]
fn old_entries_expire_with_their_descendants() {
    let mut bench = Bench::new();
    let old = bench.add_funded(1, 500);
    let (child, fresh) = (
        spend(&[out(&old, 0)], 1, 500),
        spend(&[bench.fund()], 1, 500),
    );
    for (tx, days) in [(child, 13), (fresh.clone(), 15)] {
        let now = NOW + days * 86_400;
        bench
            .pool
            .accept(tx, &bench.chain, now, AcceptOptions::default())
            .unwrap();
    }
    assert_eq!(bench.order(), [fresh.compute_txid()]);
}

#[test]
fn a_reorg_returns_what_is_still_valid() {
    let mut bench = Bench::new();
    let (a, b) = (bench.fund(), bench.fund());
    let fork = bench.chain.coins.clone();
    let undone = [spend(&[a], 1, 500), spend(&[b], 1, 500)];
    bench.mine(&undone);
    let [kept, lost] = [0, 1].map(|i| bench.add(&[out(&undone[i], 0)], 1, 500));

    (bench.chain.coins, bench.chain.height) = (fork, 200);
    bench.mine(&[spend(&[b], 2, 700)]);
    bench.pool.take_changes();
    (bench.pool).reorganised(undone.clone(), &bench.chain, NOW + 5);
    let changes = bench.pool.take_changes();
    assert!(
        matches!(&changes[..], [Change::Added(back, 3), Change::Removed(gone, 4)]
        if *back.tx == undone[0] && *gone == lost.compute_txid())
    );
    assert_eq!(bench.order(), txids([&undone[0], &kept]));
    assert_eq!(bench.pool.get(&kept.compute_txid()).unwrap().time, NOW);
}

#[test]
fn a_package_is_tried_and_forgotten() {
    let mut bench = Bench::new();
    let parent = spend(&[bench.fund()], 1, 500);
    let child = spend(&[out(&parent, 0)], 1, 500);
    let test = |package: [&Transaction; 2]| {
        bench
            .pool
            .try_package(&package.map(Clone::clone), &bench.chain, NOW)
            .finish(&bench.chain, None)
    };
    assert!(matches!(
        test([&parent, &child]).results[..],
        [Some(Ok(_)), Some(Ok(_))]
    ));
    assert_eq!(
        test([&child, &parent]).error.unwrap().reason(),
        "package-not-sorted"
    );
    let free = spend(&[out(&parent, 0)], 1, 0);
    assert!(matches!(
        test([&parent, &free]).results[..],
        [None, Some(Err(_))]
    ));
    assert_eq!(
        (bench.pool.len(), bench.pool.usage(), bench.pool.sequence()),
        (0, 0, 1)
    );
}

#[test]
fn estimates_follow_what_confirms() {
    let mut bench = Bench::new();
    assert_eq!(
        bench.pool.estimate_fee(6, false, NOW),
        Estimate {
            rate: None,
            blocks: 0
        }
    );
    for _ in 0..8 {
        let block = [(); 5].map(|()| {
            bench.add_funded(1, 96);
            bench.add_funded(1, 960)
        });
        bench.mine(&block);
    }
    let rate = Some(FeeRate::of(Amount::from_sat(10), 1));
    assert_eq!(
        bench.pool.estimate_fee(1, false, NOW),
        Estimate { rate, blocks: 2 }
    );
    let RawEstimate { pass, fail } = bench.pool.estimate_raw_fee(1, 0.95, &HORIZONS[0]);
    assert_eq!(pass.map(|(rate, _)| rate), rate);
    assert!(fail.is_some_and(|band| band.lowest == FeeRate::ONE_PER_VBYTE && band.waiting > 0.0));
}

/// Random spends, replacements, deltas, evictions and blocks. Mining panics on a bad order or a double
/// spend.
#[test]
fn random_traffic_keeps_the_pool_consistent() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut bench = Bench::new();
    bench.pool.policy.max_usage = 80_000;
    let mut coins: Vec<Input> = Vec::new();
    let (mut accepted, mut replaced) = (0, 0);
    for step in 1..=1500 {
        coins.push(bench.fund());
        let recent = &coins[coins.len().saturating_sub(30)..];
        let count = rng.gen_range(1..=2);
        let inputs: Vec<Input> = recent.choose_multiple(&mut rng, count).copied().collect();
        let tx = spend(&inputs, 2, rng.gen_range(100..5000));
        if let Ok(outcome) = bench.offer(&tx) {
            coins.extend([out(&tx, 0), out(&tx, 1)]);
            accepted += 1;
            replaced += outcome.replaced.len();
        }
        if step % 7 == 0 {
            let delta = rng.gen_range(-3000..3000);
            bench.pool.prioritise(inputs[0].0.txid, delta);
        }
        let entries = || bench.pool.entries();
        assert_eq!(
            entries().map(Entry::totals).sum::<Totals>(),
            bench.pool.totals()
        );
        assert!(bench.pool.usage() <= 80_000);
        if step % 100 == 0 {
            bench.mine(&bench.selection(20_000));
        }
    }
    assert!(
        accepted > 300 && replaced > 30,
        "{accepted} accepted, {replaced} replaced"
    );
    for (txid, delta) in Vec::from_iter(bench.pool.deltas()) {
        bench.pool.prioritise(txid, -delta);
    }
    bench.mine(&bench.selection(u64::MAX));
    assert_eq!(
        (bench.pool.totals(), bench.pool.usage()),
        (Totals::default(), 0)
    );
}
