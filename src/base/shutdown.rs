//! The wish, or the need, to stop the node.

use parking_lot::{Condvar, Mutex};

use crate::base::disk::StoreError;

#[derive(Default)]
pub struct Shutdown {
    /// Set once the node is to stop; the error is the first fault.
    outcome: Mutex<Option<Result<(), String>>>,
    changed: Condvar,
}

impl Shutdown {
    /// Asks for a clean stop.
    pub fn request(&self) {
        self.outcome.lock().get_or_insert(Ok(()));
        self.changed.notify_all();
    }

    /// Stops the node because of `fault`.
    pub fn fail(&self, fault: &dyn std::fmt::Display) {
        let mut outcome = self.outcome.lock();
        if !matches!(*outcome, Some(Err(_))) {
            tracing::error!("Stopping: {fault}");
            *outcome = Some(Err(fault.to_string()));
        }
        self.changed.notify_all();
    }

    /// Stops the node if `result` is a fault, and hands it on.
    pub fn check<T>(&self, result: Result<T, StoreError>) -> Result<T, StoreError> {
        result.inspect_err(|error| self.report(error))
    }

    /// Stops the node if `error` is a fault, which an interruption is not.
    pub fn report(&self, error: &StoreError) {
        if !matches!(error, StoreError::Interrupted) {
            self.fail(error);
        }
    }

    /// For long work to call between its steps. What has no steps is a [`Task`](super::pools::Task).
    pub fn check_running(&self) -> Result<(), StoreError> {
        match self.is_requested() {
            true => Err(StoreError::Interrupted),
            false => Ok(()),
        }
    }

    pub fn is_requested(&self) -> bool {
        self.outcome.lock().is_some()
    }

    /// Waits until the node is to stop. The error is the fault that stops it.
    pub fn wait(&self) -> Result<(), String> {
        let mut outcome = self.outcome.lock();
        self.changed
            .wait_while(&mut outcome, |outcome| outcome.is_none());
        outcome.clone().unwrap_or(Ok(()))
    }
}
