//! Proofs that a block has some transactions.
//!
//! A proof is BIP37's `merkleblock`. In the header form the header's Merkle field also covers the
//! accumulator, so that follows the partial tree.

use std::collections::BTreeSet;

use bitcoin::consensus::{deserialize_partial, encode, serialize};
use bitcoin::{MerkleBlock, Txid, block::Header};
use secureprune_bitcoin as extended;

use super::{Block, Form, Params};

/// What a proof shows, provided that its block has `transactions` transactions. With another number,
/// an inner node of the tree could pass for a txid.
pub struct Inclusion {
    pub header: Header,
    pub transactions: u32,
    pub txids: Vec<Txid>,
}

/// The proof for `wanted` in the block of `header`, which has `txids`. Genesis has no `block`. None
/// unless it has them all.
pub fn prove(
    header: &Header,
    block: Option<&Block>,
    txids: &[Txid],
    wanted: &BTreeSet<Txid>,
) -> Option<Vec<u8>> {
    let is_wanted = |txid: &Txid| wanted.contains(txid);
    if txids.is_empty() || txids.iter().filter(|txid| is_wanted(txid)).count() != wanted.len() {
        return None;
    }
    let tree = MerkleBlock::from_header_txids_with_predicate(header, txids, is_wanted);
    let mut proof = serialize(&tree);
    if let Some(Block::Header(block)) = block {
        proof.extend(block.header.accumulator.as_bytes());
    }
    Some(proof)
}

/// None if the proof does not lead to its header. As in Bitcoin Core, further bytes are ignored.
pub fn verify(params: &Params, proof: &[u8]) -> Result<Option<Inclusion>, encode::Error> {
    let (MerkleBlock { header, txn }, length) = deserialize_partial(proof)?;
    let mut txids = Vec::new();
    let Ok(merkle_root) = txn.extract_matches(&mut txids, &mut Vec::new()) else {
        return Ok(None);
    };
    let base = Header {
        merkle_root,
        ..header
    };
    let rebuilt = match params.form == Form::Header && header != params.genesis.header {
        true => extended::Header::peek_pow_header(&[&serialize(&base), &proof[length..]].concat()),
        false => Some(base),
    };
    Ok((rebuilt == Some(header)).then(|| Inclusion {
        header,
        transactions: txn.num_transactions(),
        txids,
    }))
}
