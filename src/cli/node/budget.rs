//! Sharing out the file descriptors at start, so that no kind of client can leave the store none.

use anyhow::bail;
use rustix::process::{Resource, getrlimit, setrlimit};
use tracing::{info, warn};

use crate::api::zmq;
use crate::config::Config;

const FOR_THE_STORE: usize = 64;
/// The log, the lock, the runtime, signals, and starting a command.
const FOR_THE_PROCESS: usize = 16;
/// Manual peers, and those that are on their way in or out.
const FOR_EXTRA_PEERS: usize = 16;
/// Systems may not count higher, and it is more than any flags ask for.
const HIGHEST_LIMIT: usize = 1 << 20;
/// What to ask of the system at least.
const USUAL_LIMIT: usize = 8192;

/// A number of connections, or of wallets, for each use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub peers: usize,
    pub callers: usize,
    pub subscribers: usize,
    pub wallets: usize,
}

/// The node does not start with less.
const LEAST: Budget = Budget {
    peers: 0,
    callers: 8,
    subscribers: 2,
    wallets: 8,
};
/// These are met before any use gets more.
const MODEST: Budget = Budget {
    peers: 16,
    callers: 48,
    subscribers: 8,
    wallets: 16,
};

impl Budget {
    /// Raises the limit on open files as far as `config` needs, and shares out what there is.
    pub fn plan(config: &Config) -> anyhow::Result<Self> {
        let (wanted, fixed) = (Self::wanted(config), fixed_files(config));
        let limit = raise_limit((fixed + wanted.files()).max(USUAL_LIMIT));
        let Some(budget) = (limit.checked_sub(fixed)).and_then(|files| wanted.fit(files)) else {
            let required = fixed + wanted.at_most(LEAST).files();
            bail!(
                "Not enough file descriptors available. {limit} available, {required} required. \
                 Raise the limit with `ulimit -n`."
            );
        };
        let Self {
            peers,
            callers,
            subscribers,
            wallets,
        } = budget;
        if peers < wanted.peers {
            let asked = config.net.max_connections;
            warn!(
                "Reducing -maxconnections from {asked} to {peers}, because of system limitations."
            );
        }
        info!(
            "{limit} file descriptors: up to {peers} peers, {callers} RPC connections, \
             {subscribers} ZMQ subscribers and {wallets} wallets"
        );
        Ok(budget)
    }

    fn wanted(config: &Config) -> Self {
        let only_if = |is_used: bool, count| if is_used { count } else { 0 };
        let calls = (config.rpc.threads + config.rpc.work_queue).max(1024);
        Self {
            peers: config.net.max_connections.min(HIGHEST_LIMIT),
            callers: only_if(config.rpc.enabled, calls + 1024),
            subscribers: only_if(!config.zmq.is_empty(), 512),
            wallets: only_if(!config.wallet.disabled, 256),
        }
    }

    fn files(self) -> usize {
        self.peers + self.callers + self.subscribers * zmq::FILES_PER_SUBSCRIBER + self.wallets
    }

    fn zip(self, other: Self, pick: impl Fn(usize, usize) -> usize) -> Self {
        Self {
            peers: pick(self.peers, other.peers),
            callers: pick(self.callers, other.callers),
            subscribers: pick(self.subscribers, other.subscribers),
            wallets: pick(self.wallets, other.wallets),
        }
    }

    fn at_most(self, cap: Self) -> Self {
        self.zip(cap, usize::min)
    }

    /// As much of this as `files` allow: a little for each use, then the peers, then the rest.
    /// What is left over goes to wallets, which cost nothing else until they are loaded.
    fn fit(self, files: usize) -> Option<Self> {
        let modest = self.at_most(MODEST);
        let with_peers = Self {
            peers: self.peers,
            ..modest
        };
        let mut met = Some(self.at_most(LEAST)).filter(|least| least.files() <= files)?;
        for next in [modest, with_peers, self] {
            if next.files() > files {
                // Each use goes the same part of the way.
                let (left, gap) = (files - met.files(), next.files() - met.files());
                return Some(met.zip(next, |from, to| from + (to - from) * left / gap));
            }
            met = next;
        }
        met.wallets += files - met.files();
        Some(met)
    }
}

/// What is open already, or is needed however few clients there are.
fn fixed_files(config: &Config) -> usize {
    let inherited = std::fs::read_dir("/dev/fd").map_or(3, Iterator::count);
    // Each listener may hold a newcomer for which there is no place yet.
    let listeners = 2 * config.rpc.binds.len().max(2) + config.net.binds.len();
    let zmq = zmq::files_needed(&config.zmq);
    let filters = usize::from(config.indexes.filters);
    FOR_THE_STORE + FOR_THE_PROCESS + FOR_EXTRA_PEERS + inherited + listeners + zmq + filters
}

/// Raises the soft limit towards `wanted`, and returns it.
fn raise_limit(wanted: usize) -> usize {
    let count = |limit: Option<u64>| limit.unwrap_or(u64::MAX).min(HIGHEST_LIMIT as u64) as usize;
    let mut limit = getrlimit(Resource::Nofile);
    let (current, possible) = (count(limit.current), count(limit.maximum).min(wanted));
    if current >= possible {
        return current;
    }
    limit.current = Some(possible as u64);
    match setrlimit(Resource::Nofile, limit) {
        Ok(()) => possible,
        Err(cause) => {
            warn!("Cannot raise the limit on open files to {possible}: {cause}");
            current
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WANTED: Budget = Budget {
        peers: 125,
        callers: 2048,
        subscribers: 512,
        wallets: 256,
    };

    #[test]
    fn no_limit_is_exceeded_and_more_files_never_give_less() {
        assert_eq!(WANTED.fit(LEAST.files() - 1), None);
        let mut last = LEAST;
        for files in LEAST.files()..=WANTED.files() {
            let budget = WANTED.fit(files).unwrap();
            assert!(budget.files() <= files, "{files}");
            assert_eq!(last.at_most(budget), last, "{files}");
            last = budget;
        }
        assert_eq!(last, WANTED);
    }

    #[test]
    fn peers_give_way_only_to_modest_needs() {
        let tight = WANTED.fit(MODEST.files() + 20).unwrap();
        assert_eq!((tight.peers, tight.callers), (36, 48));
        assert_eq!(WANTED.fit(300).unwrap().peers, 125);
    }
}
