//! Noticing that the chain's rules are not the ones that this node applies.

use bitcoin::BlockHash;

use super::{Engine, OpenError};
use crate::base::disk::StoreError;
use crate::consensus::witness::{self, Witnesses};
use crate::consensus::{Entry, HeaderTree, Height};

/// How much a start reads in search of a block that shows whether segwit held.
const SEGWIT_SEARCH_BYTES: usize = 1_000_000;

fn unknown_rules(bit: u32) -> String {
    format!("Unknown new rules activated (versionbit {bit})")
}

const INVALID_LEAD: &str = "Warning: Found invalid chain more than 6 blocks longer than our best \
    chain. This could be due to database corruption or consensus incompatibility with peers.";

/// Whether `tip` ends an invalid chain with over six blocks' more work than every valid one.
fn leads_though_invalid(headers: &HeaderTree, tip: &Entry) -> bool {
    let best = headers.best();
    let each = best.header.work();
    tip.failed && tip.work > (0..6).fold(best.work, |work, _| work + each)
}

impl Engine {
    /// A warning for each soft fork that is active and unknown, and one if most of the work is on a
    /// chain that this run has found invalid.
    pub fn fork_warnings(&self) -> Vec<String> {
        let bits = self.unknown_forks.lock().bits();
        let lead = self.has_invalid_lead().then(|| INVALID_LEAD.into());
        bits.map(unknown_rules).chain(lead).collect()
    }

    fn has_invalid_lead(&self) -> bool {
        let noted = *self.invalid_lead.lock();
        let headers = &self.chain.read().headers;
        let tip = noted.and_then(|hash| headers.get(hash));
        tip.is_some_and(|tip| leads_though_invalid(headers, tip))
    }

    /// Warns if miners have built far on a block that was just refused.
    pub(super) fn watch_refused(&self, block: BlockHash) {
        let longest = {
            let headers = &self.chain.read().headers;
            let Some(block) = headers.get(block).filter(|it| it.failed) else {
                return;
            };
            (headers.tips().into_iter())
                .filter(|tip| tip.failed && headers.contains(tip, block.id()))
                .max_by_key(|tip| tip.work)
                .filter(|tip| leads_though_invalid(headers, tip))
                .map(|tip| tip.hash)
        };
        if longest.is_some() && !self.has_invalid_lead() {
            *self.invalid_lead.lock() = longest;
            self.events.warn(INVALID_LEAD.into());
        }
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
