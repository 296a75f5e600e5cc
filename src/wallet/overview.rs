//! A wallet's counts, which can be read even while a scan holds the wallet.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Gap, State, Wallet, WalletError};
use crate::consensus::{BlockId, Height};
use crate::mempool::FeeRate;

#[derive(Clone)]
pub struct Overview {
    pub transactions: usize,
    /// The watched scripts that are yet to be handed out for receiving.
    pub unused: u64,
    pub unused_for_change: u64,
    pub watch_only: bool,
    pub blank: bool,
    /// The time of its oldest descriptor or transaction.
    pub birth_time: Option<u64>,
    pub pay_fee: Option<FeeRate>,
    pub tip: BlockId,
    pub gaps: Vec<Gap>,
    /// How long a scan has run, and what share of its blocks it has read. All else is then as it
    /// was when the scan began.
    pub scanning: Option<(Duration, f64)>,
}

struct Running {
    before: Overview,
    started: Instant,
    progress: f64,
}

/// The scan that holds a wallet, if there is one. Its lock is taken last.
#[derive(Default, Clone)]
pub(super) struct Scan(Arc<Mutex<Option<Running>>>);

impl Scan {
    pub fn is_running(&self) -> bool {
        self.0.lock().is_some()
    }

    pub fn report(&self, progress: f64) {
        if let Some(running) = &mut *self.0.lock() {
            running.progress = running.progress.max(progress);
        }
    }
}

/// The scan ends with this value.
pub(super) struct Scanning(Scan);

impl Drop for Scanning {
    fn drop(&mut self) {
        *self.0.0.lock() = None;
    }
}

impl Wallet {
    pub fn overview(&self) -> Result<Overview, WalletError> {
        if let Some(running) = &*self.scan.0.lock() {
            return Ok(Overview {
                scanning: Some((running.started.elapsed(), running.progress)),
                ..running.before.clone()
            });
        }
        Ok(self.lock()?.overview())
    }
}

impl State {
    pub(super) fn begin_scan(&self) -> Scanning {
        let before = self.overview();
        *self.scan.0.lock() = Some(Running {
            before,
            started: Instant::now(),
            progress: 0.0,
        });
        Scanning(self.scan.clone())
    }

    fn overview(&self) -> Overview {
        let Self { keys, ledger, .. } = self;
        let unused = |internal: bool| -> u64 {
            let keychains = keys.keychains().iter();
            let active = keychains.filter(|k| k.active && k.internal == internal);
            active
                .map(|k| u64::from(k.range.end.saturating_sub(k.next)))
                .sum()
        };
        let receipts = ledger.receipts().filter(|receipt| receipt.place.is_some());
        Overview {
            transactions: ledger.transactions().len() + receipts.count(),
            unused: unused(false),
            unused_for_change: unused(true),
            watch_only: keys.is_watch_only(),
            blank: keys.keychains().is_empty(),
            birth_time: keys
                .birth_time()
                .into_iter()
                .chain(ledger.first_time())
                .min(),
            pay_fee: self.pay_fee,
            tip: self.tip,
            gaps: self.gaps_from(Height::GENESIS),
            scanning: None,
        }
    }
}
