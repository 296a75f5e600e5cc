//! A false snapshot can be the provisional state for a while. Nothing learnt from it may outlive it.

use bitcoin::{OutPoint, Transaction, TxOut};
use secureprune_bitcoin::message::Message;
use secureprune_regtest::Node;

use crate::forge::{COIN_VALUE, Chain, open_output, spend};
use crate::peer::Peer;
use crate::script::Script;
use crate::{assert_reaches, common, is_provisional, mine, patient, state_after};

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
