//! One endpoint's libzmq socket, and the thread that owns it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use tokio::sync::watch;
use tracing::warn;

use super::LINGER;
use super::frames::MAX_FRAME_BYTES;
use super::topics::bodies;
use crate::config::Topic;
use crate::engine::Event;

/// A large block's messages could reach the high water mark before even a quick subscriber had a
/// turn. So after this many the thread pauses, a few times over if messages are still going out.
const BURST: usize = 128;
const PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSES: usize = 10;
/// libzmq frees what a subscriber left behind only during a call on the socket.
const TIDY_INTERVAL: Duration = Duration::from_secs(1);

enum Order {
    Publish(Box<Event>),
    Connect(String),
    Disconnect(String),
    /// Its sender is dropped once all earlier orders are done.
    Flush(mpsc::Sender<()>),
    Close,
}

pub struct Outlet {
    pub topics: Vec<Topic>,
    /// The socket never waits for a subscriber, so this queue drains whatever they do.
    orders: mpsc::Sender<Order>,
    deliveries: Arc<AtomicU64>,
    is_closed: watch::Sender<bool>,
}

impl Outlet {
    pub fn start(context: &zmq::Context, topics: Vec<Topic>, mark: i32) -> io::Result<Arc<Self>> {
        let socket = context.socket(zmq::PUB)?;
        socket.set_sndhwm(mark)?;
        // The relay bounds what comes in. libzmq can abort on a heartbeat while its input is full.
        socket.set_rcvhwm(0)?;
        socket.set_maxmsgsize(MAX_FRAME_BYTES.into())?;
        socket.set_reconnect_ivl(-1)?;
        socket.set_linger(LINGER.as_millis() as i32)?;
        let deliveries = Arc::<AtomicU64>::default();
        let sender = Sender {
            socket,
            sequences: vec![0; topics.len()],
            topics: topics.clone(),
            subscribers: 0,
            burst: 0,
            deliveries: deliveries.clone(),
        };
        let (orders, queued) = mpsc::channel();
        let builder = thread::Builder::new().name("zmq".into());
        builder.spawn(move || sender.obey(&queued))?;
        Ok(Arc::new(Self {
            topics,
            orders,
            deliveries,
            is_closed: watch::Sender::new(false),
        }))
    }

    fn order(&self, order: Order) {
        // Once the thread has ended there is nobody left to tell.
        let _ = self.orders.send(order);
    }

    pub fn publish(&self, event: &Event) {
        self.order(Order::Publish(Box::new(event.clone())));
    }

    /// Waits until libzmq has all that was published before.
    pub fn flush(&self) {
        let (waiting, done) = mpsc::channel();
        self.order(Order::Flush(waiting));
        let _ = done.recv();
    }

    /// Has libzmq connect to `endpoint`, as to one subscriber.
    pub fn link(&self, endpoint: String) -> Link<'_> {
        self.order(Order::Connect(endpoint.clone()));
        Link(self, endpoint)
    }

    /// Notes that some bytes have reached a subscriber.
    pub fn note_delivery(&self) {
        self.deliveries.fetch_add(1, Ordering::Relaxed);
    }

    /// Closes the socket, after what has been published so far.
    pub fn close(&self) {
        self.order(Order::Close);
        self.is_closed.send_replace(true);
    }

    pub async fn closed(&self) {
        let _ = self.is_closed.subscribe().wait_for(|&is_so| is_so).await;
    }
}

/// libzmq's side of one subscriber, which ends with this value.
pub struct Link<'a>(&'a Outlet, String);

impl Drop for Link<'_> {
    fn drop(&mut self) {
        self.0.order(Order::Disconnect(std::mem::take(&mut self.1)));
    }
}

struct Sender {
    socket: zmq::Socket,
    topics: Vec<Topic>,
    sequences: Vec<u32>,
    subscribers: usize,
    /// The messages since the last pause.
    burst: usize,
    deliveries: Arc<AtomicU64>,
}

impl Sender {
    fn obey(mut self, orders: &mpsc::Receiver<Order>) {
        loop {
            let order = orders.recv_timeout(TIDY_INTERVAL);
            // This takes in new subscriptions, which a send might leave for later.
            let _ = self.socket.get_events();
            match order {
                Ok(Order::Publish(event)) => self.publish(&event),
                Ok(Order::Connect(endpoint)) => {
                    self.subscribers += 1;
                    if let Err(cause) = retry(|| self.socket.connect(&endpoint)) {
                        warn!("ZMQ could not take a subscriber: {cause}");
                    }
                }
                Ok(Order::Disconnect(endpoint)) => {
                    self.subscribers -= 1;
                    // libzmq may have forgotten it already.
                    let _ = retry(|| self.socket.disconnect(&endpoint));
                }
                Ok(Order::Flush(waiting)) => drop(waiting),
                Err(mpsc::RecvTimeoutError::Timeout) => self.burst = 0,
                Ok(Order::Close) | Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn publish(&mut self, event: &Event) {
        for (position, body) in bodies(event, &self.topics) {
            let (topic, sequence) = (self.topics[position].name(), self.sequences[position]);
            self.sequences[position] = sequence.wrapping_add(1);
            let send = |frame: &[u8], flags| retry(|| self.socket.send(frame, flags));
            let sent = send(topic.as_bytes(), zmq::SNDMORE)
                .and_then(|()| send(&body, zmq::SNDMORE))
                .and_then(|()| send(&sequence.to_le_bytes(), 0));
            if let Err(cause) = sent {
                warn!("ZMQ could not publish: {cause}");
            }
            self.burst = (self.burst + 1) % BURST;
            if self.burst == 0 && self.subscribers > 0 {
                self.pause();
            }
        }
    }

    fn pause(&self) {
        for _ in 0..MAX_PAUSES {
            let before = self.deliveries.load(Ordering::Relaxed);
            thread::sleep(PAUSE);
            if self.deliveries.load(Ordering::Relaxed) == before {
                break;
            }
        }
    }
}

/// Repeats a call that a signal has interrupted.
fn retry(call: impl Fn() -> zmq::Result<()>) -> zmq::Result<()> {
    loop {
        match call() {
            Err(zmq::Error::EINTR) => {}
            outcome => return outcome,
        }
    }
}
