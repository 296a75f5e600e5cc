//! Named steps at which a test can kill the node, fill its disk or hold a thread still.
//!
//! They exist only with the `failpoints` feature. `FAILPOINTS='prune.committed=2*off->return(kill)'`
//! passes that step twice and dies there the third time; `return(full)` fails it as a full disk does.
//! `return(wait:FILE)` makes that file, and stays at the step until the test has deleted it.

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
        Some(action) => return action.strip_prefix("wait:").map_or(Ok(()), wait),
        None => Ok(()),
    };
    outcome.map_err(Into::into).at(name.as_ref())
}

#[cfg(feature = "failpoints")]
fn wait(path: &str) -> Result<(), StoreError> {
    use super::disk::At;

    let path = std::path::Path::new(path);
    std::fs::write(path, []).at(path)?;
    while path.exists() {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    Ok(())
}

/// Marks the step `name`.
#[cfg(not(feature = "failpoints"))]
pub fn hit(_name: &str) -> Result<(), StoreError> {
    Ok(())
}
