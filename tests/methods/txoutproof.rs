//! Merkle proofs in the header form, which Core cannot judge, and on a pruned node.

use bitcoin::consensus::{deserialize_partial, serialize};
use bitcoin::hashes::Hash;
use bitcoin::{MerkleBlock, Txid};
use secureprune_accumulator::tagged_hash;
use secureprune_regtest::{Commitment, Node, Result, Value, json};

use crate::common::{self, address};
use crate::{refusal, text};

fn verify(node: &Node, proof: &[u8]) -> Result<Value> {
    (node.rpc()).call("verifytxoutproof", json!([hex::encode(proof)]))
}

#[test]
fn in_the_header_form_a_proof_ends_with_the_accumulator() -> Result<()> {
    let node = common::node().commitment(Commitment::Header).start()?;
    let txid = node.rpc().send(&common::funded(&node, 1).payment(1, 2)?)?;
    let hash = node.rpc().mine_to(1, &address(0))?[0];
    let proof = node.rpc().call("gettxoutproof", json!([[txid]]))?;
    let proof = hex::decode(text(&proof)).unwrap();
    assert_eq!(verify(&node, &proof)?, json!([txid]));

    let (tree, length) = deserialize_partial::<MerkleBlock>(&proof).unwrap();
    let header = node.rpc().call("getblockheader", json!([hash]))?;
    assert_eq!(tree.header.block_hash(), hash);
    assert_eq!(hex::encode(&proof[length..]), header["accumulator"]);
    assert_eq!(verify(&node, &proof[..length])?, json!([]));
    for at in (0..proof.len()).step_by(7) {
        let mut spoiled = proof.clone();
        spoiled[at] ^= 1;
        assert_ne!(verify(&node, &spoiled).ok(), Some(json!([txid])), "{at}");
    }

    // The Merkle field is a tree of two leaves, and this block has two transactions.
    let accumulator = Txid::from_byte_array(tagged_hash("accumulator", &[&proof[length..]]));
    let leaves = [text(&header["txroot"]).parse().unwrap(), accumulator];
    let forged = MerkleBlock::from_header_txids_with_predicate(&tree.header, &leaves, |_| true);
    assert!(forged.extract_matches(&mut vec![], &mut vec![]).is_ok());
    assert_eq!(verify(&node, &serialize(&forged))?, json!([]));
    Ok(())
}

#[test]
fn a_pruned_block_has_no_proof_to_give_or_to_check() -> Result<()> {
    let node = common::node().snapshots(10, 5).start()?;
    let hash = node.rpc().mine_to(1, &address(0))?[0];
    let reward = json!([[node.rpc().block(hash)?.txdata[0].compute_txid()]]);
    let proof = node.rpc().call("gettxoutproof", reward.clone())?;
    node.rpc().mine_to(14, &address(0))?;
    node.wait_for_prune(10)?;
    let expected = (-1, "Block not available (pruned data)".into());
    assert_eq!(refusal(&node, "gettxoutproof", reward), expected);
    let (code, why) = refusal(&node, "verifytxoutproof", json!([proof]));
    assert!(code == -5 && why.contains("pruned data"), "{why}");
    Ok(())
}
