//! Turns SIGINT and SIGTERM into an error, so that nodes and their files are cleaned up.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{flag, low_level};

use super::{Error, Result};

/// How long the program may take to clean up after a signal.
const GRACE: Duration = Duration::from_secs(20);

static ARRIVED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on, SIGINT or SIGTERM makes every wait and call fail with [`Error::Interrupted`].
///
/// A second signal ends the process at once, and so does a delay of 20 s after the first. Call this
/// once, and only from a program's `main`.
pub fn watch() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        // Handlers run in this order, so the first finds the flag set only on a second signal.
        flag::register_conditional_default(signal, Arc::clone(&ARRIVED))
            .and_then(|_| flag::register(signal, Arc::clone(&ARRIVED)))
            .map_err(Error::io("handle signals"))?;
    }
    let watchdog = thread::Builder::new().spawn(end_if_stuck);
    watchdog.map(drop).map_err(Error::io("handle signals"))
}

/// The HTTP client reads on after a signal, so a call to a frozen node would outlast it by minutes.
fn end_if_stuck() {
    while check().is_ok() {
        thread::sleep(Duration::from_millis(500));
    }
    thread::sleep(GRACE);
    // This fails only for a signal that does not exist.
    let _ = low_level::emulate_default_handler(SIGTERM);
}

/// Fails with [`Error::Interrupted`] once a watched signal has arrived.
pub fn check() -> Result<()> {
    if ARRIVED.load(Ordering::Relaxed) {
        Err(Error::Interrupted)
    } else {
        Ok(())
    }
}
