//! Noticing that the chain's rules are not the ones that this node applies.

use super::{Engine, OpenError};
use crate::base::disk::StoreError;
use crate::consensus::Height;
use crate::consensus::witness::{self, Witnesses};

/// How much a start reads in search of a block that shows whether segwit held.
const SEGWIT_SEARCH_BYTES: usize = 1_000_000;

fn unknown_rules(bit: u32) -> String {
    format!("Unknown new rules activated (versionbit {bit})")
}

impl Engine {
    /// A warning for each soft fork that is active and unknown.
    pub fn fork_warnings(&self) -> Vec<String> {
        let bits = self.unknown_forks.lock().bits();
        bits.map(unknown_rules).collect()
    }

    /// Warns of each such fork that the active tip is the first to show.
    pub(super) fn watch_signals(&self) {
        let bits = {
            let index = self.chain.read();
            (self.unknown_forks.lock()).follow(self.chain.params(), &index.headers, index.tip())
        };
        (bits.into_iter()).for_each(|bit| self.events.warn(unknown_rules(bit)));
    }

    /// Refuses a chain that was accepted while segwit began later than it now does. Such blocks come
    /// first, and before any with a witness.
    pub(super) fn check_segwit_start(&self) -> Result<(), OpenError> {
        let params = self.chain.params();
        let first_held = self.chain.read().active().first_held();
        let mut height = params.activation.segwit.max(first_held).max(Height::new(1));
        let mut bytes = 0;
        while bytes < SEGWIT_SEARCH_BYTES {
            let hash = self.chain.read().at_height(height).map(|entry| entry.hash);
            let block = match hash.map(|hash| self.chain.block(hash)) {
                Some(Ok(Some(block))) => block,
                None | Some(Ok(None) | Err(StoreError::Unreadable(_))) => break,
                Some(Err(fault)) => return Err(fault.into()),
            };
            if block.block.transactions().iter().any(witness::is_in) {
                break;
            }
            if Witnesses::of(&block.block).is_ok_and(|(_, it)| it.check(params, height).is_err()) {
                return Err(OpenError::WitnessesUnchecked(params.activation.segwit));
            }
            (height, bytes) = (height + 1, bytes + block.size);
        }
        Ok(())
    }
}
