//! A named thread that its owner joins when it stops.

use std::io;
use std::thread::{Builder, JoinHandle};

use parking_lot::Mutex;

/// It has no thread until [`Self::start`]. Telling the thread to end is up to the owner.
#[derive(Default)]
pub struct BackgroundThread(Mutex<Option<JoinHandle<()>>>);

impl BackgroundThread {
    /// Call it at most once.
    pub fn start(&self, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        *self.0.lock() = Some(Builder::new().name(name.into()).spawn(work)?);
        Ok(())
    }

    /// Waits for the thread to end, if there is one.
    pub fn join(&self) {
        if let Some(thread) = self.0.lock().take() {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}
