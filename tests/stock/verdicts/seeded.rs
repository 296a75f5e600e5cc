//! Random traffic from a seed: good and bad transactions, blocks and reorgs.

use std::collections::BTreeSet;

use bitcoin::absolute::LockTime;
use bitcoin::{Amount, Sequence, Transaction, Witness};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_regtest::{Workload, json};

use crate::pair::Pair;
use crate::pair::spend::{Coin, data, output, spend};

/// Takes off up to three blocks, mines a rival branch, and may let the first branch compete again.
/// In a `stepwise` reorg the mempools' entries get the same heights too.
fn reorganise(pair: &mut Pair, rng: &mut ChaCha8Rng, floor: u32, stepwise: bool) {
    let first = pair.height().saturating_sub(rng.gen_range(0..3));
    if first <= floor {
        return;
    }
    let (depth, first) = (pair.height() + 1 - first, pair.hash(first));
    while stepwise && pair.tip() != first {
        pair.same("invalidateblock", json!([pair.tip()]));
    }
    pair.same("invalidateblock", json!([first]));
    pair.same_state();
    // Never as many as were taken off, since Core breaks some ties by addresses in memory.
    for _ in 0..if rng.r#gen() { depth - 1 } else { depth + 1 } {
        match rng.r#gen() {
            true => pair.mine(1),
            false => pair.include(&[]),
        };
    }
    if rng.r#gen() {
        pair.same("reconsiderblock", json!([first]));
        pair.same_state();
    }
}

/// Changes one thing that the signatures cover, or one of them.
fn tamper(tx: &Transaction, rng: &mut ChaCha8Rng) -> Transaction {
    let mut tx = tx.clone();
    let input = tx.input.choose_mut(rng).unwrap();
    let mut witness = input.witness.to_vec();
    match rng.gen_range(0..5) {
        0 => witness[0][rng.gen_range(8..30)] ^= 1 << rng.gen_range(0..8),
        1 => witness.clear(),
        2 => input.sequence = Sequence::MAX,
        3 => tx.lock_time = LockTime::from_consensus(1),
        _ => tx.output[0].value -= Amount::ONE_SAT,
    }
    input.witness = Witness::from_slice(&witness);
    tx
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn signed_payments_and_forgeries() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let (pair, mut workload) = (&mut Pair::new(&[]), Workload::new(1));
    pair.same("generatetoaddress", json!([2, workload.address()]));
    pair.mine(100);
    workload.sync(pair.ours.rpc()).unwrap();
    pair.include(&workload.fan_out(20).unwrap());
    for _ in 0..25 {
        workload.rescan(pair.ours.rpc()).unwrap();
        let (inputs, outputs) = (rng.gen_range(1..4), rng.gen_range(2..4));
        let payments = workload.payments(4, inputs, outputs).unwrap();
        let forgery = tamper(&payments[0], rng);
        pair.refuse(&forgery, "mempool-script-verify-flag-failed");
        let refusal = pair.try_include(&[forgery]);
        assert!(refusal["code"].is_number(), "{refusal}");
        for payment in &payments {
            pair.try_send(payment);
        }
        pair.mine(1);
        if rng.gen_ratio(1, 3) {
            reorganise(pair, rng, 103, false);
        }
    }
}

/// A spend of recent outputs, which may be spent already, at any fee and sometimes with a lock.
fn random_spend(coins: &[Coin], height: u32, rng: &mut ChaCha8Rng) -> Transaction {
    let (count, reach) = (rng.gen_range(1..=2), *[6, 20, 60].choose(rng).unwrap());
    let recent = &coins[coins.len().saturating_sub(reach)..];
    let inputs: Vec<Coin> = recent.choose_multiple(rng, count).copied().collect();
    // Few values, so that fee rates are often equal.
    let fee = *[5, 100, 100, 300, 1000, 3000, 9000].choose(rng).unwrap();
    let funds: u64 = inputs.iter().map(|(_, value)| value).sum();
    let mut tx = spend(&inputs, rng.gen_range(1..=4), fee.min(funds));
    match rng.gen_range(0..12) {
        // Not 0: Core drops such a child in a reorg, by a stale note of its lock.
        0 => tx.input[0].sequence = Sequence(rng.gen_range(1..3)),
        1 => {
            tx.input[0].sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
            tx.lock_time = LockTime::from_consensus(height + rng.gen_range(0..2));
        }
        2 => tx.output.push(data(rng.gen_range(0..900))),
        _ => {}
    }
    tx
}

fn tangle(seed: u64) -> BTreeSet<String> {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let pair = &mut Pair::funded(&[], 60);
    let (mut coins, mut reasons) = (Vec::new(), BTreeSet::new());
    for round in 0..20 {
        // A fresh start keeps a reorg from joining more than 64, of which each node drops its own choice.
        if round % 2 == 0 {
            coins.clear();
        }
        coins.extend([(); 3].map(|()| pair.coin()));
        let height = pair.height();
        for _ in 0..25 {
            let tx = random_spend(&coins, height, rng);
            let reason = pair.try_send(&tx);
            if reason.is_empty() {
                let made = (0..)
                    .zip(&tx.output)
                    .filter(|(_, o)| o.value > Amount::ZERO);
                coins.extend(made.map(|(vout, _)| output(&tx, vout)));
                // Most spent coins are forgotten. The rest make for conflicts.
                let is_spent = |coin: &Coin| tx.input.iter().any(|i| i.previous_output == coin.0);
                coins.retain(|coin| !is_spent(coin) || rng.gen_ratio(1, 4));
            }
            reasons.insert(reason);
        }
        pair.same("getrawmempool", json!([true]));
        match rng.gen_range(0..4) {
            0 => reorganise(pair, rng, 101, true),
            1 => drop(pair.try_include(&[random_spend(&coins, height, rng)])),
            _ => drop(pair.mine(1)),
        }
        pair.same("getmempoolinfo", json!([]));
    }
    reasons
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn tangled_chains_and_replacements() {
    let reasons: BTreeSet<_> = (1..=4).flat_map(tangle).collect();
    for reason in [
        "",
        "insufficient fee",
        "replacement-failed",
        "missing-inputs",
        "min relay fee not met",
        "non-final",
        "non-BIP68-final",
    ] {
        assert!(reasons.contains(reason), "no {reason:?} in {reasons:?}");
    }
}
