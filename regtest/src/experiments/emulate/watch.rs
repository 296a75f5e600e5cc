//! When blocks reach a node.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use bitcoin::BlockHash;
use serde_json::json;

use crate::harness::{Result, Rpc};

/// How long one `waitfornewblock` call may last.
const WAIT_MILLISECONDS: u32 = 200;

pub(super) type Arrivals = HashMap<BlockHash, Instant>;

/// Ends the watch when it is dropped, so that a panic does too.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Does `work`, and notes meanwhile when each block becomes the node's tip.
pub(super) fn during<T>(node: &Rpc, work: impl FnOnce() -> Result<T>) -> Result<(T, Arrivals)> {
    let is_over = AtomicBool::new(false);
    let watch = || {
        let (mut arrivals, mut tip) = (Arrivals::new(), node.tip()?);
        while !is_over.load(Relaxed) {
            tip = node.call_field("waitfornewblock", json!([WAIT_MILLISECONDS, tip]), "hash")?;
            arrivals.entry(tip).or_insert_with(Instant::now);
        }
        Result::<_>::Ok(arrivals)
    };
    thread::scope(|scope| {
        let (watcher, finish) = (scope.spawn(watch), Finish(&is_over));
        let outcome = work();
        drop(finish);
        let arrivals = watcher.join().expect("the watcher does not panic");
        Ok((outcome?, arrivals?))
    })
}
