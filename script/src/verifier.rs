//! A transaction that is ready to have its inputs checked.

use crate::{Flags, ScriptError, ffi};

/// The output that an input spends.
#[derive(Debug, Clone, Copy)]
pub struct SpentOutput<'a> {
    /// In satoshis.
    pub value: u64,
    /// The script, without a length before it.
    pub script_pubkey: &'a [u8],
}

/// A parsed transaction, the outputs that it spends, and the hashes that its inputs share.
///
/// Any number of threads can check its inputs at once.
pub struct Verifier(ffi::Parsed);

impl Verifier {
    /// Parses `transaction`, which is serialised with its witnesses.
    ///
    /// # Errors
    ///
    /// [`ScriptError::MALFORMED_TRANSACTION`] if it does not parse, or if `spent` does not have one
    /// output for each input.
    pub fn new<'a>(
        transaction: &[u8],
        spent: impl IntoIterator<Item = SpentOutput<'a>>,
    ) -> Result<Self, ScriptError> {
        let parsed = ffi::Parsed::new(transaction, spent);
        parsed.map(Self).ok_or(ScriptError::MALFORMED_TRANSACTION)
    }

    /// Runs the scripts of the input at `index`.
    ///
    /// # Errors
    ///
    /// The rule that they break, or what is wrong with `index` or `flags`.
    pub fn verify(&self, index: usize, flags: Flags) -> Result<(), ScriptError> {
        self.run(index, &[flags])
    }

    /// Runs them under `first` and then under `second`, but verifies each signature only once.
    ///
    /// # Errors
    ///
    /// As for [`Self::verify`], from the first run that fails.
    pub fn verify_both(
        &self,
        index: usize,
        first: Flags,
        second: Flags,
    ) -> Result<(), ScriptError> {
        self.run(index, &[first, second])
    }

    fn run(&self, index: usize, flag_sets: &[Flags]) -> Result<(), ScriptError> {
        match self.0.verify(index, flag_sets) {
            0 => Ok(()),
            code => Err(ScriptError(code)),
        }
    }
}
