//! The HTTP server. `docs/serving.md` has its limits.

mod connection;
mod queue;
mod request;
mod wire;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::Instant;
use tracing::info;

use self::queue::Queue;
use super::auth::{Cookie, Users};
use super::{Context, listen};
use crate::base::places::Places;
use crate::base::sockets;
use crate::config::RpcConfig;

/// For this long, calls wait for a node that is starting. After that they are told that it is.
const QUICK_START: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Bind(#[from] listen::BindError),
    #[error("cannot write the RPC cookie {}: {cause}", path.display())]
    Cookie { path: PathBuf, cause: io::Error },
}

/// What every connection needs. The server has ended when the last task lets go of it.
struct Shared {
    users: Users,
    config: RpcConfig,
    places: Arc<Places>,
    queue: Queue,
    /// Empty while the node starts.
    context: watch::Receiver<Option<Context>>,
    quick_start_ends: Instant,
    stopping: watch::Receiver<bool>,
}

impl Shared {
    /// The node, unless it is slow to start or has failed to.
    async fn context(&self) -> Option<Context> {
        let mut context = self.context.clone();
        tokio::select! {
            biased;
            _ = context.wait_for(Option::is_some) => {}
            () = self.stopped() => {}
            () = tokio::time::sleep_until(self.quick_start_ends) => {}
        }
        self.context.borrow().clone()
    }

    async fn stopped(&self) {
        // An error means that the server has been dropped.
        let _ = self.stopping.clone().wait_for(|&is_so| is_so).await;
    }
}

/// A running server. Its cookie is removed with it.
pub struct Server {
    context: watch::Sender<Option<Context>>,
    stopping: watch::Sender<bool>,
    _cookie: Option<Cookie>,
}

impl Server {
    /// Takes up to `max_connections` at a time. Calls reach no method until [`Self::serve`].
    pub async fn start(config: &RpcConfig, max_connections: usize) -> Result<Self, ServerError> {
        let (context, stopping) = (watch::Sender::new(None), watch::Sender::new(false));
        if !config.enabled {
            info!("JSON-RPC is off (-server=0)");
            return Ok(Self {
                context,
                stopping,
                _cookie: None,
            });
        }
        // The cookie comes first, so that whoever can connect can also read it.
        let (users, cookie) = Users::new(config)?;
        let listeners = listen::open(config).await?;
        let shared = Arc::new(Shared {
            users,
            config: config.clone(),
            places: Places::new(max_connections),
            queue: Queue::new(config.threads, config.work_queue, max_connections),
            context: context.subscribe(),
            quick_start_ends: Instant::now() + QUICK_START,
            stopping: stopping.subscribe(),
        });
        let router = request::router(shared.clone(), config.rest);
        for listener in listeners {
            let (shared, router) = (shared.clone(), router.clone());
            tokio::spawn(async move {
                tokio::select! {
                    () = shared.stopped() => {}
                    () = accept(listener, &shared, router) => {}
                }
            });
        }
        Ok(Self {
            context,
            stopping,
            _cookie: cookie,
        })
    }

    /// Runs calls on this node from now on.
    pub fn serve(&self, context: Context) {
        self.context.send_replace(Some(context));
    }

    /// Takes no more requests, and waits up to `limit` for those under way. Returns whether all ended.
    pub async fn stop(&self, limit: Duration) -> bool {
        self.stopping.send_replace(true);
        let ended = tokio::time::timeout(limit, self.stopping.closed());
        ended.await.is_ok()
    }
}

async fn accept(listener: TcpListener, shared: &Arc<Shared>, router: Router) {
    loop {
        let (stream, caller) = sockets::keep_accepting("an RPC caller", || listener.accept()).await;
        // The queue leaves some places to spare, so they are all busy only for a moment.
        let place = loop {
            match shared.places.admit().await {
                Some(place) => break place,
                None => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        };
        let wire = wire::Wire::new(stream, caller, place);
        tokio::spawn(connection::serve(wire, shared.clone(), router.clone()));
    }
}
