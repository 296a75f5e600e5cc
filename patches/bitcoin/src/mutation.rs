//! Whether a block's transactions are the ones that its header commits to.

use bitcoin::hashes::Hash;
use bitcoin::{Transaction, TxMerkleNode, Txid};
use sha2::{Digest, Sha256};

/// How a coinbase output that holds the witness commitment starts (BIP141).
const COMMITMENT_PREFIX: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];

/// A way in which a relay could have changed a block's body without changing its hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Mutation {
    /// The transactions do not hash to the header's root.
    #[error("the transactions do not match the merkle root")]
    MerkleRoot,
    /// Trailing transactions are repeated, which leaves the root as it was (CVE-2012-2459).
    #[error("transactions are repeated in the merkle tree")]
    RepeatedTransactions,
    /// There is no coinbase, and a transaction could be an inner node of the true tree.
    #[error("a 64-byte transaction may be an inner merkle node")]
    AmbiguousTransaction,
    /// The coinbase's witness is not one 32-byte item.
    #[error("the coinbase's witness is not one 32-byte item")]
    WitnessNonce,
    /// The witnesses do not hash to the coinbase's commitment.
    #[error("the witnesses do not match their commitment")]
    WitnessCommitment,
    /// There are witnesses, and nothing commits to them.
    #[error("there are witnesses but no commitment")]
    UnexpectedWitness,
}

impl Mutation {
    /// The reason that Bitcoin Core's `submitblock` gives for such a block.
    pub fn reject_reason(self) -> &'static str {
        match self {
            Self::MerkleRoot => "bad-txnmrklroot",
            Self::RepeatedTransactions => "bad-txns-duplicate",
            Self::AmbiguousTransaction => "bad-cb-missing",
            Self::WitnessNonce => "bad-witness-nonce-size",
            Self::WitnessCommitment => "bad-witness-merkle-match",
            Self::UnexpectedWitness => "unexpected-witness",
        }
    }
}

pub(crate) fn check(
    root: TxMerkleNode,
    transactions: &[Transaction],
    txids: &[Txid],
) -> Result<(), Mutation> {
    let tree = MerkleTree::of(txids.iter().map(|txid| txid.to_byte_array()).collect());
    if tree.root != root.to_byte_array() {
        return Err(Mutation::MerkleRoot);
    }
    if tree.has_equal_siblings {
        return Err(Mutation::RepeatedTransactions);
    }
    match transactions.first() {
        Some(coinbase) if coinbase.is_coinbase() => check_witnesses(coinbase, transactions, txids),
        _ if transactions.iter().any(|tx| tx.base_size() == 64) => {
            Err(Mutation::AmbiguousTransaction)
        }
        _ => Ok(()),
    }
}

fn check_witnesses(
    coinbase: &Transaction,
    transactions: &[Transaction],
    txids: &[Txid],
) -> Result<(), Mutation> {
    let commitment = coinbase.output.iter().rev().find_map(|output| {
        output
            .script_pubkey
            .as_bytes()
            .strip_prefix(&COMMITMENT_PREFIX)?
            .first_chunk::<32>()
    });
    let Some(commitment) = commitment else {
        let unexpected = transactions.iter().any(has_witness);
        return if unexpected {
            Err(Mutation::UnexpectedWitness)
        } else {
            Ok(())
        };
    };
    let witness = &coinbase.input[0].witness;
    let nonce = witness
        .nth(0)
        .filter(|_| witness.len() == 1)
        .and_then(|item| <&[u8; 32]>::try_from(item).ok())
        .ok_or(Mutation::WitnessNonce)?;

    let wtxids = transactions.iter().zip(txids).skip(1).map(|(tx, txid)| {
        if has_witness(tx) {
            tx.compute_wtxid().to_byte_array()
        } else {
            txid.to_byte_array()
        }
    });
    let tree = MerkleTree::of(std::iter::once([0; 32]).chain(wtxids).collect());
    if parent(&tree.root, nonce) != *commitment {
        return Err(Mutation::WitnessCommitment);
    }
    Ok(())
}

fn has_witness(transaction: &Transaction) -> bool {
    transaction
        .input
        .iter()
        .any(|input| !input.witness.is_empty())
}

/// rust-bitcoin computes merkle roots too, but does not report equal siblings.
struct MerkleTree {
    root: [u8; 32],
    has_equal_siblings: bool,
}

impl MerkleTree {
    fn of(mut level: Vec<[u8; 32]>) -> Self {
        let mut has_equal_siblings = false;
        while level.len() > 1 {
            has_equal_siblings |= level
                .as_chunks()
                .0
                .iter()
                .any(|[left, right]| left == right);
            level = next_level(&level);
        }
        Self {
            root: level.pop().unwrap_or_default(),
            has_equal_siblings,
        }
    }
}

/// The nodes above `level` in a merkle tree.
pub(crate) fn next_level(level: &[[u8; 32]]) -> Vec<[u8; 32]> {
    let pairs = level.chunks(2);
    Vec::from_iter(pairs.map(|pair| parent(&pair[0], &pair[pair.len() - 1])))
}

pub(crate) fn parent(left: &[u8; 32], right: &[u8; 32]) -> [u8; 32] {
    Sha256::digest(
        Sha256::new()
            .chain_update(left)
            .chain_update(right)
            .finalize(),
    )
    .into()
}
