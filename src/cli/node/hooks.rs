//! What the flags ask for when the node starts, the tip moves and the node stops.

use std::process::{Command, Stdio};
use std::sync::{Arc, mpsc};
use std::{io, thread};

use bitcoin::BlockHash;
use tracing::{info, warn};

use crate::config::ProcessConfig;
use crate::consensus::Height;
use crate::engine::{Engine, Event};

pub fn install(config: &ProcessConfig, engine: &Arc<Engine>) -> io::Result<()> {
    if let Some(command) = config.block_notify.clone() {
        // One command at a time, so that they run in order and a long sync starts no flood of them.
        let (tips, queued) = mpsc::channel();
        let with_hash = move |hash: BlockHash| command.replace("%s", &hash.to_string());
        let commands = queued.into_iter().map(with_hash);
        let run = move || commands.for_each(|command| notify("-blocknotify", &command));
        thread::Builder::new()
            .name("blocknotify".into())
            .spawn(run)?;
        engine.events.subscribe(move |event| {
            if let Event::TipChanged(tip) = event {
                // The thread lives as long as this sender.
                let _ = tips.send(tip.hash);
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
        thread::Builder::new()
            .name("startupnotify".into())
            .spawn(move || notify("-startupnotify", &command))?;
    }
    Ok(())
}

/// Runs each `-shutdownnotify` to its end.
pub fn before_shutdown(config: &ProcessConfig) {
    for command in &config.shutdown_notify {
        notify("-shutdownnotify", command);
    }
}

fn notify(flag: &str, command: &str) {
    match Command::new("sh")
        .args(["-c", command])
        .stdin(Stdio::null())
        .status()
    {
        Ok(status) if status.success() => {}
        Ok(status) => warn!("{flag} failed: {status}"),
        Err(cause) => warn!("{flag} could not start: {cause}"),
    }
}
