//! The squarings of g, done once: entry j is g^(2^(stride·j)).

use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex};

use rug::Integer;

use super::file::TableFile;
use crate::backend::{Arithmetic, Backend, dispatch};
use crate::group::Element;
use crate::parallel::lock;
use crate::power::bits;
use crate::power::buckets::{self, Stop};

/// The most squarings in one step of growth: 8 ms with IFMA, and 80 ms with GMP.
const STEP_BITS: usize = 65_536;

/// A table over whichever back end is in use.
pub(super) trait Table: Send + Sync {
    /// Whether the table serves exponents of `length` bits as it is.
    fn covers(&self, length: usize) -> bool;

    /// Grows one short step towards `length` bits, or waits for the thread that is doing so.
    fn grow(&self, length: usize);

    /// g^`exponent`, unless it is told to `stop`. The table first grows as far as it must.
    fn pow_unless(&self, exponent: &Integer, stop: Stop<'_>) -> Option<Element>;

    #[cfg(test)]
    fn pow(&self, exponent: &Integer) -> Element {
        buckets::to_the_end(|stop| self.pow_unless(exponent, stop))
    }

    /// About how long a power of `length` bits takes, counted in products.
    fn cost(&self, length: usize) -> usize;

    /// Frees the entries, unless the table is in the middle of a step. It can grow again.
    fn release(&self);

    /// The bytes that the entries take in memory.
    fn memory(&self) -> usize;
}

/// An empty table. The file at `path` is first read when the table has to grow.
pub(super) fn new(backend: Backend, stride: u16, path: Option<PathBuf>) -> Box<dyn Table> {
    dispatch!(backend, |math| Box::new(Squarings {
        math,
        stride: stride.into(),
        state: Mutex::new(State {
            entries: Arc::default(),
            growing: false
        }),
        step_done: Condvar::new(),
        file: path.map(|path| Mutex::new(TableFile::new(path, stride))),
    }))
}

struct Squarings<A: Arithmetic> {
    math: A,
    stride: usize,
    state: Mutex<State<A>>,
    step_done: Condvar,
    /// Used only by the thread that is growing the table.
    file: Option<Mutex<TableFile>>,
}

struct State<A: Arithmetic> {
    /// Readers work on a clone of the `Arc`, with no lock held.
    entries: Arc<Vec<A::Residue>>,
    growing: bool,
}

impl<A: Arithmetic> Squarings<A> {
    fn entries(&self) -> Arc<Vec<A::Residue>> {
        Arc::clone(&lock(&self.state).entries)
    }

    /// What the file holds, or else g alone.
    fn first_entries(&self) -> Vec<A::Residue> {
        let mut entries = Vec::new();
        if let Some(file) = &self.file {
            lock(file).load(|entry| entries.push(self.math.import(&entry)));
        }
        if entries.is_empty() {
            entries.push(self.math.import(&Element::GENERATOR));
        }
        entries
    }
}

impl<A: Arithmetic> Table for Squarings<A> {
    fn covers(&self, length: usize) -> bool {
        lock(&self.state).entries.len() >= length.div_ceil(self.stride)
    }

    fn grow(&self, length: usize) {
        let mut state = lock(&self.state);
        let missing = length
            .div_ceil(self.stride)
            .saturating_sub(state.entries.len());
        if missing == 0 {
            return;
        }
        if state.growing {
            drop(self.step_done.wait(state));
            return;
        }
        state.growing = true;
        let last = state.entries.last().cloned();
        drop(state);

        match last {
            None => {
                let entries = Arc::new(self.first_entries());
                lock(&self.state).entries = entries;
            }
            Some(last) => {
                let count = missing.min(STEP_BITS / self.stride);
                let new = buckets::successors(self.math, last, self.stride, count);
                Arc::make_mut(&mut lock(&self.state).entries).extend(new);
            }
        }
        if let Some(file) = &self.file {
            let entries = self.entries();
            lock(file).store(entries.len(), |index| self.math.export(&entries[index]));
        }
        lock(&self.state).growing = false;
        self.step_done.notify_all();
    }

    fn pow_unless(&self, exponent: &Integer, stop: Stop<'_>) -> Option<Element> {
        let length = bits(exponent);
        while !stop() {
            let entries = self.entries();
            if entries.len() >= length.div_ceil(self.stride) {
                return buckets::pow(self.math, &entries, self.stride, exponent, stop);
            }
            // Growth would copy entries that are still held.
            drop(entries);
            self.grow(length);
        }
        None
    }

    fn cost(&self, length: usize) -> usize {
        buckets::cost(self.math, self.stride, length)
    }

    fn release(&self) {
        let mut state = lock(&self.state);
        if !state.growing {
            state.entries = Arc::default();
        }
    }

    fn memory(&self) -> usize {
        lock(&self.state).entries.len() * A::RESIDUE_SIZE
    }
}
