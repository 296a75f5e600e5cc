//! Peers: syncing, relay, serving and joining.
//!
//! [`logic`] decides everything, and has no socket, thread or clock of its own. [`transport`] moves
//! its messages, [`job`] holds its slow work, and [`driver`] ties the three together.

mod bans;
mod bloom;
mod capture;
mod driver;
mod handle;
mod items;
mod job;
mod limits;
mod logic;
mod rebuild;
mod report;
#[cfg(test)]
mod simulation;
mod transport;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

pub use bans::{BanFileError, Subnet};
pub use handle::{Handle, Shortage};
pub use report::{
    Framing, HistoryRange, KnownAddress, LocalAddress, Origin, OrphanInfo, PeerInfo, Progress,
    Rebuild, Session, UploadTarget,
};

use crate::config::Config;
use crate::engine::Engine;
use bans::Bans;
use capture::Capture;
use logic::{Logic, Settings};
use transport::Transport;

/// Names a connection. No id is used twice in a run.
pub type PeerId = u64;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "Unable to listen for peers on {address}: {cause}. Choose another with -port or -bind."
    )]
    Bind {
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("Unable to start a network thread: {0}")]
    Thread(io::Error),
    #[error(transparent)]
    Bans(#[from] BanFileError),
}

/// Opens the ports and starts to talk to peers.
pub fn start(
    engine: Arc<Engine>,
    config: &Config,
    runtime: &tokio::runtime::Handle,
) -> Result<Handle, StartError> {
    let ban_file = config.chain_dir.join("banlist.json");
    let (bans, damage) = Bans::load_or_set_aside(&ban_file)?;
    if let Some(damage) = damage {
        tracing::warn!("{damage}. It is now banlist.json.damaged, and nobody is banned");
    }
    if !ban_file.exists() {
        tracing::info!("Recreating the banlist database");
        if let Err(fault) = bans.save(&ban_file) {
            tracing::warn!("{fault}");
        }
    }
    let (inbox, inputs) = std::sync::mpsc::channel();
    let transport = Transport::open(Arc::clone(&engine), &config.net, runtime, inbox.clone())?;
    let settings = Settings {
        net: config.net.clone(),
        rejoin: config.rejoin,
    };
    let logic = Logic::new(Arc::clone(&engine), settings, bans, rand::random());
    let capture = (config.net.capture_messages)
        .then(|| Capture::new(config.chain_dir.join("message_capture")));
    let driver = driver::Driver::start(engine, logic, transport, capture, inbox, inputs);
    Ok(Handle::new(driver.map_err(StartError::Thread)?, ban_file))
}
