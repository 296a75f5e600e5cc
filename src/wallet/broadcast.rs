//! Handing the wallet's transactions to the mempool, and again if they drop out of it.

use std::ops::Range;
use std::sync::Arc;

use bitcoin::Transaction;
use rand::Rng;
use tracing::{debug, info};

use super::{Wallet, WalletError};
use crate::mempool::{AcceptOptions, Reject};

/// The seconds between two rounds of resending. As in Core, they are random so that peers cannot
/// tell whose transactions these are.
const RESEND_DELAY: Range<u64> = 12 * 3600..36 * 3600;

/// The seconds in which a transaction is expected to reach the miners.
const SPREADING_TIME: u64 = 5 * 60;

/// Which transactions are resent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Round {
    All,
    /// Those that the mempool has dropped, or that a block has passed over.
    Overdue,
}

/// The time of the next round.
pub(super) fn next_resend(now: u64) -> u64 {
    now.saturating_add(rand::thread_rng().gen_range(RESEND_DELAY))
}

impl Wallet {
    /// Resends if the node's clock says that it is time. A scan or a fault puts that off.
    pub(super) fn resend_if_due(&self) {
        if self.scan.is_running() {
            return;
        }
        let (mut next, now) = (self.next_resend.lock(), self.engine.clock.now());
        let is_due = now >= *next;
        if is_due && let Err(error) = self.resend(Round::Overdue) {
            debug!("Wallet {:?} cannot resend yet: {error}", self.name);
        } else if is_due || *next - now > RESEND_DELAY.end {
            // The second happens when the clock is set back.
            *next = next_resend(now);
        }
    }

    /// Offers the mempool the wallet's transactions that could still be confirmed. Those that it has
    /// are announced again.
    pub(super) fn resend(&self, round: Round) -> Result<(), WalletError> {
        if !self.settings.broadcast {
            return Ok(());
        }
        // Held throughout, so that none of them is abandoned meanwhile.
        let state = self.lock()?;
        let mut count = 0;
        for (txid, known) in state.ledger.unconfirmed() {
            let status = state.pending_status(&txid);
            let is_passed_over =
                known.received.saturating_add(SPREADING_TIME) <= state.last_block_time;
            let is_due = |in_mempool: bool| round == Round::All || !in_mempool || is_passed_over;
            if status.is_some_and(|s| s.alive && is_due(s.in_mempool))
                && !self.engine.shutdown.is_requested()
            {
                match self.offer(Arc::clone(&known.tx)) {
                    Ok(()) | Err(Reject::InMempool { .. }) => count += 1,
                    Err(reject) => debug!("Wallet {:?} cannot resend {txid}: {reject}", self.name),
                }
            }
        }
        if count > 0 {
            let name = &self.name;
            info!("Wallet {name:?} could resubmit {count} unconfirmed transactions");
        }
        Ok(())
    }

    pub(super) fn offer(&self, tx: Arc<Transaction>) -> Result<(), Reject> {
        let options = AcceptOptions {
            local: true,
            ..AcceptOptions::default()
        };
        self.engine.accept_transaction(tx, options).map(drop)
    }
}
