//! How many nodes a machine holds.

use rustix::process::{Resource, getrlimit, setrlimit};

use super::Engine;
use crate::harness::{Error, Link, Result, docker, machine};

/// This many are never refused.
const ALWAYS: usize = 100;
/// Each takes up to four of 9,000 ports, and a Docker network has room for 1,023.
const MOST: usize = 1_000;
/// What an idle node takes, and what its container and its link's relay add.
const NODE_BYTES: u64 = 30_000_000;
const CONTAINER_BYTES: u64 = 20_000_000;
const RELAY_BYTES: u64 = 5_000_000;
/// Ours, for a node's ports, its guard and its RPC, with room to spare.
const FILES_FOR_EACH: u64 = 10;

/// Fails unless there is room for `more` nodes beside the `present` ones, which have their memory.
pub(super) fn check(present: usize, more: usize, engine: Engine, link: Link) -> Result<()> {
    let total = present.saturating_add(more);
    check_count(total)?;
    if total <= ALWAYS {
        return Ok(());
    }
    allow_files(total);
    let in_docker = (engine == Engine::Docker)
        .then(docker::memory_bytes)
        .flatten();
    let available = machine::available_memory_bytes()
        .into_iter()
        .chain(in_docker)
        .min();
    judge(more, bytes_for_each(engine, link), available).map_err(Error::Invalid)
}

/// Fails for more nodes than any network can have.
pub(super) fn check_count(nodes: usize) -> Result<()> {
    match nodes {
        ..=MOST => Ok(()),
        _ => Err(Error::Invalid(format!(
            "a network has at most {MOST} nodes"
        ))),
    }
}

/// Raises our own limit on open files. If that fails, whatever runs out of them will say so.
fn allow_files(nodes: usize) {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = (FILES_FOR_EACH * nodes as u64).min(limit.maximum.unwrap_or(u64::MAX));
    limit.current = limit.current.map(|current| current.max(wanted));
    let _ = setrlimit(Resource::Nofile, limit);
}

fn bytes_for_each(engine: Engine, link: Link) -> u64 {
    NODE_BYTES
        + CONTAINER_BYTES * u64::from(engine == Engine::Docker)
        + RELAY_BYTES * u64::from(!link.is_perfect())
}

/// Where the memory is not known, it is no limit.
fn judge(more: usize, each: u64, available: Option<u64>) -> Result<(), String> {
    match available.map(|bytes| (bytes / 1_000_000, bytes / each)) {
        Some((megabytes, room)) if room < more as u64 => Err(format!(
            "the {megabytes} MB of memory that are available hold {room} more nodes of {} MB, and not {more}",
            each / 1_000_000
        )),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn six_gigabytes_hold_two_hundred_processes() {
        let each = bytes_for_each(Engine::Process, Link::default());
        assert!(judge(200, each, Some(6_000_000_000)).is_ok());
        let refusal = judge(201, each, Some(6_000_000_000)).unwrap_err();
        assert!(
            refusal.contains("hold 200 more nodes of 30 MB"),
            "{refusal}"
        );
        assert!(judge(MOST, each, None).is_ok());
    }
}
