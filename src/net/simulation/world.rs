//! The event loop that stands in for the driver, the transport, the snapshot thread and the clock.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use rand_chacha::ChaCha8Rng;
use secureprune_bitcoin::message::Message;
use tempfile::TempDir;
use tracing::span::EnteredSpan;

use super::audit::{self, Case, Tally};
use super::host::{self, Host, PEER_TIMEOUT, Process};
use super::liar::Lie;
use super::wire::Wire;
use crate::engine::Engine;
use crate::net::PeerId;
use crate::net::job::{self, Worker};
use crate::net::limits::Timeouts;
use crate::net::logic::{Action, Blame, Dial, DisconnectReason, Input, Link};

/// The time of day at the start.
const EPOCH: u64 = 1_700_000_000;
/// The longest wait between an input and the next plan. Inputs pile up meanwhile, as in the driver.
const PLAN_TIME: Duration = Duration::from_millis(3);
/// The longest time that a liar takes to connect.
const LIAR_DIAL_TIME: Duration = Duration::from_secs(4);

enum Event {
    Tick,
    Plan,
    Input(Input),
    Dial(String),
    /// The first job of this worker is done.
    Finish(Worker),
    /// A step of snapshot work is done.
    SnapshotStep,
}

pub struct World {
    pub rng: ChaCha8Rng,
    pub now: Duration,
    pub hosts: Vec<Host>,
    pub tally: Tally,
    /// By time, and then in the order of scheduling.
    events: BTreeMap<(Duration, u64), (usize, Event)>,
    scheduled: u64,
    /// Both ends know a connection by the same id.
    wires: BTreeMap<PeerId, Wire>,
    /// Each host's side of a partition, and when that ends.
    partition: (Vec<bool>, Duration),
    /// Last, so that the nodes close first.
    disks: TempDir,
}

impl World {
    pub fn new(hosts: Vec<Host>, rng: ChaCha8Rng) -> Self {
        // RocksDB waits for the disk whenever it opens, so memory is much faster.
        let disks = TempDir::new_in(Path::new("/dev/shm")).or_else(|_| TempDir::new());
        Self {
            rng,
            now: Duration::ZERO,
            partition: (vec![false; hosts.len()], Duration::ZERO),
            hosts,
            tally: Tally::default(),
            events: BTreeMap::new(),
            scheduled: 0,
            wires: BTreeMap::new(),
            disks: disks.expect("there is a temporary directory"),
        }
    }

    pub fn is_running(&self, host: usize) -> bool {
        self.hosts[host].process.is_some()
    }

    pub fn engine(&self, host: usize) -> &Arc<Engine> {
        let process = self.hosts[host].process.as_ref();
        &process.expect("the host is running").engine
    }

    pub fn start(&mut self, host: usize) {
        if !self.is_running(host) {
            let _span = self.span(host);
            let directory = self.disks.path().join(host.to_string());
            self.hosts[host].start(directory, self.now, self.rng.r#gen());
            self.schedule(self.now, host, Event::Tick);
            self.wake_snapshot_worker(host);
        }
    }

    /// Ends a node with no shutdown.
    pub fn crash(&mut self, host: usize) {
        self.cut(|wire| wire.ends.contains(&host));
        self.hosts[host].process = None;
        self.events.retain(|_, (owner, _)| *owner != host);
    }

    /// Splits the hosts in two for `length`. Their connections either close, or silently stall.
    pub fn split(&mut self, sides: Vec<bool>, length: Duration, is_silent: bool) {
        let until = self.now + length;
        let crosses = |wire: &Wire| sides[wire.ends[0]] != sides[wire.ends[1]];
        if is_silent {
            let crossing = self.wires.values_mut().filter(|wire| crosses(wire));
            crossing.for_each(|wire| wire.stall_until(until));
        } else {
            self.cut(crosses);
        }
        self.partition = (sides, until);
    }

    pub fn heal(&mut self) {
        self.partition.1 = self.now;
    }

    /// From now on the running nodes plan only when something has happened.
    pub fn stop_ticks(&mut self) {
        (self.events).retain(|_, (_, event)| !matches!(event, Event::Tick));
    }

    /// Does what a user would by RPC.
    pub fn call<T>(&mut self, host: usize, call: impl FnOnce(&Engine) -> T) -> T {
        let _span = self.span(host);
        self.set_clocks(host);
        let outcome = call(self.engine(host));
        self.after_engine_work(host);
        outcome
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(next) = self.events.first_entry().filter(|e| e.key().0 <= end) {
            let ((time, _), (host, event)) = next.remove_entry();
            self.now = time;
            if self.is_running(host) {
                let _span = self.span(host);
                self.set_clocks(host);
                self.process_event(host, event);
                let actions = self.process(host).logic.take_actions();
                actions.into_iter().for_each(|a| self.carry_out(host, a));
            }
        }
        self.now = end;
    }

    /// False if `is_done` does not hold within `limit`.
    pub fn run_until(&mut self, limit: Duration, is_done: impl Fn(&Self) -> bool) -> bool {
        let end = self.now + limit;
        while !is_done(self) && self.now < end {
            self.run_for(PEER_TIMEOUT / 4);
        }
        is_done(self)
    }

    /// A time from zero to `most`.
    pub fn up_to(&mut self, most: Duration) -> Duration {
        self.rng.gen_range(Duration::ZERO..=most)
    }

    fn span(&self, host: usize) -> EnteredSpan {
        tracing::info_span!("", host, time = ?self.now).entered()
    }

    fn process(&mut self, host: usize) -> &mut Process {
        let process = self.hosts[host].process.as_mut();
        process.expect("the host is running")
    }

    fn set_clocks(&mut self, host: usize) {
        let now = self.now;
        let process = self.process(host);
        process.engine.clock.set_mock(EPOCH + now.as_secs());
        process.logic.set_time(now - process.started);
    }

    fn schedule(&mut self, time: Duration, host: usize, event: Event) {
        self.scheduled += 1;
        self.events.insert((time, self.scheduled), (host, event));
    }

    fn schedule_within(&mut self, most: Duration, host: usize, event: Event) {
        let time = self.now + self.up_to(most);
        self.schedule(time, host, event);
    }

    fn process_event(&mut self, host: usize, event: Event) {
        match event {
            Event::Tick => {
                self.process(host).logic.plan();
                if self.hosts[host].tells(Lie::Restless) && self.rng.gen_bool(0.2) {
                    self.cut(|wire| wire.ends.contains(&host));
                }
                self.schedule(self.now + Timeouts(PEER_TIMEOUT).tick(), host, Event::Tick);
            }
            Event::Plan => {
                let process = self.process(host);
                process.is_plan_due = false;
                process.logic.plan();
            }
            Event::Input(Input::Message(peer, message)) => self.receive(host, peer, message),
            Event::Input(input) => self.hand_in(host, input),
            Event::Dial(target) => self.connect(host, target),
            Event::Finish(worker) => self.finish_job(host, worker),
            Event::SnapshotStep => {
                self.process(host).is_working = false;
                let has_worked = self
                    .engine(host)
                    .maintain_snapshots()
                    .expect("the disk works");
                if !has_worked {
                    audit::check_bound(&Arc::clone(self.engine(host)), &mut self.tally);
                }
                self.after_engine_work(host);
            }
        }
        // The end of a lease is an event that the logic itself causes.
        self.pass_on_events(host);
    }

    fn hand_in(&mut self, host: usize, input: Input) {
        let process = self.process(host);
        process.logic.handle(input);
        if !std::mem::replace(&mut process.is_plan_due, true) {
            self.schedule_within(PLAN_TIME, host, Event::Plan);
        }
    }

    fn receive(&mut self, host: usize, peer: PeerId, message: Message) {
        self.tally.count(Case::Message);
        let engine = Arc::clone(self.engine(host));
        let liar = self.hosts[host].liar.as_mut();
        match liar.and_then(|liar| liar.answer(&engine, &message)) {
            Some(replies) => (replies.into_iter()).for_each(|reply| self.send(host, peer, reply)),
            None => self.hand_in(host, Input::Message(peer, message)),
        }
    }

    fn finish_job(&mut self, host: usize, worker: Worker) {
        let process = self.process(host);
        let queue = process.workers.entry(worker).or_default();
        let job = queue.pop_front().expect("a job was started");
        let has_more = !queue.is_empty();
        let outcome = job.run(&process.engine).expect("the disk works");
        self.after_engine_work(host);
        self.schedule(self.now, host, Event::Input(Input::Done(outcome)));
        if has_more {
            self.schedule_within(self.hosts[host].job_time, host, Event::Finish(worker));
        }
    }

    fn after_engine_work(&mut self, host: usize) {
        let engine = Arc::clone(self.engine(host));
        assert!(!engine.shutdown.is_requested(), "host {host} has stopped");
        if self.pass_on_events(host) {
            self.hosts[host]
                .audit
                .check_safety(&engine, &mut self.tally);
        }
    }

    /// Says whether a state or the snapshot store has changed.
    fn pass_on_events(&mut self, host: usize) -> bool {
        let events: Vec<_> = self.process(host).events.try_iter().collect();
        let has_changed = events
            .iter()
            .any(|input| matches!(input, Input::EngineChanged));
        for input in events {
            self.schedule(self.now, host, Event::Input(input));
        }
        if self.process(host).releases.try_iter().count() > 0 || has_changed {
            self.wake_snapshot_worker(host);
        }
        has_changed
    }

    fn wake_snapshot_worker(&mut self, host: usize) {
        if !std::mem::replace(&mut self.process(host).is_working, true) {
            self.schedule_within(self.hosts[host].build_time, host, Event::SnapshotStep);
        }
    }

    fn carry_out(&mut self, host: usize, action: Action) {
        match action {
            Action::Dial(Dial { target, .. }) => {
                let dialler = &self.hosts[host];
                let most = match dialler.liar.is_some() && !dialler.tells(Lie::Restless) {
                    true => LIAR_DIAL_TIME,
                    false => PLAN_TIME,
                };
                self.schedule_within(most, host, Event::Dial(target));
            }
            Action::Send(peer, message) => {
                let engine = Arc::clone(self.engine(host));
                let message = match &mut self.hosts[host].liar {
                    Some(liar) => liar.distort(&engine, message),
                    None => Some(message),
                };
                message.into_iter().for_each(|m| self.send(host, peer, m));
            }
            Action::Flush(peer) => {
                if let Some(wire) = self.wires.get_mut(&peer) {
                    let time = wire.send(host, 0, self.now);
                    self.schedule(time, host, Event::Input(Input::Flushed(peer)));
                }
            }
            Action::Disconnect(peer, reason) => {
                if let Some(wire) = self.wires.remove(&peer) {
                    self.check_disconnect(host, wire.other_end(host), &reason);
                    self.report_end(peer, wire, host);
                }
            }
            Action::Run(job) => {
                let worker = job.worker();
                let queue = self.process(host).workers.entry(worker).or_default();
                queue.push_back(job);
                if queue.len() == 1 {
                    self.schedule_within(self.hosts[host].job_time, host, Event::Finish(worker));
                }
            }
        }
    }

    /// An honest node may be too slow for another, but is never taken for a liar.
    fn check_disconnect(&mut self, host: usize, dropped: usize, reason: &DisconnectReason) {
        match (self.hosts[dropped].liar.is_some(), reason.blame()) {
            (true, Blame::Liar) => self.tally.count(Case::LiarDropped),
            (true, Blame::Useless) => self.tally.count(Case::StallerDropped),
            (false, Blame::Liar) => panic!("host {host} blames the honest {dropped}: {reason}"),
            _ => {}
        }
    }

    fn send(&mut self, host: usize, peer: PeerId, message: Message) {
        if let Some(wire) = self.wires.get_mut(&peer) {
            let liar = self.hosts[host].liar.as_ref();
            let pause = liar.map_or(Duration::ZERO, |liar| liar.pause_before(&message));
            let start = wire.send(host, 0, self.now) + pause;
            let time = wire.send(host, job::reply_size(&message), start) + wire.latency;
            let receiver = wire.other_end(host);
            self.schedule(time, receiver, Event::Input(Input::Message(peer, message)));
        }
    }

    fn connect(&mut self, host: usize, target: String) {
        let (other, (sides, until)) = (host::host_at(&target), &self.partition);
        if !self.is_running(other) || self.now < *until && sides[host] != sides[other] {
            return self.hand_in(host, Input::DialFailed(target, "no route".into()));
        }
        let peer = self.scheduled;
        self.wires
            .insert(peer, Wire::new([host, other], &mut self.rng));
        for (here, there, dialled) in [(other, host, None), (host, other, Some(target))] {
            let link = Link {
                address: host::address(there),
                bound_to: host::address(here),
                listener: dialled.is_none().then(|| host::address(here)),
                dialled,
            };
            self.schedule(self.now, here, Event::Input(Input::Connected(peer, link)));
        }
    }

    fn cut(&mut self, is_cut: impl Fn(&Wire) -> bool) {
        let wires = std::mem::take(&mut self.wires).into_iter();
        let (cut, kept): (BTreeMap<_, _>, _) = wires.partition(|(_, wire)| is_cut(wire));
        self.wires = kept;
        for (peer, wire) in cut {
            for host in wire.ends {
                self.schedule(self.now + wire.latency, host, ended(peer));
            }
        }
    }

    /// Tells the other end that `host` has hung up, after all that it had sent.
    fn report_end(&mut self, peer: PeerId, mut wire: Wire, host: usize) {
        let time = wire.send(host, 0, self.now) + wire.latency;
        self.schedule(time, wire.other_end(host), ended(peer));
    }
}

fn ended(peer: PeerId) -> Event {
    let reason = DisconnectReason::Ended(ErrorKind::ConnectionReset);
    Event::Input(Input::Closed(peer, reason))
}
