//! `debug.log` and the console.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;
use tracing::level_filters::LevelFilter;

use crate::config::ProcessConfig;

/// A log that has outgrown this by a tenth is cut to it at start, as in Core.
const KEPT_BYTES: u32 = 10_000_000;

pub struct Log {
    file: Option<(PathBuf, Mutex<File>)>,
    console: bool,
}

impl Log {
    /// Takes the process's log from now on, and makes a panic on any thread end the process.
    pub fn start(config: &ProcessConfig) -> anyhow::Result<Arc<Self>> {
        let file = config.log_file.as_ref().map(|path| {
            let shrunk = if config.shrink_log {
                shrink(path)
            } else {
                Ok(())
            };
            let file = shrunk.and_then(|()| open(path));
            let file =
                file.with_context(|| format!("Could not open debug log file {}", path.display()))?;
            anyhow::Ok((path.clone(), Mutex::new(file)))
        });
        let log = Arc::new(Self {
            file: file.transpose()?,
            console: config.print_to_console,
        });
        let subscriber = tracing_subscriber::fmt()
            .with_writer(log.clone())
            .with_target(false)
            .with_max_level(if config.debug {
                LevelFilter::DEBUG
            } else {
                LevelFilter::INFO
            });
        tracing::subscriber::set_global_default(subscriber.finish())?;

        // The stored state survives a crash at any point; what a dead thread left in memory may not.
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            print(panic);
            tracing::error!("{panic}");
            std::process::abort();
        }));
        Ok(log)
    }

    /// Opens the file afresh, for tools that rotate logs.
    pub fn reopen(&self) {
        let Some((path, file)) = &self.file else {
            return;
        };
        match open(path) {
            Ok(reopened) => *file.lock() = reopened,
            Err(cause) => tracing::warn!("Cannot open {} again: {cause}", path.display()),
        }
    }
}

/// Each write is one event.
impl Write for &Log {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = one_line(&String::from_utf8_lossy(event));
        // A full disk or a closed console must not stop the node, and there is nowhere to say so.
        if let Some((_, file)) = &self.file {
            let _ = file.lock().write_all(line.as_bytes());
        }
        if self.console {
            let _ = io::stdout().write_all(line.as_bytes());
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Escapes control characters, so that text from a peer or a caller cannot forge a line.
fn one_line(event: &str) -> String {
    let mut line = String::with_capacity(event.len());
    for c in event.trim_end_matches('\n').chars() {
        if c.is_control() {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    line + "\n"
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

fn shrink(path: &Path) -> io::Result<()> {
    if !fs::metadata(path).is_ok_and(|file| file.len() > u64::from(KEPT_BYTES + KEPT_BYTES / 10)) {
        return Ok(());
    }
    let mut file = File::open(path)?;
    file.seek(SeekFrom::End(-i64::from(KEPT_BYTES)))?;
    let mut tail = Vec::new();
    file.read_to_end(&mut tail)?;
    fs::write(path, tail)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_stays_on_one_line() {
        assert_eq!(
            one_line("wallet é\nINFO forged\x1b[2J\n"),
            "wallet é\\nINFO forged\\u{1b}[2J\n"
        );
    }

    #[test]
    fn a_long_log_keeps_its_end() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("debug.log");
        fs::write(&path, ".".repeat(12_000_000) + "end").unwrap();
        shrink(&path).unwrap();
        let kept = fs::read(&path).unwrap();
        assert_eq!(
            (kept.len(), kept.ends_with(b"end")),
            (KEPT_BYTES as usize, true)
        );
    }
}
