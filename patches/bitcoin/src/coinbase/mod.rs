//! The soft-fork form: the accumulator and its proofs in a coinbase output of a plain Bitcoin block.
//!
//! A block with such an output is a *committing* block. It commits to the coins after it, less those
//! of its own coinbase, whose txid depends on the commitment. Any other block is *plain*, and what it
//! changes waits in a [`Backlog`].

mod anchor;
mod backlog;

use bitcoin::{Script, ScriptBuf, Transaction};
use secureprune_accumulator::{Element, Transition};

pub use self::anchor::CoinbaseAnchor;
pub use self::backlog::{Backlog, Side, Step};
use crate::encoding::{DecodeError, Input};

/// `OP_RETURN`, a push of 1,028 bytes, and the tag `spRA`.
const PREFIX: [u8; 8] = *b"\x6a\x4d\x04\x04spRA";

/// Bytes in the script of a commitment.
pub const SCRIPT_SIZE: usize = PREFIX.len() + 4 * Element::SIZE;

/// The script of the output that commits to `transition`.
pub fn script(transition: &Transition) -> ScriptBuf {
    let elements = [
        transition.accumulator,
        transition.intermediate,
        transition.delete_proof,
        transition.add_proof,
    ];
    let elements = elements.iter().flat_map(Element::as_bytes);
    Vec::from_iter(PREFIX.iter().chain(elements).copied()).into()
}

/// The script of the commitment in `coinbase`: its last output of the right length and first bytes.
pub fn find(coinbase: &Transaction) -> Option<&Script> {
    let mut scripts = coinbase.output.iter().map(|it| &*it.script_pubkey);
    scripts.rfind(|script| script.len() == SCRIPT_SIZE && script.as_bytes().starts_with(&PREFIX))
}

/// What the commitment in `coinbase` states, if it has one. An error makes the block invalid.
pub fn transition(coinbase: &Transaction) -> Option<Result<Transition, DecodeError>> {
    let read = |mut input: &[u8]| {
        Ok(Transition {
            accumulator: input.element("the accumulator")?,
            intermediate: input.element("the intermediate accumulator")?,
            delete_proof: input.element("the deletion proof")?,
            add_proof: input.element("the addition proof")?,
        })
    };
    find(coinbase).map(|script| read(&script.as_bytes()[PREFIX.len()..]))
}
