//! The operator's deltas.

use super::*;

#[test]
fn a_delta_steers_acceptance_and_mining_until_a_block_settles_it() {
    let mut bench = Bench::new();
    let paying = bench.add_funded(1, 1000);
    let free = spend(&[bench.fund()], 1, 0);
    bench.pool.prioritise(free.compute_txid(), 2000);
    bench.offer(&free).unwrap();
    assert_eq!(bench.order(), txids([&free, &paying]));
    assert_eq!(bench.pool.totals().fee.to_sat(), 1000);

    let revision = bench.pool.revision();
    bench.pool.prioritise(paying.compute_txid(), -1000);
    assert_ne!(bench.pool.revision(), revision);
    assert_eq!(bench.selection(u64::MAX), std::slice::from_ref(&free));

    let rival = spend(&[(paying.input[0].previous_output, FUNDS)], 1, 1);
    bench.mine(&[free, rival]);
    assert_eq!((bench.pool.len(), bench.pool.deltas().count()), (0, 0));
}

#[test]
fn the_largest_deltas_overflow_nothing() {
    for delta in [i64::MAX, i64::MIN] {
        let mut bench = Bench::new();
        let first = bench.add_funded(1, 500);
        (1..64).fold(first.clone(), |tx, _| bench.add(&[out(&tx, 0)], 1, 500));
        for txid in bench.order().repeat(2) {
            assert_eq!(bench.pool.prioritise(txid, delta), delta);
        }
        assert_eq!(bench.pool.totals().modified_fee().to_sat(), delta);
        let rival = spend(&[(first.input[0].previous_output, FUNDS)], 1, 600);
        assert_eq!(bench.offer(&rival).is_ok(), delta < 0);

        bench.pool.policy.max_usage = 0;
        bench.pool.limit(NOW);
        bench.mine(&[]);
        assert!(bench.pool.is_empty() && bench.pool.min_fee_rate(NOW + 1) > FeeRate::ZERO);
    }
}
