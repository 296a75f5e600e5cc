//! Times newcomers: empty nodes that join over loopback.

use serde::Serialize;

use super::Contestant;
use super::field::{Coins, Field};
use super::plan::{Moment, Round};
use crate::experiments::newcomer::{self, Joined};
use crate::harness::{Node, Result, machine};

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
    let others = holders.iter().filter(|_| contestant == Contestant::Audit);
    let peers = Vec::from_iter([peer].into_iter().chain(others));
    let Joined {
        seconds,
        bytes_downloaded,
    } = newcomer::time(&newcomer, &peers, height)?;
    let join = Join {
        node: contestant,
        height,
        moment: round.moment,
        seconds,
        cpu_seconds: cpu.seconds(),
        bytes_downloaded,
        peak_memory_bytes: machine::peak_memory_bytes(&newcomer),
        repeats: round.repeats,
        fastest_seconds: seconds,
        slowest_seconds: seconds,
    };
    coins.expect_on(&newcomer, &format!("a newcomer ({})", contestant.name()))?;
    Ok(join)
}
