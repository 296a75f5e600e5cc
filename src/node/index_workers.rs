//! The threads that keep the node's indexes at the tip, one for each.

use std::sync::Arc;

use crate::base::BackgroundThread;
use crate::base::disk::StoreError;
use crate::engine::Engine;

pub struct IndexWorkers(Vec<BackgroundThread>);

impl IndexWorkers {
    pub fn start(engine: &Arc<Engine>) -> std::io::Result<Self> {
        let start = |(name, _)| {
            let (thread, engine) = (BackgroundThread::default(), Arc::clone(engine));
            thread.start(name, move || follow(&engine, name))?;
            Ok(thread)
        };
        let threads = engine.indexes.all().map(start);
        threads.collect::<Result<_, _>>().map(Self)
    }

    pub fn stop(&self, engine: &Engine) {
        engine.indexes.stop();
        self.0.iter().for_each(BackgroundThread::join);
    }
}

fn follow(engine: &Engine, name: &str) {
    let Some((_, index)) = engine.indexes.all().find(|(own, _)| *own == name) else {
        return;
    };
    while index.wait() {
        match index.advance(&engine.chain) {
            // It is woken once a damaged block has been mended.
            Ok(()) | Err(StoreError::Stopped | StoreError::Unreadable(_)) => {}
            Err(fault) => return engine.shutdown.fail(&fault),
        }
    }
}
