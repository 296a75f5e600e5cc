//! The rules at their boundaries.

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, Witness};
use secureprune_bitcoin::{Coin, subsidy};

use super::scripts::Flags;
use super::*;

const CHECKSIG: u8 = 0xac;
const CHECKMULTISIG: u8 = 0xae;

fn output(sats: u64, script: &[u8]) -> TxOut {
    TxOut {
        value: Amount::from_sat(sats),
        script_pubkey: script.to_vec().into(),
    }
}

/// An anyone-can-spend coin of 1,000 satoshis.
fn coin(height: u32) -> Coin {
    Coin {
        outpoint: OutPoint::new(Txid::hash(&height.to_le_bytes()), 0),
        height,
        is_coinbase: false,
        output: output(1000, &[0x51]),
    }
}

fn spend(coin: &Coin) -> Transaction {
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            previous_output: coin.outpoint,
            ..TxIn::default()
        }],
        output: vec![output(900, &[0x51])],
    }
}

fn coinbase(height: u32, value: Amount) -> Transaction {
    let script_sig = block::coinbase_prefix(Height::new(height))
        .push_int(0)
        .into_script();
    Transaction {
        input: vec![TxIn {
            script_sig,
            ..TxIn::default()
        }],
        output: vec![output(value.to_sat(), &[0x51])],
        ..spend(&coin(0))
    }
}

fn txids(transactions: &[Transaction]) -> Vec<Txid> {
    transactions.iter().map(Transaction::compute_txid).collect()
}

fn check_block(transactions: &[Transaction], height: u32) -> Result<(), BlockError> {
    let position = block::Position {
        height: Height::new(height),
        time: 0,
        median_time: 0,
    };
    block::check(
        &Params::regtest(),
        transactions,
        &txids(transactions),
        position,
    )
}

#[test]
fn each_malformed_transaction_has_cores_reason() {
    const MAX: u64 = 21_000_000 * 100_000_000;
    let reason = |change: fn(&mut Transaction)| {
        let mut tx = spend(&coin(1));
        change(&mut tx);
        transaction::check(&tx)
            .err()
            .map_or("".into(), |error| error.reason())
    };
    assert_eq!(reason(|tx| tx.output = vec![output(MAX, &[])]), "");
    assert_eq!(reason(|tx| tx.input.clear()), "bad-txns-vin-empty");
    assert_eq!(reason(|tx| tx.output.clear()), "bad-txns-vout-empty");
    assert_eq!(
        reason(|tx| tx.output.push(output(0, &vec![0; 1_000_000]))),
        "bad-txns-oversize"
    );
    assert_eq!(
        reason(|tx| tx.output.push(output(u64::MAX, &[]))),
        "bad-txns-vout-negative"
    );
    assert_eq!(
        reason(|tx| tx.output.push(output(MAX + 1, &[]))),
        "bad-txns-vout-toolarge"
    );
    assert_eq!(
        reason(|tx| tx.output.push(output(MAX, &[]))),
        "bad-txns-txouttotal-toolarge"
    );
    assert_eq!(
        reason(|tx| tx.input.push(tx.input[0].clone())),
        "bad-txns-inputs-duplicate"
    );
    assert_eq!(
        reason(|tx| tx.input.push(TxIn::default())),
        "bad-txns-prevout-null"
    );
    assert_eq!(
        reason(|tx| tx.input = vec![TxIn::default()]),
        "bad-cb-length"
    );
}

#[test]
fn a_coinbase_matures_after_a_hundred_blocks() {
    let spent = [Coin {
        is_coinbase: true,
        ..coin(5)
    }];
    let at = |height| transaction::check_inputs(&spend(&spent[0]), &spent, height);
    assert_eq!(
        at(Height::new(104)),
        Err(TxError::ImmatureCoinbase { depth: 99 })
    );
    assert_eq!(at(Height::new(105)), Ok(Amount::from_sat(100)));
}

#[test]
fn a_lock_time_must_be_below_the_height_or_the_median_time() {
    let locked = |lock, sequence| {
        let mut tx = spend(&coin(1));
        (tx.lock_time, tx.input[0].sequence) = (LockTime::from_consensus(lock), sequence);
        tx
    };
    let time = 600_000_000;
    assert!(!locks::is_final(
        &locked(10, Sequence::ZERO),
        Height::new(10),
        time
    ));
    assert!(locks::is_final(
        &locked(10, Sequence::ZERO),
        Height::new(11),
        time
    ));
    assert!(!locks::is_final(
        &locked(time, Sequence::ZERO),
        Height::new(11),
        time
    ));
    assert!(locks::is_final(
        &locked(time, Sequence::ZERO),
        Height::new(11),
        time + 1
    ));
    assert!(locks::is_final(
        &locked(time, Sequence::MAX),
        Height::new(11),
        0
    ));
}

#[test]
fn relative_locks_count_from_the_coin() {
    let spent = [coin(10)];
    let met = |version, sequence, height| {
        let mut tx = spend(&spent[0]);
        (tx.version, tx.input[0].sequence) = (Version(version), sequence);
        locks::sequence_locks_met(&tx, &spent, Height::new(height), |height| {
            height.to_u32() * 256
        })
    };
    let (blocks, time) = (
        Sequence::from_height(5),
        Sequence::from_512_second_intervals(2),
    );
    assert!(!met(2, blocks, 14) && met(2, blocks, 15));
    assert!(!met(2, time, 13) && met(2, time, 14));
    assert!(met(1, blocks, 10) && met(2, Sequence(1 << 31 | 5), 10));
    assert!(!met(-1, blocks, 10), "the version is unsigned");
}

#[test]
fn multisig_is_counted_exactly_only_where_the_script_is_revealed() {
    let two_of_three = ScriptBuf::from(vec![0x52, 0x53, CHECKMULTISIG]);
    let cost = |script_pubkey: ScriptBuf, script_sig: Vec<u8>, witness: &[&[u8]]| {
        let spent = [Coin {
            output: output(1000, script_pubkey.as_bytes()),
            ..coin(1)
        }];
        let mut tx = spend(&spent[0]);
        (tx.input[0].script_sig, tx.input[0].witness) =
            (script_sig.into(), Witness::from_slice(witness));
        sigops::cost(&tx, &spent)
    };
    let push = |script: &ScriptBuf| [&[script.len() as u8], script.as_bytes()].concat();
    let (bytes, p2wsh) = (two_of_three.as_bytes(), two_of_three.to_p2wsh());
    assert_eq!(sigops::count(&two_of_three, false), 20);
    assert_eq!(cost(two_of_three.to_p2sh(), push(&two_of_three), &[]), 12);
    assert_eq!(
        cost(
            two_of_three.to_p2sh(),
            [vec![0x61], push(&two_of_three)].concat(),
            &[]
        ),
        0
    );
    assert_eq!(cost(p2wsh.clone(), vec![], &[bytes]), 3);
    assert_eq!(cost(p2wsh.to_p2sh(), push(&p2wsh), &[bytes]), 3);
    // Only a number just before it counts, and counting ends at a push that is cut short.
    assert_eq!(
        sigops::count(&ScriptBuf::from(vec![0x53, CHECKSIG, CHECKMULTISIG]), true),
        21
    );
    assert_eq!(
        sigops::count(&ScriptBuf::from(vec![CHECKSIG, 5, CHECKSIG]), true),
        1
    );
}

#[test]
fn a_block_has_one_coinbase_that_names_its_height() {
    let (first, payment) = (coinbase(17, Amount::ZERO), spend(&coin(1)));
    assert_eq!(check_block(&[first.clone(), payment.clone()], 17), Ok(()));
    assert_eq!(check_block(&[], 17), Err(BlockError::Length));
    assert_eq!(check_block(&[payment], 17), Err(BlockError::NoCoinbase));
    assert_eq!(
        check_block(&[first.clone(), first.clone()], 17),
        Err(BlockError::SecondCoinbase)
    );
    assert_eq!(
        check_block(&[first], 18),
        Err(BlockError::CoinbaseHeight(Height::new(18)))
    );
}

#[test]
fn a_block_may_weigh_exactly_four_million() {
    let with_witness = |bytes| {
        let mut tx = spend(&coin(1));
        tx.input[0].witness.push(vec![0; bytes]);
        vec![coinbase(1, Amount::ZERO), tx]
    };
    let header = bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header;
    let weight = bitcoin::Block {
        header,
        txdata: with_witness(100_000),
    }
    .weight()
    .to_wu();
    let room = 100_000 + (MAX_BLOCK_WEIGHT - weight) as usize;
    assert_eq!(check_block(&with_witness(room), 1), Ok(()));
    assert_eq!(
        check_block(&with_witness(room + 1), 1),
        Err(BlockError::Weight(4_000_001))
    );
}

#[test]
fn the_coinbase_and_the_sigops_have_their_limits() {
    let spent = [vec![], vec![coin(1)]];
    let check = |extra: u64, sigops: usize| {
        let mut payment = spend(&coin(1));
        payment.output[0].script_pubkey = vec![CHECKSIG; sigops].into();
        let transactions = [
            coinbase(150, subsidy(150) + Amount::from_sat(extra)),
            payment,
        ];
        block::check_spending(
            &Params::regtest(),
            &transactions,
            &txids(&transactions),
            &spent,
            Height::new(150),
            |_| 0,
        )
    };
    assert_eq!(check(100, 20_000), Ok(()));
    assert_eq!(check(101, 0).unwrap_err().reason(), "bad-cb-amount");
    assert_eq!(check(100, 20_001), Err(BlockError::Sigops(80_004)));
}

#[test]
fn each_soft_fork_holds_from_its_height() {
    let mut params = Params::regtest();
    params.activation = params::Activation {
        bip34: Height::new(10),
        bip66: Height::new(20),
        bip65: Height::new(30),
        csv: Height::new(40),
        segwit: Height::new(50),
    };
    let activation = params.activation;
    let versions =
        [9, 10, 19, 20, 29, 30].map(|height| activation.min_version(Height::new(height)));
    assert_eq!(
        versions,
        [None, Some(2), Some(2), Some(3), Some(3), Some(4)]
    );
    for (height, flag) in [
        (20, Flags::DERSIG),
        (30, Flags::CHECKLOCKTIMEVERIFY),
        (40, Flags::CHECKSEQUENCEVERIFY),
        (50, Flags::NULLDUMMY),
    ] {
        let [before, from] =
            [height - 1, height].map(|height| activation.script_flags(Height::new(height)));
        assert!(before != from && before == from.without(flag));
    }
    assert_eq!(activation.script_flags(Height::new(50)), Flags::CONSENSUS);

    // Its time lock is over by the block's own time, but not by the median time.
    let mut locked = spend(&coin(1));
    locked.lock_time = LockTime::from_consensus(600_000_000);
    locked.input[0].sequence = Sequence::from_height(100);
    let check = |height, claimed| {
        let height = Height::new(height);
        let transactions = [coinbase(claimed, Amount::ZERO), locked.clone()];
        let (time, median_time) = (600_000_001, 600_000_000);
        let position = block::Position {
            height,
            time,
            median_time,
        };
        let (txids, spent) = (txids(&transactions), [Vec::new(), vec![coin(1)]]);
        [
            block::check(&params, &transactions, &txids, position),
            block::check_spending(&params, &transactions, &txids, &spent, height, |_| 0),
        ]
        .map(|verdict| verdict.err().map_or("".into(), |error| error.reason()))
    };
    assert_eq!(check(9, 1), ["", ""]);
    assert_eq!(check(10, 1), ["bad-cb-height", ""]);
    assert_eq!(check(39, 39), ["", ""]);
    assert_eq!(check(40, 40), ["bad-txns-nonfinal"; 2]);
}
