//! The threads of the network: one for the logic, and the workers that run its jobs.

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

use super::capture::Capture;
use super::job::{Job, Worker};
use super::logic::{Action, Input, Logic};
use super::transport::Transport;
use crate::base::lock_order::{Rank, RankedMutex};
use crate::engine::Engine;

/// At most this many inputs are handled between two plans.
const BATCH: usize = 256;
/// A plan holds the chain's read lock, which storing a block waits for. So the next is put off by
/// this multiple of the time that it took, up to a limit. Inputs are still handled meanwhile.
const PLAN_PAUSE: u32 = 4;
const LONGEST_PLAN_PAUSE: Duration = Duration::from_millis(4);

/// An input, and the permit that is its sender's room for more. The permit is held until the input's
/// jobs are done too.
type Queued = (Input, Option<OwnedSemaphorePermit>);
pub type Inbox = Sender<Queued>;
type Permit = Option<Arc<OwnedSemaphorePermit>>;

pub struct Driver {
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Shared {
    engine: Arc<Engine>,
    logic: RankedMutex<Logic>,
    /// Notified after each plan.
    planned: Condvar,
    transport: Arc<Transport>,
    capture: Option<Mutex<Capture>>,
    inbox: Inbox,
    is_stopped: AtomicBool,
}

impl Driver {
    pub fn start(
        engine: Arc<Engine>,
        logic: Logic,
        transport: Arc<Transport>,
        capture: Option<Capture>,
        inbox: Inbox,
        inputs: Receiver<Queued>,
    ) -> io::Result<Self> {
        let events = inbox.clone();
        engine.events.subscribe(move |event| {
            if let Some(input) = Input::from_event(event) {
                let _ = events.send((input, None));
            }
        });
        let is_stopped = AtomicBool::new(false);
        let shared = Shared {
            engine,
            logic: RankedMutex::new(Rank::PeerLogic, logic),
            planned: Condvar::new(),
            transport,
            capture: capture.map(Mutex::new),
            inbox,
            is_stopped,
        };
        let driver = Self {
            shared: Arc::new(shared),
            threads: Mutex::default(),
        };
        let mut workers = HashMap::new();
        for worker in Worker::ALL {
            let (sender, jobs) = mpsc::channel();
            workers.insert(worker, sender);
            driver.spawn(format!("net {worker:?}"), move |shared| shared.work(&jobs))?;
        }
        driver.spawn("net".into(), move |shared| shared.run(&inputs, &workers))?;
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
        let _ = self.shared.inbox.send((Input::Wake, None));
        outcome
    }

    /// Waits while `is_pending` holds, but not for a node that is stopping.
    pub fn wait_while(&self, is_pending: impl Fn(&Logic) -> bool) {
        let Shared {
            engine, planned, ..
        } = &*self.shared;
        let mut logic = self.shared.logic.lock();
        let tick = logic.timeouts().tick();
        while is_pending(&logic) && !engine.shutdown.is_requested() {
            logic.wait_for(planned, tick);
        }
    }

    /// Waits until the logic has handled every input so far, or has stopped.
    pub fn flush(&self) {
        let (sender, handled) = mpsc::channel();
        let _ = self.shared.inbox.send((Input::Barrier(sender), None));
        let _ = handled.recv();
    }

    pub fn stop(&self) {
        self.shared.is_stopped.store(true, Relaxed);
        let _ = self.shared.inbox.send((Input::Wake, None));
        self.shared.transport.close();
        for thread in self.threads.lock().drain(..) {
            // No panic gets here: the panic hook aborts the process.
            let _ = thread.join();
        }
    }

    fn spawn(&self, name: String, body: impl FnOnce(&Shared) + Send + 'static) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        let thread = thread::Builder::new()
            .name(name)
            .spawn(move || body(&shared))?;
        self.threads.lock().push(thread);
        Ok(())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn run(&self, inputs: &Receiver<Queued>, workers: &HashMap<Worker, Sender<(Job, Permit)>>) {
        let tick = self.logic.lock().timeouts().tick();
        let (mut now, mut last) = (Duration::ZERO, Instant::now());
        let (mut first, mut next_plan) = (None, last);
        while !self.is_stopped.load(Relaxed) {
            // Time in which this thread did not run, being starved or suspended, is no peer's fault.
            let previous = std::mem::replace(&mut last, Instant::now());
            now += (last - previous).min(tick * 2);

            let mut logic = self.logic.lock();
            logic.set_time(now);
            logic.set_bytes_sent(self.transport.totals().sent);
            for (input, permit) in first.into_iter().chain(inputs.try_iter()).take(BATCH) {
                if let Some(capture) = &self.capture {
                    capture.lock().input(&input);
                }
                logic.handle(input);
                self.carry_out(logic.take_actions(), &permit.map(Arc::new), workers);
            }
            let started = Instant::now();
            let pause = next_plan.checked_duration_since(started);
            if pause.is_none() {
                logic.plan();
                next_plan =
                    Instant::now() + (started.elapsed() * PLAN_PAUSE).min(LONGEST_PLAN_PAUSE);
                self.planned.notify_all();
            }
            self.carry_out(logic.take_actions(), &None, workers);
            drop(logic);
            first = inputs.recv_timeout(pause.unwrap_or(tick)).ok();
        }
    }

    fn carry_out(
        &self,
        actions: Vec<Action>,
        permit: &Permit,
        workers: &HashMap<Worker, Sender<(Job, Permit)>>,
    ) {
        for action in actions {
            if let Some(capture) = &self.capture {
                capture.lock().action(&action);
            }
            match action {
                Action::Send(peer, message) => self.transport.send(peer, &message),
                Action::Flush(peer) => self.transport.flush(peer),
                Action::Dial(dial) => self.transport.dial(dial),
                Action::Disconnect(peer, reason) => {
                    debug!("{}, disconnecting peer={peer}", reason.in_detail());
                    self.transport.disconnect(peer);
                    debug!("Cleared nodestate for peer={peer}");
                }
                Action::Run(job) => {
                    // A worker is gone only when the node is stopping.
                    let _ = workers[&job.worker()].send((job, permit.clone()));
                }
            }
        }
    }

    fn work(&self, jobs: &Receiver<(Job, Permit)>) {
        let may_start = || !self.is_stopped.load(Relaxed) && !self.engine.shutdown.is_requested();
        for (job, _permit) in jobs.iter().take_while(|_| may_start()) {
            match job.run(&self.engine) {
                Ok(outcome) => drop(self.inbox.send((Input::Done(outcome), None))),
                Err(fault) => self.engine.shutdown.report(&fault),
            }
        }
    }
}
