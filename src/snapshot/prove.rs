//! Proving a snapshot file.

use secureprune_accumulator::{Element, Prime, Product};

use super::{CheckError, SnapshotFile};
use crate::base::pools::in_background;
use crate::chain::SetProver;

/// The proof of a snapshot, from the coins in its file. It has been verified. `None` if it
/// was told to `stop` first.
pub fn prove(
    prover: &SetProver,
    file: &SnapshotFile,
    stop: impl Fn() -> bool + Sync,
) -> Result<Option<Element>, CheckError> {
    let (folded, product) = match in_background(|| prover.recall(file.block.hash)) {
        Some(product) => (file.check()?, product),
        None => {
            let mut product = Product::new();
            let gather = |primes: Vec<Prime>| {
                in_background(|| product.insert(&primes));
                Ok(())
            };
            (file.fold(|coin| coin.prime(), gather)?, product)
        }
    };
    let proof = in_background(|| file.manifest.prove_unless(&prover.inner, &product, &stop));
    if let Some(proof) = &proof {
        folded.verify(proof)?;
    }
    Ok(proof)
}
