//! A false snapshot can be the provisional state for a while. Nothing learnt from it may outlive it.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Address, Amount, OutPoint, Transaction, TxOut};
use secureprune_bitcoin::message::Message;
use secureprune_bitcoin::snapshot::FileHead;
use secureprune_regtest::{Node, Rpc, Value, json};

use crate::forge::{COIN_VALUE, Chain, Snapshot, open_output, spend};
use crate::peer::Peer;
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, SNAPSHOT, assert_reaches, assert_recovers, call, common, holding,
    is_provisional, mine, patient, state_after,
};

/// Has the node stand on the snapshot of the tip of `chain`.
#[track_caller]
fn stage<'a>(node: &'a Node, chain: &Chain) -> Peer<'a> {
    let mut script = Script::pruned(chain, &chain.snapshot(chain.height()));
    script.list.first_block += 1;
    let liar = Peer::connect(node, script);
    node.wait_for_height(chain.height()).unwrap();
    assert!(is_provisional(node));
    liar
}

/// Has the node accept a spend with no signature of the reward of block 1 of `honest`.
#[track_caller]
fn steal_provisionally(node: &Node, honest: &Chain) -> Transaction {
    let reward = &honest.block(1).transactions[0];
    let outpoint = OutPoint::new(reward.compute_txid(), 0);
    let false_chain = Chain::default().counterfeit_at(outpoint, open_output(COIN_VALUE));
    let liar = stage(node, &false_chain);
    let theft = spend(reward, 0, vec![open_output(COIN_VALUE * 99 / 100)]);
    liar.send(Message::Tx(theft.clone()));
    liar.sync();
    assert_eq!(node.rpc().mempool().unwrap(), [theft.compute_txid()]);
    theft
}

#[test]
fn a_spend_of_a_false_coin_does_not_pass_for_a_spend_of_the_real_one() {
    let locked = TxOut {
        value: COIN_VALUE,
        script_pubkey: common::address(1).script_pubkey(),
    };
    let honest = Chain::default().pay(vec![locked]).grow_to(105);
    let node = patient().start().unwrap();
    let theft = steal_provisionally(&node, &honest);

    let _peer = Peer::connect(&node, Script::pruned(&honest, &honest.snapshot(100)));
    assert_reaches(&node, &state_after(&honest));
    assert_eq!(node.rpc().mempool().unwrap(), []);
    let refusal = node.rpc().send(&theft).unwrap_err();
    assert!(refusal.to_string().contains("script-verify"), "{refusal}");
    mine(&node, 1, 0);
    let mined = node.rpc().block(node.rpc().tip().unwrap()).unwrap();
    assert_eq!(mined.txdata.len(), 1);
}

/// A new wallet, and an output that pays it.
fn wallet_of(node: &Node) -> (Rpc, TxOut) {
    call(node, "createwallet", json!(["wallet"]));
    let wallet = node.rpc().wallet("wallet");
    let address: Address<_> = wallet.call_as("getnewaddress", json!([])).unwrap();
    let output = TxOut {
        value: COIN_VALUE,
        script_pubkey: address.assume_checked().script_pubkey(),
    };
    (wallet, output)
}

/// All that the wallet has, mature or not.
fn worth(wallet: &Rpc) -> Amount {
    let balances = &wallet.call("getbalances", json!([])).unwrap()["mine"];
    let parts = ["trusted", "untrusted_pending", "immature"];
    let part = |name| Amount::from_btc(balances[name].as_f64().unwrap()).unwrap();
    parts.into_iter().map(part).sum()
}

#[test]
fn a_spend_of_a_false_coin_does_not_hold_the_wallets_real_one() {
    let node = patient().start().unwrap();
    let (wallet, ours) = wallet_of(&node);
    let honest = Chain::default().pay(vec![ours.clone()]).grow_to(105);
    let reward = &honest.block(1).transactions[0];
    let outpoint = OutPoint::new(reward.compute_txid(), 0);
    let false_chain = Chain::default().counterfeit_at(outpoint, open_output(COIN_VALUE));
    let liar = stage(&node, &false_chain);
    // It pays the wallet, so that the wallet keeps it.
    let value = COIN_VALUE * 99 / 100;
    liar.send(Message::Tx(spend(reward, 0, vec![TxOut { value, ..ours }])));
    liar.sync();
    assert_eq!(worth(&wallet), value);

    let _peer = Peer::connect(&node, Script::pruned(&honest, &honest.snapshot(100)));
    assert_reaches(&node, &state_after(&honest));
    assert_eq!(worth(&wallet), COIN_VALUE);
}

/// Gives the node the snapshot of the tip of `chain` in a file.
fn load(node: &Node, chain: &Chain) {
    for header in chain.headers() {
        call(node, "submitheader", json!([serialize_hex(&header)]));
    }
    let Snapshot {
        manifest,
        proof,
        chunks,
    } = chain.snapshot(chain.height());
    let path = node.datadir().join("false.dat");
    let bytes = [FileHead { manifest, proof }.to_bytes(), chunks.concat()].concat();
    std::fs::write(&path, bytes).unwrap();
    call(node, "loadtxoutset", json!([path]));
    assert!(is_provisional(node));
}

fn submit(node: &Node, chain: &Chain, heights: impl IntoIterator<Item = u32>) {
    for height in heights {
        let block = hex::encode(chain.block(height).to_bytes());
        call(node, "submitblock", json!([block]));
    }
}

#[test]
fn a_false_coin_leaves_the_wallet_though_the_blocks_that_claim_it_are_held() {
    let node = holding(patient(), &HONEST.until(2));
    let (wallet, ours) = wallet_of(&node);
    let outpoint = OutPoint::new(Hash::hash(b"ours"), 0);
    let false_chain = HONEST.fork(1).overpay().counterfeit_at(outpoint, ours);
    load(&node, &false_chain);
    assert_eq!(worth(&wallet), COIN_VALUE);
    // Block 3 is never tried, since its parent turns out to be invalid. Both stay on the disk.
    submit(&node, &false_chain, [3, 2]);
    assert_eq!(node.rpc().tip().unwrap(), HONEST.hash(2));
    assert_eq!(worth(&wallet), Amount::ZERO);
}

#[test]
fn blocks_on_a_snapshot_that_was_given_up_are_not_served_as_valid() {
    let false_chain = HONEST.fork(20).counterfeit().grow_to(23);
    let node = patient().start().unwrap();
    let mut script = Script::pruned(&false_chain, &false_chain.snapshot(21));
    script.list.first_block += 1;
    let _liar = Peer::connect(&node, script);
    node.wait_for_height(23).unwrap();
    assert_recovers(&node);

    let asker = Peer::connect(&node, Script::default());
    let block = Inventory::WitnessBlock(false_chain.hash(23));
    asker.ask(Message::GetData(vec![block]), "notfound");
}

#[test]
fn fees_paid_with_false_coins_inform_no_estimate() {
    let parent = spend(&HONEST.block(1).transactions[0], 9, Vec::new());
    let outpoint = OutPoint::new(parent.compute_txid(), 0);
    let mut chain = Chain::default().counterfeit_at(outpoint, open_output(COIN_VALUE));
    let node = patient().flag("-snapshotconfirmations=15").start().unwrap();
    let liar = stage(&node, &chain);
    // Only those with no parent in the mempool count, so give each a coin of its own.
    let fan = spend(&parent, 0, vec![open_output(COIN_VALUE / 21); 20]);
    chain = chain.confirm(vec![fan.clone()]);
    submit(&node, &chain, [2]);
    let pay = |vout| spend(&fan, vout, vec![open_output(COIN_VALUE / 22)]);
    let payments: Vec<_> = (0..20).map(pay).collect();
    liar.send_all(payments.iter().cloned().map(Message::Tx));
    liar.sync();
    chain = chain.confirm(payments).grow_to(8);
    submit(&node, &chain, 3..=8);
    let estimate = || call(&node, "estimatesmartfee", json!([2]))["feerate"].clone();
    assert_ne!(estimate(), Value::Null);

    let honest = HONEST.clone().grow_to(35);
    let _peer = Peer::connect(&node, Script::pruned(&honest, &SNAPSHOT));
    assert_reaches(&node, &state_after(&honest));
    assert_eq!(estimate(), Value::Null);
}

#[test]
fn the_transaction_index_has_no_gap_where_a_snapshot_was() {
    let node = holding(patient().flags(["-txindex", "-prune=1"]), &HONEST.until(2));
    let false_chain = HONEST.fork(8).counterfeit();
    load(&node, &false_chain);
    submit(&node, &false_chain.clone().grow_to(10), [10]);
    call(&node, "invalidateblock", json!([false_chain.hash(9)]));
    submit(&node, &HONEST, 3..=25);
    assert_reaches(&node, &HONEST_STATE);
    let txid = HONEST.block(5).transactions[0].compute_txid();
    let found = call(&node, "getrawtransaction", json!([txid, 1]));
    assert_eq!(found["blockhash"], json!(HONEST.hash(5)));
}

#[test]
fn the_indexes_take_in_the_earlier_blocks_when_the_live_state_overtakes_a_snapshot() {
    let flags = ["-txindex", "-blockfilterindex", "-prune=1"];
    let node = holding(patient().flags(flags), &HONEST.until(2));
    load(&node, &HONEST.until(10));
    submit(&node, &HONEST, 11..=12);
    let filter = || node.rpc().call("getblockfilter", json!([HONEST.hash(12)]));
    assert!(filter().is_err());
    submit(&node, &HONEST, 3..=10);
    assert_reaches(&node, &state_after(&HONEST.until(12)));
    filter().unwrap();
    let txid = HONEST.block(5).transactions[0].compute_txid();
    call(&node, "getrawtransaction", json!([txid]));
}
