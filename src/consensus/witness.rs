//! Whether a block's witnesses are those that it commits to, which depends on its height (BIP141).

use bitcoin::{Transaction, Txid};
use secureprune_bitcoin::Mutation;

use super::{Block, Height, Params};

/// What a block's witnesses allow, before its height is known.
#[derive(Debug, Clone, Copy)]
pub struct Witnesses {
    has_any: bool,
    /// What is wrong with them under segwit.
    fault: Option<Mutation>,
}

impl Witnesses {
    /// The txids of `block` and its witnesses, if its transactions are those of its header.
    pub fn of(block: &Block) -> Result<(Vec<Txid>, Self), Mutation> {
        let transactions = block.transactions();
        let (txids, fault) = match block.checked_txids() {
            Ok(txids) => (txids, None),
            Err(
                fault @ (Mutation::WitnessNonce
                | Mutation::WitnessCommitment
                | Mutation::UnexpectedWitness),
            ) => {
                let txids = transactions.iter().map(Transaction::compute_txid);
                (txids.collect(), Some(fault))
            }
            Err(fault) => return Err(fault),
        };
        let has_any = transactions.iter().any(is_in);
        Ok((txids, Self { has_any, fault }))
    }

    /// Core's `CheckWitnessMalleation`. Before segwit a commitment means nothing, so nothing covers
    /// a witness.
    pub fn check(self, params: &Params, height: Height) -> Result<(), Mutation> {
        let fault = match params.activation.has_segwit(height) {
            true => self.fault,
            false => self.has_any.then_some(Mutation::UnexpectedWitness),
        };
        fault.map_or(Ok(()), Err)
    }
}

/// Whether any input of `tx` has a witness.
pub fn is_in(tx: &Transaction) -> bool {
    tx.input.iter().any(|input| !input.witness.is_empty())
}

/// Whether `block` is unmutated, either under segwit or before it.
pub fn is_whole(block: &Block) -> bool {
    Witnesses::of(block).is_ok_and(|(_, it)| it.fault.is_none() || !it.has_any)
}
