//! What the flags ask for when the node starts, the tip moves, something goes wrong and the node stops.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bitcoin::BlockHash;
use parking_lot::Mutex;
use tracing::info;

use super::logging::Log;
use crate::base::shell;
use crate::config::{Config, ProcessConfig};
use crate::consensus::Height;
use crate::engine::{Engine, Event};

/// How long the exit waits for commands that have not had their turn to start.
const LAST_COMMANDS: Duration = Duration::from_secs(5);

/// Most damage is found while the engine opens, before its events can be followed. So until
/// [`install`] its warnings are taken from the log.
pub fn before_start(config: &ProcessConfig, log: &Log) {
    let config = config.clone();
    log.pass_engine_warnings(Some(Box::new(move |text| alert(&config, text))));
}

pub fn install(config: &Config, engine: &Arc<Engine>, log: &Log) {
    let (whole, config) = (config.clone(), &config.process);
    let alerting = config.clone();
    engine.events.subscribe(move |event| {
        if let Event::Warning(text) = event {
            alert(&alerting, text);
        }
    });
    log.pass_engine_warnings(None);

    if let Some(command) = config.block_notify.clone() {
        // The initial sync lasts until the tip has once been recent.
        let is_synced = AtomicBool::new(is_current(&whole, engine, None));
        let (watched, tips) = (engine.clone(), Mutex::new(Tips::default()));
        engine.events.subscribe(move |event| {
            if let Some(tip) = tips.lock().after(event)
                && (is_synced.load(Ordering::Relaxed) || is_current(&whole, &watched, Some(tip)))
            {
                is_synced.store(true, Ordering::Relaxed);
                shell::start("-blocknotify", command.replace("%s", &tip.to_string()));
            }
        });
    }
    if let Some(height) = config.stop_at_height.map(Height::new) {
        let stopped = engine.clone();
        engine.events.subscribe(move |event| {
            if matches!(event, Event::TipChanged(tip) if tip.height >= height) {
                info!("Reached -stopatheight={height}");
                stopped.shutdown.request();
            }
        });
    }
}

/// The tips that the chain would have had if its blocks were connected one by one, as in Core.
#[derive(Default)]
struct Tips {
    /// How many blocks a reorg has yet to connect before it overtakes the old tip.
    behind: usize,
    last: Option<BlockHash>,
}

impl Tips {
    fn after(&mut self, event: &Event) -> Option<BlockHash> {
        match event {
            Event::BlockDisconnected { .. } => self.behind += 1,
            Event::BlockConnected { .. } if self.behind > 0 => self.behind -= 1,
            Event::BlockConnected { block } => return Some(*self.last.insert(block.hash)),
            Event::TipChanged(tip) => {
                let last = std::mem::take(self).last;
                return Some(tip.hash).filter(|tip| last != Some(*tip));
            }
            _ => {}
        }
        None
    }
}

/// Whether `block`, or else the tip, is recent.
fn is_current(config: &Config, engine: &Engine, block: Option<BlockHash>) -> bool {
    let index = engine.chain.read();
    let entry = (block.and_then(|hash| index.headers.get(hash))).unwrap_or(index.tip());
    config.is_current(entry.header.time, entry.work, engine.clock.now())
}

pub fn after_start(config: &ProcessConfig) {
    if let Some(command) = config.startup_notify.clone() {
        shell::start("-startupnotify", command);
    }
}

/// Starts `-alertnotify`.
pub fn alert(config: &ProcessConfig, message: &str) {
    if let Some(command) = &config.alert_notify {
        shell::start("-alertnotify", with_message(command, message));
    }
}

/// Quoting alone would not be safe in a command that puts quotes of its own around `%s`.
fn with_message(command: &str, message: &str) -> String {
    let is_safe = |c: &char| c.is_ascii_alphanumeric() || " .,-_/:?@".contains(*c);
    let safe: String = message.chars().filter(is_safe).collect();
    command.replace("%s", &shell::quote(&safe))
}

/// Runs every `-shutdownnotify` side by side, and waits for them all.
pub fn before_shutdown(config: &ProcessConfig) {
    shell::run_all("-shutdownnotify", &config.shutdown_notify);
}

pub fn before_exit() {
    shell::flush(LAST_COMMANDS);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alert_is_one_word_with_nothing_to_expand() {
        assert_eq!(
            with_message("echo %s >> %s.log", "a/b: $(x); `y` 'z'\n"),
            "echo 'a/b: x y z' >> 'a/b: x y z'.log"
        );
    }
}
