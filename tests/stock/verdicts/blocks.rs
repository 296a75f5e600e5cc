//! The rules on headers, coinbases and blocks as a whole.

use bitcoin::block::Version;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, Block, BlockHash, CompactTarget, ScriptBuf, TxMerkleNode, Witness};
use secureprune_regtest::json;

use crate::pair::Pair;
use crate::pair::forge::{seal, set_root};
use crate::pair::spend::{data, edited, pay, push, script, spend, unlock};

/// Submits an empty block after `edit`.
#[track_caller]
fn submit_edited(pair: &mut Pair, reason: &str, edit: impl FnOnce(&mut Block)) {
    let mut block = pair.draft(&[]);
    edit(&mut block);
    set_root(&mut block);
    pair.submit(&block, reason);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn headers() {
    let pair = &mut Pair::new(&[]);
    pair.mine(20);
    let median = pair.median_time();
    submit_edited(pair, "time-too-old", |b| b.header.time = median);
    submit_edited(pair, "", |b| b.header.time = median + 1);
    for (version, reason) in [(3, "bad-version"), (-1, "bad-version"), (4, "")] {
        submit_edited(pair, reason, |b| {
            b.header.version = Version::from_consensus(version);
        });
    }
    for (bits, reason) in [(0x207f_fffe, "bad-diffbits"), (0x2100_ffff, "high-hash")] {
        submit_edited(pair, reason, |b| {
            b.header.bits = CompactTarget::from_consensus(bits);
        });
    }
    submit_edited(pair, "prev-blk-not-found", |b| {
        b.header.prev_blockhash = BlockHash::hash(b"elsewhere");
    });

    let mut block = pair.draft(&[]);
    let unworked = pair.forms(&block, false);
    pair.submit_forms(&unworked, "high-hash");
    block.header.time = pair.now + 7201;
    pair.submit(&block, "time-too-new");
    pair.wait(1);
    let forms = pair.forms(&block, true);
    pair.submit_forms(&forms, "");
    pair.submit_forms(&forms, "duplicate");

    pair.same("invalidateblock", json!([pair.tip()]));
    pair.submit_forms(&forms, "duplicate-invalid");
    submit_edited(pair, "bad-prevblk", |b| {
        b.header.prev_blockhash = forms.0.block_hash();
    });
    let (first, second) = (pair.draft(&[]), pair.draft(&[]));
    let second = pair.forms(&second, true);
    pair.submit(&first, "");
    pair.submit_forms(&second, "inconclusive");
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn coinbases() {
    let pair = &mut Pair::funded(&[], 4);
    for (length, reason) in [(1, "bad-cb-length"), (101, "bad-cb-length"), (100, "")] {
        submit_edited(pair, reason, |block| {
            let script = &mut block.txdata[0].input[0].script_sig;
            let mut bytes = script.to_bytes();
            bytes.resize(length, 0);
            *script = bytes.into();
        });
    }
    for wrong in ["0166 00", "0168 00", "026700", "4c0167"] {
        submit_edited(pair, "bad-cb-height", |b| {
            b.txdata[0].input[0].script_sig = script(wrong);
        });
    }
    submit_edited(pair, "bad-blk-length", |b| b.txdata.clear());
    let mut plain = spend(&[pair.coin()], 1, 0);
    plain.input[0].witness.clear();
    submit_edited(pair, "bad-cb-missing", |b| b.txdata = vec![plain]);
    let mut second = pair.draft(&[]).txdata.remove(0);
    second.output.truncate(1);
    pair.judge(&[second], "bad-cb-multiple");

    // The reward is the subsidy and the fees, before and after the first halving.
    for blocks in [0, 45, 0] {
        pair.mine(blocks);
        let payment = spend(&[pair.coin()], 1, 1000);
        for (claimed, reason) in [(1001, "bad-cb-amount"), (1000, "")] {
            let mut block = pair.draft(std::slice::from_ref(&payment));
            block.txdata[0].output[0].value += Amount::from_sat(claimed);
            seal(&mut block);
            pair.submit(&block, reason);
        }
    }
    assert_eq!(pair.height(), 150);
    submit_edited(pair, "", |b| b.txdata[0].output[0].value = Amount::ZERO);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn commitments() {
    let pair = &mut Pair::funded(&[], 2);
    let payments = [pair.coin(), pair.coin()].map(|coin| spend(&[coin], 1, 0));
    let good = pair.draft(&payments);
    let mut spoil = |reason, edit: &dyn Fn(&mut Block)| {
        let mut block = good.clone();
        edit(&mut block);
        pair.submit(&block, reason);
    };
    spoil("bad-txnmrklroot", &|b| {
        b.header.merkle_root = TxMerkleNode::all_zeros();
    });
    spoil("bad-txns-duplicate", &|b| {
        b.txdata.push(b.txdata[2].clone())
    });
    spoil("bad-witness-merkle-match", &|b| {
        b.txdata[1].input[0].witness.push([1]);
    });
    spoil("bad-witness-nonce-size", &|b| {
        b.txdata[0].input[0].witness = Witness::from_slice(&[[0; 31]]);
    });
    spoil("unexpected-witness", &|b| {
        b.txdata[0].output.pop();
        set_root(b);
    });
    // None of those copies has marked the hash.
    spoil("", &|_| ());

    submit_edited(pair, "", |block| {
        block.txdata[0].output.pop();
        block.txdata[0].input[0].witness.clear();
    });
    // Pools leave the coinbase's witness to `submitblock`.
    submit_edited(pair, "", |b| b.txdata[0].input[0].witness.clear());
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn weight() {
    let pair = &mut Pair::funded(&[], 3);
    let oversize = edited(pair.coin(), |tx| tx.output.push(data(1_000_000)));
    pair.refuse(&oversize, "bad-txns-oversize");
    pair.judge(&[oversize], "bad-blk-length");

    // A future witness version takes any witness.
    let [coin] = pair.lock([script("52 02 0001")]);
    for (weight, reason) in [(4_000_001, "bad-blk-weight"), (4_000_000, "")] {
        let padded = |bytes| {
            let mut tx = unlock(coin, ScriptBuf::new(), &[&vec![0; bytes]]);
            tx.output.push(data(970_000));
            [tx]
        };
        let short = weight - pair.draft(&padded(70_000)).weight().to_wu() as usize;
        let block = pair.draft(&padded(70_000 + short));
        pair.submit(&block, reason);
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn signature_operations() {
    let pair = &mut Pair::funded(&[], 8);
    // Outputs that cost 79,920, and then 4 for each of `singles`.
    let filler = |pair: &mut Pair, singles: usize| {
        let operations = format!("6a{}{}", "ae".repeat(999), "ac".repeat(singles));
        edited(pair.coin(), |tx| {
            tx.output.push(pay(0, script(&operations)))
        })
    };
    let [over, full] = [21, 20].map(|singles| filler(pair, singles));
    pair.judge(&[over], "bad-blk-sigops");

    // Never run, and counted as 4 operations: 16 in a redeem script, 4 in a witness.
    let hidden = script("00 63 54ae 68 51");
    let [p2sh, p2wsh] = pair.lock([hidden.to_p2sh(), hidden.to_p2wsh()]);
    let spends = [
        (unlock(p2sh, push(&hidden), &[]), 16),
        (unlock(p2wsh, ScriptBuf::new(), &[hidden.as_bytes()]), 19),
    ];
    for (tx, room) in spends {
        let [over, within] = [room + 1, room].map(|singles| filler(pair, singles));
        pair.judge(&[over, tx.clone()], "bad-blk-sigops");
        pair.judge(&[within, tx], "");
    }
    pair.judge(&[full], "");
}
