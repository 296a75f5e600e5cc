//! Whether a transaction's inputs are fully signed, judged as Core's `SignTransaction` does.

use bitcoin::consensus::serialize;
use bitcoin::{Transaction, TxOut};
use secureprune_script::{Flags, ScriptError, SpentOutput, Verifier};

/// Why an input is not fully signed, in Core's words.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Incomplete {
    #[error("Input not found or already spent")]
    UnknownInput,
    #[error("Unable to sign input, invalid stack size (possibly missing key)")]
    MissingKey,
    #[error("CHECK(MULTI)SIG failing with non-zero signature (possibly need more signatures)")]
    FailedSignature,
    #[error(transparent)]
    Script(ScriptError),
}

/// A verdict on each input under the policy flags. `spent` has its output, where that is known.
pub fn check_signed(tx: &Transaction, spent: &[Option<TxOut>]) -> Vec<Result<(), Incomplete>> {
    // Only a taproot signature covers the other inputs' outputs, and it fails if one is unknown.
    let unknown = TxOut::NULL;
    let outputs = spent.iter().map(|output| {
        let output = output.as_ref().unwrap_or(&unknown);
        SpentOutput {
            value: output.value.to_sat(),
            script_pubkey: output.script_pubkey.as_bytes(),
        }
    });
    let verifier = Verifier::new(&serialize(tx), outputs);

    let check = |(index, output): (usize, &Option<TxOut>)| {
        output.as_ref().ok_or(Incomplete::UnknownInput)?;
        let verifier = verifier.as_ref().map_err(|e| Incomplete::Script(*e))?;
        (verifier.verify(index, Flags::standard())).map_err(|error| match error {
            ScriptError::INVALID_STACK_OPERATION => Incomplete::MissingKey,
            ScriptError::SIG_NULLFAIL => Incomplete::FailedSignature,
            error => Incomplete::Script(error),
        })
    };
    spent.iter().enumerate().map(check).collect()
}
