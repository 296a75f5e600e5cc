//! Transactions and fee filters, each way.

use bitcoin::Transaction;
use secureprune_regtest::{Node, wait_until};

use super::{core, each_way, mine, ours, received, wait_for_peer};
use crate::common;
use crate::pair::spend::{open_address, output, spend};

#[track_caller]
fn assert_arrives(node: &Node, transaction: &Transaction) {
    let txid = transaction.compute_txid();
    wait_until("the transaction", || {
        Ok(node.rpc().mempool()?.contains(&txid))
    })
    .unwrap();
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn transactions_pass_each_way_and_come_back_after_a_reorg() {
    each_way(ours(), core(), |link| {
        let mut workload = common::funded(&link.core, 1);
        link.mine(&link.core, 0);
        for (sender, receiver) in link.sides() {
            let family = workload.payments(3, 2, 2).unwrap();
            for payment in &family {
                sender.rpc().send(payment).unwrap();
            }
            for payment in &family {
                assert_arrives(receiver, payment);
            }
            link.cut(|| {
                mine(receiver, 1);
                for _ in 0..2 {
                    sender.rpc().mine_block(&common::address(0), &[]).unwrap();
                }
            });
            link.mine(sender, 0);
            assert_arrives(receiver, &family[2]);
            link.mine(receiver, 1);
            assert_eq!(sender.rpc().mempool().unwrap(), []);
        }
    });
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn each_honours_the_others_fee_filter() {
    for is_ours_strict in [true, false] {
        let floor = |is_strict: bool| is_strict.then_some("-minrelaytxfee=0.001");
        let core = core().flags(floor(!is_ours_strict));
        each_way(ours().flags(floor(is_ours_strict)), core, |link| {
            let (strict, lax) = link.sides()[usize::from(!is_ours_strict)];
            let rewards = lax.rpc().mine_to(102, &open_address()).unwrap();
            link.mine(lax, 0);
            wait_for_peer(lax, "the filter", |it| {
                it["minfeefilter"].as_f64() == Some(0.001)
            });
            let [cheap, dear] = [(0, 1_000), (1, 100_000)].map(|(block, fee)| {
                let coinbase = lax.rpc().block(rewards[block]).unwrap().txdata.remove(0);
                spend(&[output(&coinbase, 0)], 1, fee)
            });
            lax.rpc().send(&cheap).unwrap();
            lax.rpc().send(&dear).unwrap();
            assert_arrives(strict, &dear);
            // One frame, for one transaction.
            assert!((1..2 * dear.total_size() as u64).contains(&received(strict, "tx")));
        });
    }
}
