//! Named steps at which a test can kill the node or fill its disk.
//!
//! They exist only with the `failpoints` feature. `FAILPOINTS='prune.committed=2*off->return(kill)'`
//! passes that step twice and dies there the third time; `return(full)` fails it as a full disk does.

use crate::base::disk::StoreError;

/// Marks the step `name`.
#[cfg(feature = "failpoints")]
pub fn hit(name: &str) -> Result<(), StoreError> {
    use rustix::process::{Signal, getpid, kill_process};

    use super::disk::At;

    static SETUP: std::sync::Once = std::sync::Once::new();
    // Dropping the scenario would switch the points off again.
    SETUP.call_once(|| std::mem::forget(fail::FailScenario::setup()));

    let outcome = match fail::eval(name, |action| action).flatten().as_deref() {
        Some("kill") => kill_process(getpid(), Signal::KILL),
        Some("full") => Err(rustix::io::Errno::NOSPC),
        _ => Ok(()),
    };
    outcome.map_err(Into::into).at(name.as_ref())
}

/// Marks the step `name`.
#[cfg(not(feature = "failpoints"))]
pub fn hit(_name: &str) -> Result<(), StoreError> {
    Ok(())
}
