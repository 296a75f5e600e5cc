//! `-logratelimit`: whoever can make the node repeat a line cannot fill the disk with it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// What one place in the code may write in one window, as in Core.
const BYTES: usize = 1 << 20;
const WINDOW: Duration = Duration::from_secs(60 * 60);

/// A file and a line of the source.
pub type Source = (&'static str, u32);

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Write,
    /// The line uses up the quota, and the log should say so.
    WriteLast,
    Drop,
}

/// When each source's window began, and the bytes since then.
#[derive(Default)]
pub struct Quotas(HashMap<Source, (Instant, usize)>);

impl Quotas {
    pub fn charge(&mut self, source: Source, bytes: usize, now: Instant) -> Verdict {
        let (began, used) = self.0.entry(source).or_insert((now, 0));
        if now >= *began + WINDOW {
            (*began, *used) = (now, 0);
        }
        if *used >= BYTES {
            return Verdict::Drop;
        }
        *used += bytes;
        match *used < BYTES {
            true => Verdict::Write,
            false => Verdict::WriteLast,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_silenced_alone_and_for_one_window() {
        let (mut quotas, now) = (Quotas::default(), Instant::now());
        for (line, bytes, at, expected) in [
            (1, BYTES - 1, now, Verdict::Write),
            (1, 1, now, Verdict::WriteLast),
            (1, 1, now + WINDOW / 2, Verdict::Drop),
            (2, 1, now + WINDOW / 2, Verdict::Write),
            (1, 1, now + WINDOW, Verdict::Write),
        ] {
            assert_eq!(quotas.charge(("a.rs", line), bytes, at), expected);
        }
    }
}
