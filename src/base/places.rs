//! A server's bounded set of connections, and which of them makes room for a newcomer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// How often a newcomer that waits looks for a connection to close.
const RETRY: Duration = Duration::from_millis(10);
/// Once one silent or stalled connection has run out of patience, others like it get only this much
/// for a while. Otherwise a long queue of them would hold up the caller behind it.
const HURRIED_PATIENCE: Duration = Duration::from_millis(100);
const HURRY_LASTS: Duration = Duration::from_secs(1);

/// What a connection is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It has not yet shown that it is a real client.
    Stranger,
    /// Between requests.
    Idle,
    Receiving,
    /// It is being served, and is never closed to make room.
    Busy,
    Sending,
}

impl State {
    /// How long a connection may stay so before it can be closed to make room.
    fn patience(self) -> Option<Duration> {
        match self {
            Self::Stranger => Some(Duration::from_secs(1)),
            Self::Idle => Some(Duration::from_millis(500)),
            Self::Receiving | Self::Sending => Some(Duration::from_secs(2)),
            Self::Busy => None,
        }
    }
}

struct Entry {
    state: State,
    arrived: Instant,
    /// When it last moved a byte or changed its state.
    active: Instant,
    must_leave: bool,
    told: Arc<Notify>,
}

#[derive(Default)]
struct Table {
    entries: HashMap<u64, Entry>,
    next_id: u64,
    has_waiter: bool,
    last_eviction: Option<(State, Instant)>,
}

impl Table {
    fn insert(&mut self, now: Instant) -> (u64, Arc<Notify>) {
        let told = Arc::<Notify>::default();
        let entry = Entry {
            state: State::Stranger,
            arrived: now,
            active: now,
            must_leave: false,
            told: told.clone(),
        };
        self.next_id += 1;
        self.entries.insert(self.next_id, entry);
        (self.next_id, told)
    }

    fn count(&self, state: State) -> usize {
        self.entries.values().filter(|e| e.state == state).count()
    }

    fn is_mostly_strangers(&self) -> bool {
        2 * self.count(State::Stranger) >= self.entries.len()
    }

    /// The connection to close now: a stranger before a client, and then the longest overdue.
    fn victim(&self, now: Instant) -> Option<u64> {
        let only_strangers = self.is_mostly_strangers();
        let hurried = self.last_eviction.filter(|(_, at)| now < *at + HURRY_LASTS);
        let overdue = self.entries.iter().filter_map(|(&id, entry)| {
            let is_client = entry.state != State::Stranger;
            let patience = match hurried {
                Some((state, _)) if state == entry.state && state != State::Idle => {
                    HURRIED_PATIENCE
                }
                _ => entry.state.patience()?,
            };
            // A stranger gains no time by sending a byte now and then.
            let since = if is_client {
                entry.active
            } else {
                entry.arrived
            };
            let due = since + patience;
            (due <= now && !(is_client && only_strangers)).then_some((is_client, due, id))
        });
        overdue.min().map(|(_, _, id)| id)
    }

    fn make_room(&mut self, now: Instant) {
        if self.entries.values().any(|entry| entry.must_leave) {
            return;
        }
        if let Some(entry) = self.victim(now).and_then(|id| self.entries.get_mut(&id)) {
            entry.must_leave = true;
            entry.told.notify_one();
            self.last_eviction = Some((entry.state, now));
        }
    }
}

pub struct Places {
    capacity: usize,
    table: Mutex<Table>,
    freed: Notify,
}

impl Places {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            table: Mutex::default(),
            freed: Notify::new(),
        })
    }

    /// A place for a stranger, as soon as one is free or can be freed. `None` if all are busy.
    pub async fn admit(self: &Arc<Self>) -> Option<Place> {
        loop {
            let freed = self.freed.notified();
            {
                let (mut table, now) = (self.table.lock(), Instant::now());
                table.has_waiter = false;
                if table.entries.len() < self.capacity {
                    let (id, told) = table.insert(now);
                    let places = self.clone();
                    return Some(Place { places, id, told });
                }
                if table.count(State::Busy) == self.capacity {
                    return None;
                }
                table.has_waiter = true;
                table.make_room(now);
            }
            let _ = tokio::time::timeout(RETRY, freed).await;
        }
    }

    /// Whether a newcomer waits because there are more real clients than places.
    pub fn is_crowded(&self) -> bool {
        let table = self.table.lock();
        table.has_waiter && !table.is_mostly_strangers()
    }
}

/// One connection's place. Drop it after the socket.
pub struct Place {
    places: Arc<Places>,
    id: u64,
    told: Arc<Notify>,
}

impl Place {
    fn with<T>(&self, visit: impl FnOnce(&mut Entry) -> T) -> T {
        let mut table = self.places.table.lock();
        let entry = table.entries.get_mut(&self.id);
        visit(entry.expect("only dropping a place removes its entry"))
    }

    /// The state, and how long the connection has been quiet.
    pub fn status(&self) -> (State, Duration) {
        self.with(|entry| (entry.state, entry.active.elapsed()))
    }

    pub fn set(&self, state: State) {
        self.with(|entry| entry.state = state);
        self.touch();
    }

    /// Notes that bytes have moved. That saves a client that was about to be closed.
    pub fn touch(&self) {
        self.with(|entry| {
            entry.active = Instant::now();
            entry.must_leave &= entry.state == State::Stranger;
        });
    }

    /// Completes when the connection must close to make room.
    pub async fn evicted(&self) {
        while !self.with(|entry| entry.must_leave) {
            self.told.notified().await;
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.places.table.lock().entries.remove(&self.id);
        self.places.freed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;

    /// The position of the victim among connections that have been quiet for some milliseconds.
    fn victim(connections: &[(State, u64)], just_evicted: Option<State>) -> Option<u64> {
        let (mut table, now) = (Table::default(), Instant::now() + Duration::from_secs(60));
        for &(state, quiet) in connections {
            let (id, _) = table.insert(now - Duration::from_millis(quiet));
            table.entries.get_mut(&id).unwrap().state = state;
        }
        table.last_eviction = just_evicted.map(|state| (state, now));
        table.victim(now).map(|id| id - 1)
    }

    #[test]
    fn strangers_go_first_then_the_longest_idle_and_never_the_busy() {
        for (connections, expected) in [
            (&[(Idle, 9000), (Idle, 600), (Stranger, 1500)][..], Some(2)),
            (&[(Idle, 600), (Idle, 9000), (Stranger, 10)], Some(1)),
            (&[(Idle, 9000), (Stranger, 10), (Stranger, 20)], None),
            (&[(Busy, 50_000), (Sending, 1000), (Idle, 10)], None),
            (&[(Busy, 50_000), (Receiving, 3000), (Idle, 10)], Some(1)),
        ] {
            assert_eq!(victim(connections, None), expected, "{connections:?}");
        }
    }

    #[test]
    fn one_eviction_hurries_only_its_own_kind() {
        let connections = [(Sending, 900), (Busy, 900), (Stranger, 200)];
        assert_eq!(victim(&connections, None), None);
        assert_eq!(victim(&connections, Some(Stranger)), Some(2));
    }
}
