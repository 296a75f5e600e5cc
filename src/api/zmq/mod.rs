//! Blocks and transactions over ZMQ, in Bitcoin Core's three frames: topic, body and sequence number.
//!
//! libzmq speaks the protocol and queues the messages, but we accept the connections and relay them
//! to it. Left to itself it takes any number of them, and aborts or spins when descriptors run out.

mod frames;
mod listen;
mod outlet;
mod relay;
mod topics;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tracing::info;

use self::listen::Listener;
use self::outlet::Outlet;
use crate::base::places::Places;
use crate::config::Publication;
use crate::engine::Events;

/// The client's socket, and both ends of the one to libzmq.
pub const FILES_PER_SUBSCRIBER: usize = 3;
/// How long subscribers get, at shutdown, to take what is queued for them.
const LINGER: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
#[error("Unable to bind the ZMQ endpoint {endpoint}: {cause}")]
pub struct BindError {
    endpoint: String,
    cause: io::Error,
}

/// The descriptors that publishing takes before anyone subscribes.
pub fn files_needed(wanted: &[Publication]) -> usize {
    match by_endpoint(wanted).len() {
        0 => 0,
        // libzmq's threads; and for each endpoint its socket, our listener and a newcomer.
        endpoints => 10 + 4 * endpoints,
    }
}

fn by_endpoint(wanted: &[Publication]) -> BTreeMap<&str, Vec<&Publication>> {
    let mut endpoints = BTreeMap::<_, Vec<_>>::new();
    for publication in wanted {
        let sharing = endpoints.entry(&*publication.endpoint).or_default();
        if !sharing.contains(&publication) {
            sharing.push(publication);
        }
    }
    endpoints
}

/// The bound endpoints.
#[derive(Default)]
pub struct Publisher {
    outlets: Vec<Arc<Outlet>>,
    relays: JoinSet<()>,
}

impl Publisher {
    /// Topics that name the same endpoint share its socket. `max_subscribers` is for all together.
    pub async fn bind(wanted: &[Publication], max_subscribers: usize) -> Result<Self, BindError> {
        let mut publisher = Self::default();
        let (mut context, places) = (None, Places::new(max_subscribers));
        for (endpoint, publications) in by_endpoint(wanted) {
            let failed = |cause| BindError {
                endpoint: endpoint.into(),
                cause,
            };
            let listener = Listener::bind(endpoint).await.map_err(failed)?;
            let context = context.get_or_insert_with(zmq::Context::new);
            let mark = shared_mark(publications.iter().map(|p| p.high_water_mark));
            let topics = publications.iter().map(|p| p.topic).collect();
            let outlet = Outlet::start(context, topics, mark).map_err(failed)?;
            info!("ZMQ publishes on {endpoint}, with a high water mark of {mark}");
            let relay = relay::serve(listener, outlet.clone(), places.clone());
            publisher.relays.spawn(relay);
            publisher.outlets.push(outlet);
        }
        Ok(publisher)
    }

    /// Publishes what happens from now on.
    pub fn follow(&self, events: &Events) {
        for outlet in &self.outlets {
            let outlet = Arc::clone(outlet);
            events.subscribe(move |event| outlet.publish(event));
        }
    }

    /// A function that waits until what has been published is queued for every subscriber.
    pub fn flusher(&self) -> impl Fn() + Send + Sync + use<> {
        let outlets = self.outlets.clone();
        move || outlets.iter().for_each(|outlet| outlet.flush())
    }

    /// Sends what is left to the subscribers that take it soon, and closes the endpoints.
    pub async fn close(mut self) {
        self.outlets.iter().for_each(|outlet| outlet.close());
        let ended = async { while self.relays.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(LINGER, ended).await;
        self.relays.shutdown().await;
    }
}

/// A subscriber has one queue for all topics of an endpoint, so the highest mark holds. 0 is no limit.
fn shared_mark(marks: impl Iterator<Item = i32>) -> i32 {
    let highest = marks.max_by_key(|&mark| (mark == 0, mark));
    highest.unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_topic_gets_a_shorter_queue_than_it_asked_for() {
        assert_eq!(shared_mark([5, 1000, 7].into_iter()), 1000);
        assert_eq!(shared_mark([5, 0, 1000].into_iter()), 0);
    }
}
