//! The threads of the network: one for the logic, and one for each lane of jobs.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::OwnedSemaphorePermit;
use tracing::debug;

use super::job::{Job, Lane};
use super::logic::{Action, Input, Logic};
use super::transport::Transport;
use crate::engine::Engine;

/// At most this many inputs are handled between two plans.
const BATCH: usize = 256;
/// A plan holds the chain's read lock, which storing a block waits for. So the next is put off by
/// this multiple of the time that it took, up to a limit. Inputs are still handled meanwhile.
const PLAN_REST: u32 = 4;
const LONGEST_PLAN_REST: Duration = Duration::from_millis(4);

/// What wakes the logic's thread.
pub enum Letter {
    /// The permit is the sender's room for more. It is held until the input's jobs are done too.
    Input(Input, Option<OwnedSemaphorePermit>),
    Wake,
}

pub type Inbox = Sender<Letter>;
type Permit = Option<Arc<OwnedSemaphorePermit>>;

pub struct Driver {
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Shared {
    engine: Arc<Engine>,
    logic: Mutex<Logic>,
    /// Notified after each plan.
    planned: Condvar,
    transport: Arc<Transport>,
    inbox: Inbox,
    is_stopped: AtomicBool,
}

impl Driver {
    pub fn start(
        engine: Arc<Engine>,
        logic: Logic,
        transport: Arc<Transport>,
        inbox: Inbox,
        letters: Receiver<Letter>,
    ) -> io::Result<Self> {
        let events = inbox.clone();
        engine.events.subscribe(move |event| {
            if let Some(input) = Input::from_event(event) {
                let _ = events.send(Letter::Input(input, None));
            }
        });
        let is_stopped = AtomicBool::new(false);
        let shared = Shared {
            engine,
            logic: Mutex::new(logic),
            planned: Condvar::new(),
            transport,
            inbox,
            is_stopped,
        };
        let driver = Self {
            shared: Arc::new(shared),
            threads: Mutex::default(),
        };
        let mut lanes = HashMap::new();
        for lane in Lane::ALL {
            let (sender, jobs) = mpsc::channel();
            lanes.insert(lane, sender);
            driver.spawn(format!("net {lane:?}"), move |shared| shared.work(&jobs))?;
        }
        driver.spawn("net".into(), move |shared| shared.run(&letters, &lanes))?;
        Ok(driver)
    }

    pub fn transport(&self) -> &Transport {
        &self.shared.transport
    }

    pub fn read<T>(&self, read: impl FnOnce(&Logic) -> T) -> T {
        read(&self.shared.logic.lock())
    }

    /// Changes the logic from outside. Its own thread carries out the actions that follow.
    pub fn change<T>(&self, change: impl FnOnce(&mut Logic) -> T) -> T {
        let outcome = change(&mut self.shared.logic.lock());
        let _ = self.shared.inbox.send(Letter::Wake);
        outcome
    }

    /// Waits while `is_pending` holds, but not for a node that is stopping.
    pub fn wait_while(&self, is_pending: impl Fn(&Logic) -> bool) {
        let Shared {
            engine, planned, ..
        } = &*self.shared;
        let mut logic = self.shared.logic.lock();
        let tick = logic.patience().tick();
        while is_pending(&logic) && !engine.shutdown.is_requested() {
            planned.wait_for(&mut logic, tick);
        }
    }

    pub fn stop(&self) {
        self.shared.is_stopped.store(true, Relaxed);
        let _ = self.shared.inbox.send(Letter::Wake);
        self.shared.transport.close();
        for thread in self.threads.lock().drain(..) {
            // A panic has been reported already, by `Alarm`.
            let _ = thread.join();
        }
    }

    fn spawn(&self, name: String, body: impl FnOnce(&Shared) + Send + 'static) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        let thread = thread::Builder::new().name(name).spawn(move || {
            let _alarm = Alarm(&shared.engine);
            body(&shared);
        })?;
        self.threads.lock().push(thread);
        Ok(())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Stops the node if its thread panics, rather than leave it running with no network.
struct Alarm<'a>(&'a Engine);

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.shutdown.fail(&"a network thread has panicked");
        }
    }
}

impl Shared {
    fn run(&self, letters: &Receiver<Letter>, lanes: &HashMap<Lane, Sender<(Job, Permit)>>) {
        let tick = self.logic.lock().patience().tick();
        let (mut now, mut last) = (Duration::ZERO, Instant::now());
        let (mut first, mut next_plan) = (None, last);
        while !self.is_stopped.load(Relaxed) {
            // Time in which this thread did not run, being starved or suspended, is no peer's fault.
            let previous = std::mem::replace(&mut last, Instant::now());
            now += (last - previous).min(tick * 2);

            let mut logic = self.logic.lock();
            logic.set_time(now);
            for letter in first.into_iter().chain(letters.try_iter()).take(BATCH) {
                if let Letter::Input(input, permit) = letter {
                    logic.handle(input);
                    self.carry_out(logic.take_actions(), &permit.map(Arc::new), lanes);
                }
            }
            let started = Instant::now();
            let rest = next_plan.checked_duration_since(started);
            if rest.is_none() {
                logic.plan();
                next_plan = Instant::now() + (started.elapsed() * PLAN_REST).min(LONGEST_PLAN_REST);
                self.planned.notify_all();
            }
            self.carry_out(logic.take_actions(), &None, lanes);
            drop(logic);
            first = letters.recv_timeout(rest.unwrap_or(tick)).ok();
        }
    }

    fn carry_out(
        &self,
        actions: Vec<Action>,
        permit: &Permit,
        lanes: &HashMap<Lane, Sender<(Job, Permit)>>,
    ) {
        for action in actions {
            match action {
                Action::Send(peer, message) => self.transport.send(peer, &message),
                Action::Flush(peer) => self.transport.flush(peer),
                Action::Dial(target) => self.transport.dial(target),
                Action::Disconnect(peer, cause) => {
                    debug!("Closing the socket of peer {peer}: {cause}");
                    self.transport.disconnect(peer);
                }
                Action::Run(job) => {
                    // A worker is gone only when the node is stopping.
                    let _ = lanes[&job.lane()].send((job, permit.clone()));
                }
            }
        }
    }

    fn work(&self, jobs: &Receiver<(Job, Permit)>) {
        for (job, _permit) in jobs.iter().take_while(|_| !self.is_stopped.load(Relaxed)) {
            match job.run(&self.engine) {
                Ok(outcome) => drop(self.inbox.send(Letter::Input(Input::Done(outcome), None))),
                Err(fault) => self.engine.shutdown.fail(&fault),
            }
        }
    }
}
