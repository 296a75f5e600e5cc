//! The thread that keeps `-txindex` at the tip.

use std::sync::Arc;

use crate::base::BackgroundThread;
use crate::base::disk::StoreError;
use crate::engine::Engine;

pub struct TxIndexWorker(BackgroundThread);

impl TxIndexWorker {
    /// Without the index there is no thread.
    pub fn start(engine: &Arc<Engine>) -> std::io::Result<Self> {
        let thread = BackgroundThread::default();
        if engine.txindex.is_some() {
            let engine = Arc::clone(engine);
            thread.start("txindex", move || follow(&engine))?;
        }
        Ok(Self(thread))
    }

    /// What the index has not reached, it takes in at the next start.
    pub fn stop(&self, engine: &Engine) {
        if let Some(txindex) = &engine.txindex {
            txindex.close();
        }
        self.0.join();
    }
}

fn follow(engine: &Engine) {
    while let Some(txindex) = engine.txindex.as_ref().filter(|txindex| txindex.wait()) {
        match txindex.current(&engine.chain) {
            // It is woken once a damaged block has been mended.
            Ok(_) | Err(StoreError::Stopped | StoreError::Unreadable(_)) => {}
            Err(fault) => return engine.shutdown.fail(&fault),
        }
    }
}
