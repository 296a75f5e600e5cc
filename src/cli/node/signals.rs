//! What signals do to the process.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::logging::Log;
use crate::engine::Engine;

/// From now on these no longer end the process. They are kept for [`StopSignal::watch`].
pub fn catch() -> io::Result<Signals> {
    // With SIGXFSZ caught, a write past the file size limit fails as on a full disk.
    Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])
}

/// SIGINT or SIGTERM, which may come before there is a node to stop.
#[derive(Default)]
pub struct StopSignal(Mutex<State>);

#[derive(Default)]
struct State {
    arrived: Option<Instant>,
    /// A weak hold lets the database close when the node does.
    engine: Weak<Engine>,
}

impl StopSignal {
    pub fn watch(mut signals: Signals, log: Arc<Log>) -> io::Result<Arc<Self>> {
        let stop = Arc::<Self>::default();
        let noted = stop.clone();
        let handle = move || {
            for signal in &mut signals {
                match signal {
                    SIGHUP => log.reopen(),
                    SIGINT | SIGTERM => noted.update(|state| {
                        state.arrived.get_or_insert_with(Instant::now);
                    }),
                    _ => {}
                }
            }
        };
        let builder = thread::Builder::new().name("signals".into());
        builder.spawn(handle).map(|_| stop)
    }

    /// How long ago the first one came, if any has.
    pub fn age(&self) -> Option<Duration> {
        self.0.lock().arrived.map(|at| at.elapsed())
    }

    /// Has the signal stop `engine`, at once if it has come already.
    pub fn forward_to(&self, engine: &Arc<Engine>) {
        self.update(|state| state.engine = Arc::downgrade(engine));
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.lock();
        change(&mut state);
        if let (Some(_), Some(engine)) = (state.arrived, state.engine.upgrade()) {
            engine.shutdown.request();
        }
    }
}
