//! Raises g to huge exponents, and keeps its tables ahead of the set in the background.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rug::Integer;

use super::table::{self, Table};
use crate::backend::Backend;
use crate::group::Element;
use crate::parallel::lock;
use crate::power::bits;
use crate::power::buckets::{Stop, to_the_end};
use crate::prime::PRIME_BITS;

/// One entry of the main table for 16 members: 16.5 bytes a member on disk and up to 24 in memory.
const MAIN_STRIDE: u16 = 4096;

/// A small set has too few main entries to fill wide buckets. A second table, with one entry for
/// each member and no file, saves half the products at 1,000 members and a quarter at 100,000.
const FINE_STRIDE: u16 = 256;
/// Here that table takes up to 50 MB. Past it the saving is small, and the table is freed.
const FINE_LIMIT: usize = (1 << 17) * PRIME_BITS;

pub(super) struct Engine(Arc<Shared>);

struct Shared {
    main: Box<dyn Table>,
    fine: Box<dyn Table>,
    background: Mutex<Background>,
}

#[derive(Default)]
struct Background {
    /// The length of exponent, in bits, that the tables should serve.
    goal: usize,
    /// The thread that is working towards it.
    thread: Option<JoinHandle<()>>,
}

impl Shared {
    /// The table that should grow next for exponents of `length` bits.
    fn lagging(&self, length: usize) -> Option<&dyn Table> {
        if !self.main.covers(length) {
            Some(&*self.main)
        } else if length <= FINE_LIMIT && !self.fine.covers(length) {
            Some(&*self.fine)
        } else {
            None
        }
    }

    fn grow_to_goal(&self) {
        loop {
            let mut background = lock(&self.background);
            let goal = background.goal;
            let Some(table) = self.lagging(goal) else {
                background.thread = None;
                return;
            };
            drop(background);
            table.grow(goal);
        }
    }
}

/// `length`, and some room for the set to grow.
fn with_headroom(length: usize) -> usize {
    length.saturating_add(length / 32 + 16 * PRIME_BITS)
}

impl Engine {
    pub(super) fn new(backend: Backend, path: Option<PathBuf>) -> Engine {
        Engine(Arc::new(Shared {
            main: table::new(backend, MAIN_STRIDE, path),
            fine: table::new(backend, FINE_STRIDE, None),
            background: Mutex::default(),
        }))
    }

    /// Starts growing the tables for exponents of `length` bits.
    pub(super) fn prepare(&self, length: usize) {
        if length == 0 {
            return;
        }
        let mut background = lock(&self.0.background);
        background.goal = background.goal.max(with_headroom(length));
        if background.goal > FINE_LIMIT {
            self.0.fine.release();
        }
        if background.thread.is_none() && self.0.lagging(background.goal).is_some() {
            let shared = Arc::clone(&self.0);
            // Without the thread, each power grows the table for itself.
            let builder = thread::Builder::new().name("prover-table".into());
            background.thread = builder.spawn(move || shared.grow_to_goal()).ok();
        }
    }

    /// Grows the tables as [`Engine::prepare`] does, but on this thread.
    pub(super) fn warm_up(&self, length: usize) {
        let goal = with_headroom(length);
        while length > 0
            && let Some(table) = self.0.lagging(goal)
        {
            table.grow(goal);
        }
    }

    pub(super) fn pow(&self, exponent: &Integer) -> Element {
        to_the_end(|stop| self.pow_unless(exponent, stop))
    }

    pub(super) fn pow_unless(&self, exponent: &Integer, stop: Stop<'_>) -> Option<Element> {
        let length = bits(exponent);
        let table = if self.0.fine.covers(length) {
            &self.0.fine
        } else {
            &self.0.main
        };
        let power = table.pow_unless(exponent, stop)?;
        self.prepare(length);
        Some(power)
    }

    /// About how many products [`Engine::pow`] needs, or `None` if a table would have to grow first.
    pub(super) fn cost(&self, length: usize) -> Option<usize> {
        let mut tables = [&self.0.fine, &self.0.main].into_iter();
        Some(tables.find(|table| table.covers(length))?.cost(length))
    }

    pub(super) fn memory(&self) -> usize {
        self.0.main.memory() + self.0.fine.memory()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        let thread = {
            let mut background = lock(&self.0.background);
            background.goal = 0;
            background.thread.take()
        };
        // It ends within one step, and must not write the file after the prover has gone.
        if let Some(thread) = thread {
            drop(thread.join());
        }
    }
}
