//! Copying a container's log to a file, where it outlasts the container.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use super::client::output;
use crate::harness::node::{LOG_FILE, LOG_MARK_FILE};
use crate::harness::{Error, Result};

/// Adds to the log in `folder` what `container` has written since the last time.
pub(super) fn collect(container: &str, folder: &Path) -> Result<()> {
    let open = |name| {
        File::options()
            .create(true)
            .read(true)
            .append(true)
            .open(folder.join(name))
    };
    let failure = || Error::file("keep the log in", folder);
    let mut mark = open(LOG_MARK_FILE).map_err(failure())?;
    let mut since = String::new();
    (mark.lock().and_then(|()| mark.read_to_string(&mut since))).map_err(failure())?;

    let start = if since.is_empty() { "0" } else { &since };
    let words = ["logs", "--timestamps", "--since", start];
    let said = output("read a node's log", &words, &[container])?;
    let lines = lines_after(since.as_bytes(), [&said.stdout, &said.stderr]);
    let Some((last, _)) = lines.last() else {
        return Ok(());
    };
    let mut write = || -> io::Result<()> {
        let text = Vec::from_iter(lines.iter().flat_map(|(_, line)| *line).copied());
        open(LOG_FILE)?.write_all(&text)?;
        mark.set_len(0)?;
        mark.write_all(last)
    };
    write().map_err(failure())
}

/// The lines of both streams that are later than `since`, in order, each with its time.
///
/// Docker's times have a fixed width, so they sort as text.
fn lines_after<'a>(since: &[u8], streams: [&'a [u8]; 2]) -> Vec<(&'a [u8], &'a [u8])> {
    let lines = streams
        .into_iter()
        .flat_map(|it| it.split_inclusive(|&byte| byte == b'\n'));
    let lines = lines.filter_map(|line| {
        let space = line.iter().position(|&byte| byte == b' ')?;
        Some((&line[..space], &line[space + 1..]))
    });
    let mut lines = Vec::from_iter(lines.filter(|(time, _)| *time > since));
    lines.sort_by_key(|(time, _)| *time);
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_streams_are_merged_and_no_line_comes_twice() {
        let lines = lines_after(b"01", [b"01 old\n02 a b\n04 d\n", b"03 c\n"]);
        let text = Vec::from_iter(lines.iter().map(|(_, line)| *line)).concat();
        assert_eq!(text, b"a b\nc\nd\n");
    }
}
