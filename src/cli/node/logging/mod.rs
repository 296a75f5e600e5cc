//! `debug.log` and the console.

mod line;
mod quota;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use parking_lot::Mutex;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{self, Layer, SubscriberExt};

use self::quota::{Quotas, Verdict};
use crate::config::ProcessConfig;

/// A log that has outgrown this by a tenth is cut to it at start, as in Core.
const KEPT_BYTES: u32 = 10_000_000;
const SUPPRESSING: &str = "Excessive logging detected: suppressing lines like the one above \
                           for up to an hour (-logratelimit)\n";

type Listener = Box<dyn Fn(&str) + Send>;

pub struct Log {
    file: Option<(PathBuf, Mutex<File>)>,
    config: ProcessConfig,
    quotas: Mutex<Quotas>,
    listener: Mutex<Option<Listener>>,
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
            config: config.clone(),
            quotas: Mutex::default(),
            listener: Mutex::default(),
        });
        let subscriber = tracing_subscriber::registry().with(Sink(log.clone()));
        tracing::subscriber::set_global_default(subscriber)?;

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

    /// Hands the engine's warnings to `listener` as well, from now on.
    pub fn pass_engine_warnings(&self, listener: Option<Listener>) {
        *self.listener.lock() = listener;
    }

    fn write(&self, event: &Event) {
        let line = line::format(&self.config, event);
        // A full disk or a closed console must not stop the node, and there is nowhere to say so.
        if let Some((_, file)) = &self.file {
            let verdict = self.charge(event.metadata(), line.len());
            let mut file = file.lock();
            if verdict != Verdict::Drop {
                let _ = file.write_all(line.as_bytes());
            }
            if verdict == Verdict::WriteLast {
                let _ = file.write_all(SUPPRESSING.as_bytes());
            }
        }
        if self.config.print_to_console {
            let _ = io::stdout().write_all(line.as_bytes());
        }
    }

    /// Detail has been asked for, so it has no quota.
    fn charge(&self, source: &Metadata<'static>, bytes: usize) -> Verdict {
        match source.file().zip(source.line()) {
            Some(place) if self.config.log_rate_limit && *source.level() <= Level::INFO => {
                self.quotas.lock().charge(place, bytes, Instant::now())
            }
            _ => Verdict::Write,
        }
    }
}

struct Sink(Arc<Log>);

impl<S: Subscriber> Layer<S> for Sink {
    fn enabled(&self, source: &Metadata, _: layer::Context<S>) -> bool {
        line::is_wanted(&self.0.config, source)
    }

    fn on_event(&self, event: &Event, _: layer::Context<S>) {
        self.0.write(event);
        let source = event.metadata();
        if *source.level() == Level::WARN
            && source.target().starts_with("secureprune::engine")
            && let Some(listener) = &*self.0.listener.lock()
        {
            listener(&line::message(event));
        }
    }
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
