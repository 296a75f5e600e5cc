//! Waiting for conditions, with deadlines.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::{Error, Result, interrupt};

/// How long a wait lasts unless told otherwise. It allows for a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(180);

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Polls until `condition` holds, for at most [`PATIENCE`]. An error from it ends the wait.
///
/// `what` completes the sentence "gave up waiting for …".
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(condition()?.then_some(())))
}

/// As [`wait_until`], for a probe that ends with a value.
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    wait_within(PATIENCE, what, probe)
}

/// As [`wait_for`], with a limit of the caller's choice.
pub fn wait_within<T>(
    limit: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        interrupt::check()?;
        if let Some(value) = probe()? {
            return Ok(value);
        }
        let waited = start.elapsed();
        if waited >= limit {
            return Err(Error::Timeout {
                what: what.to_owned(),
                after: limit,
            });
        }
        // Short waits end promptly, and long ones cost little.
        sleep((waited / 8).clamp(FIRST_PAUSE, LONGEST_PAUSE));
    }
}

/// For `map_err`: adds what was last seen to a timeout, and leaves other errors alone.
pub(crate) fn explain(seen: impl FnOnce() -> String) -> impl FnOnce(Error) -> Error {
    |error| match error {
        Error::Timeout { what, after } => Error::Timeout {
            what: format!("{what}: {}", seen()),
            after,
        },
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_says_what_was_awaited_and_seen() {
        let error = wait_within(Duration::ZERO, "a block", || Ok(None::<()>))
            .map_err(explain(|| "height 3".into()))
            .unwrap_err();
        assert_eq!(
            error.to_string(),
            "gave up after 0 s waiting for a block: height 3"
        );
    }
}
