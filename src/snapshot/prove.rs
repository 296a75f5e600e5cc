//! Proving a snapshot file.

use std::sync::Arc;

use secureprune_accumulator::Element;

use super::{CheckError, SnapshotFile};
use crate::base::Shutdown;
use crate::base::disk::StoreError;
use crate::base::pools::Pool;
use crate::chain::{ProductBuilder, SetProver};

/// The proof of a snapshot, from the coins in its file. It has been verified.
///
/// It is [interrupted](StoreError::Interrupted) when the node is to stop, or once it `is_needless`.
pub fn prove(
    prover: &SetProver,
    file: &SnapshotFile,
    shutdown: &Shutdown,
    is_needless: impl Fn() -> bool,
) -> Result<Element, CheckError> {
    let (folded, product) = match prover.recall(file.block.hash, Pool::Proving, shutdown)? {
        Some(product) => (file.fold(|_| (), |_| shutdown.check_running())?, product),
        None => {
            let builder = ProductBuilder::start(Pool::Proving);
            let gather = |primes| shutdown.check_running().map(|()| builder.push(primes));
            let folded = file.fold(|coin| coin.prime(), gather)?;
            (folded, builder.finish(shutdown)?)
        }
    };
    let (prover, manifest) = (Arc::clone(&prover.inner), file.manifest.clone());
    let task = Pool::Proving.start(move |stop| manifest.prove_unless(&prover, &product, stop));
    let proof = task.wait_unless(|| shutdown.is_requested() || is_needless());
    let proof = proof.flatten().ok_or(StoreError::Interrupted)?;
    folded.verify(&proof)?;
    Ok(proof)
}
