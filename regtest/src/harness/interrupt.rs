//! Turns SIGINT and SIGTERM into an error, so that nodes and their files are cleaned up.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::{Error, Result};

static ARRIVED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on, SIGINT or SIGTERM makes every wait and call fail with [`Error::Interrupted`].
///
/// A second signal ends the process at once. Call this once, and only from a program's `main`.
pub fn watch() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        // Handlers run in this order, so the first finds the flag set only on a second signal.
        flag::register_conditional_default(signal, Arc::clone(&ARRIVED))
            .and_then(|_| flag::register(signal, Arc::clone(&ARRIVED)))
            .map_err(Error::io("handle signals"))?;
    }
    Ok(())
}

/// Fails with [`Error::Interrupted`] once a watched signal has arrived.
pub fn check() -> Result<()> {
    if ARRIVED.load(Ordering::Relaxed) {
        Err(Error::Interrupted)
    } else {
        Ok(())
    }
}
