//! A wallet's counts, which can be read even while a scan holds the wallet.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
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
    pub avoid_reuse: bool,
    /// For an encrypted wallet, when it locks again, or zero.
    pub unlocked_until: Option<u64>,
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
pub(super) struct Scan {
    running: Arc<Mutex<Option<Running>>>,
    /// The user has asked that no more old blocks be read.
    is_aborted: Arc<AtomicBool>,
}

impl Scan {
    pub fn is_running(&self) -> bool {
        self.running.lock().is_some()
    }

    pub fn is_aborted(&self) -> bool {
        self.is_aborted.load(Ordering::Relaxed)
    }

    /// Lets old blocks be read again after an abort.
    pub fn allow(&self) {
        self.is_aborted.store(false, Ordering::Relaxed);
    }

    pub fn report(&self, progress: f64) {
        if let Some(running) = &mut *self.running.lock() {
            running.progress = running.progress.max(progress);
        }
    }
}

/// The scan ends with this value.
pub(super) struct Scanning(Scan);

impl Drop for Scanning {
    fn drop(&mut self) {
        *self.0.running.lock() = None;
    }
}

impl Wallet {
    /// Ends the reading of old blocks, which stay as gaps. False if no scan runs, or it is ending.
    pub fn abort_scan(&self) -> bool {
        let running = self.scan.running.lock();
        running.is_some() && !self.scan.is_aborted.swap(true, Ordering::Relaxed)
    }

    pub fn overview(&self) -> Result<Overview, WalletError> {
        if let Some(running) = &*self.scan.running.lock() {
            return Ok(Overview {
                scanning: Some((running.started.elapsed(), running.progress)),
                ..running.before.clone()
            });
        }
        Ok(self.lock()?.overview())
    }
}

impl State {
    /// Begins a call that scans, and that an earlier abort is not meant for.
    pub fn allow_scans(&self) {
        self.scan.allow();
    }

    pub fn is_scan_aborted(&self) -> bool {
        self.scan.is_aborted()
    }

    pub(super) fn begin_scan(&self) -> Scanning {
        let before = self.overview();
        *self.scan.running.lock() = Some(Running {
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
            blank: keys.is_blank(),
            avoid_reuse: keys.avoids_reuse(),
            unlocked_until: keys.unlocked_until(),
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
