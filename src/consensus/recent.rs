//! A bounded memory of results, for any thread.

use std::collections::HashMap;

use parking_lot::RwLock;

/// It holds between one and two generations of this many results.
const GENERATION: usize = 100_000;

/// The latest results, each under a hash of all that it depends on.
#[derive(Default)]
pub struct Recent<T>(RwLock<[HashMap<[u8; 32], T>; 2]>);

impl<T: Copy> Recent<T> {
    pub fn get(&self, key: &[u8; 32]) -> Option<T> {
        self.0.read().iter().find_map(|all| all.get(key).copied())
    }

    pub fn insert(&self, key: [u8; 32], result: T) {
        let [new, old] = &mut *self.0.write();
        if new.len() >= GENERATION {
            *old = std::mem::take(new);
        }
        new.insert(key, result);
    }
}
