//! What a method can reach.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde_json::Value;

use super::deprecated;
use super::error::{Code, RpcResult};
use super::method::Json;
use super::methods::{self, BlockScan, Scan};
use crate::consensus::BlockId;
use crate::engine::{Engine, Event};
use crate::formats::sign::Nonces;
use crate::node::Node;

/// What a caller is told while there is no [`Context`] yet.
pub(super) const STARTING: &str = "Loading the chain and the wallets…";

#[derive(Clone)]
pub struct Context {
    pub node: Arc<Node>,
    /// The node's engine, which most methods need.
    pub engine: Arc<Engine>,
    /// The name in a `/wallet/<name>` path.
    pub wallet: Option<String>,
    pub(super) started: Instant,
    max_wallets: usize,
    pub(super) scan: Arc<Scan>,
    pub(super) block_scan: Arc<BlockScan>,
    /// Of the PSBTs that are between MuSig2's rounds.
    pub(super) nonces: Arc<Nonces>,
    /// The methods that are running, each with the time of its call.
    pub(super) running: Arc<Mutex<Vec<(String, Instant)>>>,
    /// Waits until the ZMQ sockets have all that has been published.
    pub(super) flush_zmq: Arc<dyn Fn() + Send + Sync>,
    waiters: Arc<Waiters>,
    caught_up: Arc<AtomicBool>,
    /// Whether nobody waits for this request's answer any more.
    abandoned: Arc<AtomicBool>,
}

/// Held for as long as a request's caller is connected. Dropping it ends the request's waits.
pub(super) struct Caller(Context);

impl Drop for Caller {
    fn drop(&mut self) {
        // An answered request shares its flag with nothing, and has no wait to end.
        self.0.abandoned.store(true, Ordering::Relaxed);
        if Arc::strong_count(&self.0.abandoned) > 1 {
            self.0.release_waiters();
        }
    }
}

/// The calls that wait for the tip to move.
#[derive(Default)]
struct Waiters {
    lock: Mutex<()>,
    changed: Condvar,
}

impl Waiters {
    fn wake(&self) {
        // With the lock, no waiter is between its check and its sleep.
        let _lock = self.lock.lock();
        self.changed.notify_all();
    }
}

impl Context {
    /// `started` is when the process did. There are file descriptors for `max_wallets`.
    pub fn new(
        node: Arc<Node>,
        started: Instant,
        max_wallets: usize,
        flush_zmq: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let waiters = Arc::<Waiters>::default();
        let subscribed = waiters.clone();
        node.engine.events.subscribe(move |event| {
            if matches!(event, Event::TipChanged(_)) {
                subscribed.wake();
            }
        });
        let (scan, running, caught_up, abandoned) = Default::default();
        Self {
            engine: node.engine.clone(),
            node,
            wallet: None,
            started,
            max_wallets,
            scan,
            block_scan: Arc::default(),
            nonces: Arc::default(),
            running,
            flush_zmq: Arc::new(flush_zmq),
            waiters,
            caught_up,
            abandoned,
        }
    }

    pub(super) fn for_request(&self, wallet: Option<String>) -> (Self, Caller) {
        let context = Self {
            wallet,
            abandoned: Arc::default(),
            ..self.clone()
        };
        (context.clone(), Caller(context))
    }

    pub(super) fn call(&self, method: &str, params: Value) -> RpcResult<Json> {
        self.check_files_for(method)?;
        let call = (method.to_owned(), Instant::now());
        self.running.lock().push(call.clone());
        let answer = methods::call(self, method, params);
        let mut running = self.running.lock();
        if let Some(position) = running.iter().rposition(|other| *other == call) {
            running.remove(position);
        }
        drop(running);
        match self.node.config.rpc.one_warning {
            true => deprecated::with_one_warning(method, answer?),
            false => answer,
        }
    }

    /// A loaded wallet keeps a file open, and must not take one that the store needs.
    fn check_files_for(&self, method: &str) -> RpcResult<()> {
        let opens_wallet = matches!(method, "createwallet" | "loadwallet" | "restorewallet");
        if opens_wallet
            && !self.node.config.wallet.disabled
            && self.node.wallets.names().len() >= self.max_wallets
        {
            return Err(Code::Wallet.with(format!(
                "Not enough file descriptors for more than {} wallets. Unload one, or restart \
                 with a higher `ulimit -n`.",
                self.max_wallets
            )));
        }
        Ok(())
    }

    /// The tip, once it `is_awaited`, the time is up, the caller has gone or the node is stopping.
    pub fn wait_for_tip(
        &self,
        limit: Option<Duration>,
        is_awaited: impl Fn(BlockId) -> bool,
    ) -> BlockId {
        let tip = || self.engine.chain.read().active().tip();
        let is_futile =
            || self.abandoned.load(Ordering::Relaxed) || self.engine.shutdown.is_requested();
        let must_wait = |(): &mut ()| !is_awaited(tip()) && !is_futile();
        let mut lock = self.waiters.lock.lock();
        match limit {
            Some(limit) => drop(
                self.waiters
                    .changed
                    .wait_while_for(&mut lock, must_wait, limit),
            ),
            None => self.waiters.changed.wait_while(&mut lock, must_wait),
        }
        tip()
    }

    /// For long work to call between its steps.
    pub fn check_running(&self) -> RpcResult<()> {
        if self.engine.shutdown.is_requested() {
            return Err(Code::ClientNotConnected.with("Shutting down"));
        }
        Ok(())
    }

    /// Has every wait look again at whether it should end.
    pub fn release_waiters(&self) {
        self.waiters.wake();
    }

    /// Whether the tip is recent, or was seen to be earlier in this run.
    pub(super) fn has_caught_up(&self, is_recent: bool) -> bool {
        self.caught_up.fetch_or(is_recent, Ordering::Relaxed) || is_recent
    }
}
