//! The thread that keeps `-txindex` at the tip.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use crate::base::disk::StoreError;
use crate::engine::Engine;

pub struct TxIndexWorker(Mutex<Option<JoinHandle<()>>>);

impl TxIndexWorker {
    /// Without the index there is no thread.
    pub fn start(engine: &Arc<Engine>) -> std::io::Result<Self> {
        let spawn = |_| {
            let engine = Arc::clone(engine);
            let builder = thread::Builder::new().name("txindex".into());
            builder.spawn(move || follow(&engine))
        };
        Ok(Self(Mutex::new(
            engine.txindex.as_ref().map(spawn).transpose()?,
        )))
    }

    /// What the index has not reached, it takes in at the next start.
    pub fn stop(&self, engine: &Engine) {
        if let Some(txindex) = &engine.txindex {
            txindex.close();
        }
        if let Some(thread) = self.0.lock().take() {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

fn follow(engine: &Engine) {
    while let Some(txindex) = engine.txindex.as_ref().filter(|txindex| txindex.wait()) {
        match txindex.current(&engine.chain) {
            Ok(_) | Err(StoreError::Stopped) => {}
            Err(fault) => return engine.shutdown.fail(&fault),
        }
    }
}
