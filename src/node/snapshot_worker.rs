//! The thread that builds, proves and prunes, so that none of that holds up blocks or RPC.

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};

use crate::base::BackgroundThread;
use crate::engine::{Engine, Event};

pub struct SnapshotWorker {
    wake: SyncSender<()>,
    thread: BackgroundThread,
}

impl SnapshotWorker {
    pub fn start(engine: &Arc<Engine>) -> std::io::Result<Self> {
        // One pending call is enough, however many things have happened.
        let (wake, woken) = mpsc::sync_channel(1);
        let waker = wake.clone();
        engine.events.subscribe(move |event| {
            if matches!(
                event,
                Event::StatesChanged | Event::SnapshotsChanged | Event::IndexAdvanced
            ) {
                let _ = waker.try_send(());
            }
        });
        let engine = Arc::clone(engine);
        let thread = BackgroundThread::default();
        thread.start("snapshots", move || {
            // A step that did something wakes the thread again; a fault stops the node.
            while !engine.shutdown.is_requested()
                && engine.maintain_snapshots().is_ok()
                && woken.recv().is_ok()
            {}
        })?;
        Ok(Self { wake, thread })
    }

    /// Waits for the current step. The node must be stopping.
    pub fn stop(&self) {
        let _ = self.wake.try_send(());
        self.thread.join();
    }
}
