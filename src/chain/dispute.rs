//! Settling a block whose proofs failed: is its accumulator wrong, or did a relay spoil the proofs?

use bitcoin::BlockHash;

use super::{Chain, Refusal, Writer};
use crate::base::Shutdown;
use crate::base::disk::StoreError;
use crate::chain::SetProver;
use crate::consensus::{Block, BlockError};

pub enum ProofVerdict {
    /// It is not in dispute, or the coins before it are out of reach.
    Moot,
    Invalid(Refusal),
    /// The block with its true proofs.
    Repaired(Vec<u8>),
}

impl Chain {
    /// Works out the disputed block's accumulator from our own coins. It holds no lock meanwhile.
    pub fn judge_proofs(
        &self,
        hash: BlockHash,
        prover: &SetProver,
        shutdown: &Shutdown,
    ) -> Result<ProofVerdict, StoreError> {
        let disputed = self
            .read()
            .disputed
            .iter()
            .find(|block| block.hash == hash)
            .cloned();
        // Only in the header form can a relay spoil the proofs.
        let Some(Block::Header(block)) = disputed.as_ref().map(|it| &it.block) else {
            return Ok(ProofVerdict::Moot);
        };
        let header = block.header;
        let view = match self.view_at(header.base.prev_blockhash) {
            Ok(None) | Err(StoreError::Unreadable(_)) => return Ok(ProofVerdict::Moot),
            Ok(Some(view)) => view,
            Err(fault) => return Err(fault),
        };
        let (transactions, time) = (&block.transactions, header.base.time);
        let draft = match self.draft(&view, transactions, time, shutdown)? {
            Ok(draft) => draft,
            Err(error) => return Ok(ProofVerdict::Invalid(error.into())),
        };
        let transition = prover
            .transition(&view, &draft, self.primes(), shutdown, || ())?
            .transition;
        if transition.accumulator != header.accumulator {
            return Ok(ProofVerdict::Invalid(BlockError::Accumulator.into()));
        }
        let mut repaired = block.clone();
        repaired.proofs = transition.into();
        Ok(ProofVerdict::Repaired(repaired.to_bytes()))
    }
}

impl Writer<'_> {
    pub fn close_dispute(&mut self, hash: BlockHash) {
        self.chain
            .index
            .write()
            .disputed
            .retain(|block| block.hash != hash);
    }

    /// Marks a disputed block that has been found invalid.
    pub fn mark_disputed_invalid(&mut self, hash: BlockHash) -> Result<(), StoreError> {
        self.close_dispute(hash);
        self.mark_failed(hash)
    }
}
