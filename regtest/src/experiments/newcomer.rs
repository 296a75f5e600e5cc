//! Waiting for an empty node to join, and timing that.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::wait::explain;
use crate::harness::{Error, Node, PATIENCE, Result, wait_until};

/// How long one `waitforblockheight` call may last.
const WAIT_MILLISECONDS: u32 = 500;
/// A node that has received this much since the last look is still downloading. Pings are far less.
const SIGN_OF_LIFE: u64 = 20_000;

pub(super) struct Joined {
    pub seconds: f64,
    pub bytes_downloaded: u64,
}

/// The clock runs from the order to connect until the node is at `height`, and is not provisional.
pub(super) fn time(newcomer: &Node, peers: &[&Node], height: u32) -> Result<Joined> {
    let start = Instant::now();
    peers.iter().try_for_each(|peer| newcomer.dial(peer))?;
    finish_joining(newcomer, height).map_err(explain(|| newcomer.last_words()))?;
    Ok(Joined {
        seconds: start.elapsed().as_secs_f64(),
        bytes_downloaded: bytes_received(newcomer)?,
    })
}

/// Waits for a newcomer that has been told to connect, for as long as it makes progress.
pub(super) fn finish_joining(newcomer: &Node, height: u32) -> Result<()> {
    let mut received = 0;
    while climb(newcomer, height, PATIENCE)? < height {
        let before = std::mem::replace(&mut received, bytes_received(newcomer)?);
        if received < before + SIGN_OF_LIFE {
            let kind = if newcomer.is_core() {
                "Core"
            } else {
                "securePrune"
            };
            return Err(Error::Timeout {
                what: format!("a {kind} newcomer to reach height {height}"),
                after: PATIENCE,
            });
        }
    }
    wait_until("a newcomer's snapshot to be confirmed", || {
        Ok(newcomer.is_core()
            || newcomer.rpc().call("getsnapshotinfo", json!([]))?["join"].is_null())
    })
}

fn bytes_received(node: &Node) -> Result<u64> {
    node.rpc()
        .call_field("getnettotals", json!([]), "totalbytesrecv")
}

/// Waits until the node reaches `target` or stands still for `patience`, and returns its height.
pub(super) fn climb(node: &Node, target: u32, patience: Duration) -> Result<u32> {
    let (mut height, mut moved) = (0, Instant::now());
    while height < target && moved.elapsed() < patience {
        let now = node.rpc().call_field(
            "waitforblockheight",
            json!([target, WAIT_MILLISECONDS]),
            "height",
        )?;
        if now != height {
            (height, moved) = (now, Instant::now());
        }
    }
    Ok(height)
}
