//! What the flags ask for when the node starts, the tip moves and the node stops.

use std::io;
use std::sync::Arc;

use tracing::info;

use crate::base::shell;
use crate::config::ProcessConfig;
use crate::consensus::Height;
use crate::engine::{Engine, Event};

pub fn install(config: &ProcessConfig, engine: &Arc<Engine>) -> io::Result<()> {
    if let Some(command) = config.block_notify.clone() {
        engine.events.subscribe(move |event| {
            if let Event::TipChanged(tip) = event {
                shell::start("-blocknotify", command.replace("%s", &tip.hash.to_string()));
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
    if let Some(command) = config.startup_notify.clone() {
        // It may call the node, whose port holds the call until it is served.
        shell::start("-startupnotify", command);
    }
    Ok(())
}

/// Runs each `-shutdownnotify` to its end.
pub fn before_shutdown(config: &ProcessConfig) {
    for command in &config.shutdown_notify {
        shell::run("-shutdownnotify", command);
    }
}
