//! One simulated machine: its settings and disk, and the node while it runs.

use std::collections::{BTreeMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use secureprune_bitcoin::history::ShareId;
use secureprune_bitcoin::retention::Retention;

use super::audit::Audit;
use super::liar::{Liar, Lie};
use crate::config::{NetConfig, Prune, ShareChoice};
use crate::consensus::{Form, Params};
use crate::engine;
use crate::engine::Engine;
use crate::net::bans::Bans;
use crate::net::job::{Job, Worker};
use crate::net::logic::{self, Input, Logic};

/// The default of `-peerpatience`.
pub const PEER_TIMEOUT: Duration = Duration::from_secs(2);
/// Short, so that a short chain has many.
pub const EPOCH_LENGTH: NonZeroU32 = NonZeroU32::new(8).unwrap();

pub struct Host {
    pub form: Form,
    pub commit_interval: u32,
    pub retention: Retention,
    pub prune: Prune,
    pub share: Option<ShareId>,
    /// The hosts that it keeps a connection to.
    pub dials: Vec<usize>,
    /// The longest that a job takes, and a step of snapshot work.
    pub job_time: Duration,
    pub build_time: Duration,
    pub liar: Option<Liar>,
    pub audit: Audit,
    pub process: Option<Process>,
}

/// All that a crash loses.
pub struct Process {
    pub engine: Arc<Engine>,
    pub logic: Logic,
    pub started: Duration,
    /// What the engine has to tell the logic.
    pub events: Receiver<Input>,
    /// Pruning may go further than it could.
    pub releases: Receiver<()>,
    /// The first of each is running.
    pub workers: BTreeMap<Worker, VecDeque<Job>>,
    pub is_plan_due: bool,
    pub is_working: bool,
}

/// Hosts share loopback, as on regtest, so that a liar that is dropped can come straight back.
pub fn address(host: usize) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, host as u16 + 1).into()
}

pub fn host_at(target: &str) -> usize {
    let address: SocketAddr = target.parse().expect("only hosts are dialled");
    usize::from(address.port()) - 1
}

impl Host {
    pub fn tells(&self, lie: Lie) -> bool {
        self.liar.as_ref().is_some_and(|liar| liar.tells(lie))
    }

    pub fn start(&mut self, directory: PathBuf, now: Duration, seed: u64) {
        let settings = engine::Settings {
            params: Params {
                epoch_length: EPOCH_LENGTH,
                ..Params::regtest_in(self.form)
            },
            history_share: self.share.map(ShareChoice::Exactly),
            commit_interval: self.commit_interval,
            ..engine::Settings::for_tests(self.retention, self.prune)
        };
        let engine = Arc::new(Engine::open(&directory, settings).expect("the node starts"));
        let ((sender, events), (release, releases)) = (mpsc::channel(), mpsc::channel());
        engine.events.subscribe(move |event| {
            if let Some(input) = Input::from_event(event) {
                let _ = sender.send(input);
            } else if let engine::Event::IndexAdvanced = event {
                let _ = release.send(());
            }
        });
        let targets = self.dials.iter().map(|host| address(*host).to_string());
        let net = NetConfig {
            automatic_peers: false,
            connect: targets.collect(),
            peer_timeout: PEER_TIMEOUT,
            max_bare_headers: 2_000,
            ..NetConfig::default()
        };
        let settings = logic::Settings { net, rejoin: true };
        self.process = Some(Process {
            logic: Logic::new(Arc::clone(&engine), settings, Bans::default(), seed),
            engine,
            started: now,
            events,
            releases,
            workers: BTreeMap::new(),
            is_plan_due: false,
            is_working: false,
        });
    }
}
