//! What the flags ask for when the tip moves: `-blocknotify` and `-stopatheight`.

use std::process::{Command, Stdio};
use std::sync::{Arc, mpsc};
use std::{io, thread};

use bitcoin::BlockHash;
use tracing::{info, warn};

use crate::config::ProcessConfig;
use crate::node::{Core, Event};

pub fn install(config: &ProcessConfig, core: &Arc<Core>) -> io::Result<()> {
    if let Some(command) = config.block_notify.clone() {
        // One command at a time, so that they run in order and a long sync starts no flood of them.
        let (tips, queued) = mpsc::channel();
        let run = move || queued.iter().for_each(|hash| notify(&command, hash));
        thread::Builder::new()
            .name("blocknotify".into())
            .spawn(run)?;
        core.events.subscribe(move |event| {
            if let Event::TipChanged(tip) = event {
                // The thread lives as long as this sender.
                let _ = tips.send(tip.hash);
            }
        });
    }
    if let Some(height) = config.stop_at_height {
        let stopped = core.clone();
        core.events.subscribe(move |event| {
            if matches!(event, Event::TipChanged(tip) if tip.height >= height) {
                info!("Reached -stopatheight={height}");
                stopped.shutdown.request();
            }
        });
    }
    Ok(())
}

fn notify(command: &str, hash: BlockHash) {
    let command = command.replace("%s", &hash.to_string());
    match Command::new("sh")
        .args(["-c", &command])
        .stdin(Stdio::null())
        .status()
    {
        Ok(status) if status.success() => {}
        Ok(status) => warn!("-blocknotify failed for {hash}: {status}"),
        Err(cause) => warn!("-blocknotify could not start: {cause}"),
    }
}
