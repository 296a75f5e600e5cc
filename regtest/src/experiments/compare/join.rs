//! Times newcomers: empty nodes that join over loopback.

use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;

use super::Contestant;
use super::field::{Coins, Field};
use super::plan::{Moment, Round};
use crate::harness::wait::explain;
use crate::harness::{Error, Node, PATIENCE, Result, machine, wait_until};

/// How long one `waitforblockheight` call may last.
const WAIT_MILLISECONDS: u32 = 500;

/// The newcomer whose time was the median of its round.
#[derive(Serialize)]
pub(super) struct Join {
    pub node: Contestant,
    pub height: u32,
    pub moment: Moment,
    pub seconds: f64,
    pub cpu_seconds: Option<f64>,
    pub bytes_downloaded: u64,
    pub peak_memory_bytes: Option<u64>,
    pub repeats: u32,
    pub fastest_seconds: f64,
    pub slowest_seconds: f64,
}

/// The contestants take turns, so that a change in the machine's load meets them all.
/// `holders` are the other nodes with shares, which an audit needs.
pub(super) fn time_round(field: &Field, round: &Round, holders: &[Node]) -> Result<Vec<Join>> {
    let coins = Coins::of(field.node(Contestant::CoreFull).rpc())?;
    let mut attempts: Vec<Vec<Join>> = round.contestants.iter().map(|_| Vec::new()).collect();
    for _ in 0..round.repeats {
        for (&contestant, attempts) in round.contestants.iter().zip(&mut attempts) {
            attempts.push(time_one(field, contestant, round, &coins, holders)?);
        }
    }
    let medians = attempts.into_iter().map(|mut attempts| {
        attempts.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        Join {
            fastest_seconds: attempts[0].seconds,
            slowest_seconds: attempts[attempts.len() - 1].seconds,
            ..attempts.swap_remove(attempts.len() / 2)
        }
    });
    Ok(medians.collect())
}

/// The clock runs from the order to connect until the node has the tip, and is not provisional.
fn time_one(
    field: &Field,
    contestant: Contestant,
    round: &Round,
    coins: &Coins,
    holders: &[Node],
) -> Result<Join> {
    let peer = field.node(contestant);
    let height = peer.rpc().height()?;
    let mut builder = field.programs.builder(contestant);
    if contestant == Contestant::CoreAssumeValid {
        builder = builder.flag(format!("-assumevalid={}", peer.rpc().tip()?));
    }
    let newcomer = builder.start()?;
    let cpu = machine::CpuMeter::start(&newcomer);
    let start = Instant::now();
    let others = holders.iter().filter(|_| contestant == Contestant::Audit);
    for peer in [peer].into_iter().chain(others) {
        (newcomer.rpc()).call("addnode", json!([peer.p2p_addr(), "onetry"]))?;
    }
    finish_joining(&newcomer, contestant, height).map_err(explain(|| newcomer.last_words()))?;
    let seconds = start.elapsed().as_secs_f64();
    let join = Join {
        node: contestant,
        height,
        moment: round.moment,
        seconds,
        cpu_seconds: cpu.seconds(),
        bytes_downloaded: newcomer
            .rpc()
            .call_field("getnettotals", json!([]), "totalbytesrecv")?,
        peak_memory_bytes: machine::peak_memory_bytes(&newcomer),
        repeats: round.repeats,
        fastest_seconds: seconds,
        slowest_seconds: seconds,
    };
    coins.expect_on(&newcomer, &format!("a newcomer ({})", contestant.name()))?;
    Ok(join)
}

/// Waits for a newcomer that has been told to connect, for as long as it makes progress.
pub(super) fn finish_joining(newcomer: &Node, contestant: Contestant, height: u32) -> Result<()> {
    if climb(newcomer, height, PATIENCE)? < height {
        let what = format!(
            "a newcomer ({}) to reach height {height}",
            contestant.name()
        );
        return Err(Error::Timeout {
            what,
            after: PATIENCE,
        });
    }
    wait_until("a newcomer's snapshot to be confirmed", || {
        Ok(contestant.is_core()
            || newcomer.rpc().call("getsnapshotinfo", json!([]))?["join"].is_null())
    })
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
