use bitcoin::{Block, Network, constants::genesis_block};

use super::*;

/// Shows the workload a block that pays it 50 BTC.
fn mine(workload: &mut Workload, transactions: &[Transaction]) {
    let mut block: Block = genesis_block(Network::Regtest);
    block.txdata[0].lock_time = LockTime::from_consensus(workload.height());
    block.txdata[0].output[0].script_pubkey = workload.address().script_pubkey();
    block.txdata.extend_from_slice(transactions);
    workload.observe(&block);
}

fn at_height(seed: u64, height: u32) -> Workload {
    let mut workload = Workload::new(seed);
    (0..height).for_each(|_| mine(&mut workload, &[]));
    workload
}

#[test]
fn a_reward_is_spendable_in_the_hundredth_block_after_it() {
    assert!(at_height(1, 99).payment(1, 1).is_err());
    assert_eq!(at_height(1, 100).balance(), Amount::from_int_btc(50));
}

#[test]
fn the_seed_decides_the_payments() {
    let payments = |seed| at_height(seed, 105).payments(10, 2, 3).unwrap();
    assert_eq!(payments(1), payments(1));
    assert_ne!(payments(1), payments(2));
}

#[test]
fn payments_have_their_shape_pay_their_way_and_spend_no_coin_twice() {
    let mut workload = at_height(1, 103);
    let mut spent = HashSet::new();
    for _ in 0..30 {
        let before = workload.balance();
        let payment = workload.payment(3, 4).unwrap();
        assert_eq!((payment.input.len(), payment.output.len()), (3, 4));
        assert!((before - workload.balance()).to_sat() >= payment.vsize() as u64);
        assert!(
            payment
                .input
                .iter()
                .all(|input| spent.insert(input.previous_output))
        );
    }
}

#[test]
fn a_fan_out_makes_exactly_the_coins_asked_for() {
    for coins in [1, 1_000, 2_501] {
        let mut workload = at_height(1, 100);
        workload.fan_out(coins).unwrap();
        assert_eq!(workload.coins().count(), coins);
    }
}

#[test]
fn a_clone_follows_payments_that_it_did_not_make() {
    let mut payer = at_height(1, 102);
    let mut watcher = payer.clone();
    let payments = payer.payments(5, 2, 3).unwrap();
    mine(&mut payer, &payments);
    mine(&mut watcher, &payments);
    let coins = |workload: &Workload| workload.coins().map(|coin| coin.0).collect::<HashSet<_>>();
    assert_eq!(coins(&payer), coins(&watcher));
}

#[test]
fn a_payment_beyond_the_balance_loses_nothing() {
    let mut workload = at_height(1, 101);
    let script = Workload::new(2).address().script_pubkey();
    let refusal = workload.pay(script.clone(), Amount::from_int_btc(100));
    assert!(matches!(refusal, Err(Error::Funds { .. })));
    assert_eq!(
        workload
            .pay(script, Amount::from_int_btc(99))
            .unwrap()
            .input
            .len(),
        2
    );
}

#[test]
fn it_knows_how_long_to_mine_for_an_amount() {
    let blocks = |height, coins| at_height(1, height).blocks_until(Amount::from_int_btc(coins));
    assert_eq!(blocks(0, 1).unwrap(), 100);
    assert_eq!(blocks(40, 51).unwrap(), 61);
    assert_eq!(blocks(101, 100).unwrap(), 0);
    // 149 rewards of 50, then two of 25.
    assert_eq!(blocks(0, 7_500).unwrap(), 250);
    assert!(matches!(blocks(0, 15_000), Err(Error::FaucetDry { .. })));
}

#[test]
fn a_seed_keeps_its_keys() {
    assert_eq!(
        Workload::new(0).address().to_string(),
        "bcrt1quwk6d0x4ng3m4ke440p4jt9hd83lx9yceu4hrn"
    );
}
