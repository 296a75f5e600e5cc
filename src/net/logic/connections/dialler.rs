//! Which addresses to dial, and when.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use crate::config::{DEFAULT_PEER_PORT, Endpoint, NetConfig};
use crate::net::limits::{self, Timeouts};
use crate::net::logic::Dial;
use crate::net::logic::disconnect::Blame;
use crate::net::{Framing, Origin};

/// By `host[:port]`.
pub struct Dialler {
    targets: BTreeMap<String, Target>,
    /// Those of `-addnode` and `addnode`, in the order of adding.
    added: Vec<String>,
    /// The targets that have just failed in v2. They stay busy, and keep their places.
    fallbacks: Vec<Dial>,
    timeouts: Timeouts,
}

struct Target {
    origin: Origin,
    /// Named by `-connect`.
    is_fixed: bool,
    is_added: bool,
    /// What each new attempt on a fixed or added target begins with.
    framing: Framing,
    /// To be dialled once, at once, in this framing and outside the limit on added peers.
    urgent: Option<Framing>,
    /// The dial under way is in v2, and is to be repeated in v1 if the peer lacks that.
    may_fall_back: bool,
    /// It is being dialled, or is connected.
    is_busy: bool,
    /// That connection counts toward the limit on added peers.
    holds_slot: bool,
    dialled_at: Duration,
    due: Duration,
    failures: u32,
}

impl Target {
    fn new(origin: Origin) -> Self {
        Self {
            origin,
            is_fixed: false,
            is_added: false,
            framing: Framing::V1,
            urgent: None,
            may_fall_back: false,
            is_busy: false,
            holds_slot: false,
            dialled_at: Duration::ZERO,
            due: Duration::ZERO,
            failures: 0,
        }
    }

    fn dial(&self, name: &str, framing: Framing) -> Dial {
        Dial {
            target: name.to_owned(),
            origin: self.origin,
            framing,
        }
    }

    fn is_persistent(&self) -> bool {
        self.is_fixed || self.is_added
    }
}

impl Dialler {
    pub fn new(config: &NetConfig) -> Self {
        let mut dialler = Self {
            targets: BTreeMap::new(),
            added: Vec::new(),
            fallbacks: Vec::new(),
            timeouts: Timeouts(config.peer_timeout),
        };
        let framing = Framing::latest(config.v2_transport);
        for name in &config.connect {
            let target = dialler.by_user(name);
            (target.is_fixed, target.framing) = (true, framing);
        }
        for name in &config.add_nodes {
            dialler.add(name, framing);
        }
        dialler
    }

    /// False if it was added before, by this name or by another spelling of the same address.
    pub fn add(&mut self, name: &str, framing: Framing) -> bool {
        let address = literal(name);
        let is_same = |old: &String| old == name || address.is_some() && literal(old) == address;
        let is_new = !self.added.iter().any(is_same);
        if is_new {
            self.added.push(name.to_owned());
            let target = self.by_user(name);
            (target.is_added, target.framing) = (true, framing);
        }
        is_new
    }

    /// False if it was not added.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some(target) = self.targets.get_mut(name).filter(|target| target.is_added) else {
            return false;
        };
        target.is_added = false;
        self.added.retain(|added| added != name);
        if !target.is_persistent() && !target.is_busy && target.urgent.is_none() {
            self.targets.remove(name);
        }
        true
    }

    /// It does nothing about a target that is connected.
    pub fn try_once(&mut self, name: &str, framing: Framing) {
        if !self.targets.get(name).is_some_and(|target| target.is_busy) {
            self.by_user(name).urgent = Some(framing);
        }
    }

    /// Dials a target that the node has chosen itself, once.
    pub fn try_chosen(&mut self, dial: Dial) {
        self.targets.entry(dial.target).or_insert(Target {
            urgent: Some(dial.framing),
            ..Target::new(dial.origin)
        });
    }

    /// Has `name` dialled again at once in v1, in place of [`Self::ended`]. False if it was in v1.
    pub fn fall_back(&mut self, name: &str) -> bool {
        let Some(target) = self.targets.get_mut(name).filter(|it| it.may_fall_back) else {
            return false;
        };
        target.may_fall_back = false;
        self.fallbacks.push(target.dial(name, Framing::V1));
        true
    }

    pub fn added(&self) -> Vec<String> {
        self.added.clone()
    }

    pub fn knows(&self, name: &str) -> bool {
        self.targets.contains_key(name)
    }

    /// Whether `name` is about to be dialled for the user, is being dialled, or is connected.
    pub fn is_due_or_busy(&self, name: &str) -> bool {
        let target = self.targets.get(name);
        target.is_some_and(|target| target.is_busy || target.urgent.is_some())
    }

    pub fn origin(&self, name: &str) -> Origin {
        let target = self.targets.get(name);
        target.map_or(Origin::Automatic, |target| target.origin)
    }

    /// Whether the user has named a peer to stay connected to.
    pub fn has_persistent(&self) -> bool {
        self.targets.values().any(Target::is_persistent)
    }

    /// How many targets are being dialled, or are connected.
    pub fn busy(&self) -> usize {
        self.targets.values().filter(|it| it.is_busy).count()
    }

    /// How many targets there are of the origins that `is_meant` picks.
    pub fn count(&self, is_meant: impl Fn(Origin) -> bool) -> usize {
        let targets = self.targets.values();
        targets.filter(|target| is_meant(target.origin)).count()
    }

    /// The targets to dial now. Each must be reported to [`Self::ended`] in the end.
    ///
    /// Added peers take turns at their places, so that dead ones do not keep a live one out.
    pub fn take_due(&mut self, now: Duration) -> Vec<Dial> {
        let mut slots = self.targets.values().filter(|it| it.holds_slot).count();
        let targets = self.targets.iter_mut();
        let due = targets.filter(|(_, target)| !target.is_busy && target.due <= now);
        let mut due: Vec<_> = due.collect();
        due.sort_by_key(|(name, it)| (it.due, self.added.iter().position(|added| added == *name)));
        let mut taken = std::mem::take(&mut self.fallbacks);
        for (name, target) in due {
            let needs_slot = !target.is_fixed && target.urgent.is_none();
            if !needs_slot || slots < limits::ADDED_PEERS {
                slots += usize::from(needs_slot);
                (target.is_busy, target.holds_slot) = (true, needs_slot);
                let framing = target.urgent.take().unwrap_or(target.framing);
                (target.may_fall_back, target.dialled_at) = (framing == Framing::V2, now);
                taken.push(target.dial(name, framing));
            }
        }
        taken
    }

    /// The handshake with `name` has succeeded.
    pub fn reached(&mut self, name: &str) {
        if let Some(target) = self.targets.get_mut(name) {
            target.failures = 0;
        }
    }

    /// A dial has failed, or its connection has ended. True if the one before it went well.
    pub fn ended(&mut self, name: &str, blame: Blame, now: Duration) -> bool {
        let Some(target) = self
            .targets
            .get_mut(name)
            .filter(|target| target.is_persistent())
        else {
            return self
                .targets
                .remove(name)
                .is_some_and(|target| target.origin != Origin::Automatic);
        };
        (target.is_busy, target.holds_slot, target.origin) = (false, false, Origin::Manual);
        let soonest = now + limits::SHORTEST_REDIAL_AFTER_USER;
        target.due = match blame {
            Blame::User if target.is_fixed => soonest,
            Blame::User => soonest.max(target.dialled_at + limits::REDIAL_AFTER_USER),
            _ => now + redial_delay(blame, target.failures, self.timeouts),
        };
        target.failures = target.failures.saturating_add(1);
        target.failures == 1
    }

    /// A target that the user names is due at once. A connection that is open keeps its origin.
    fn by_user(&mut self, name: &str) -> &mut Target {
        let target = self.targets.entry(name.to_owned());
        let target = target.or_insert(Target::new(Origin::Manual));
        target.due = Duration::ZERO;
        target
    }
}

fn literal(name: &str) -> Option<SocketAddr> {
    Endpoint::parse(name, DEFAULT_PEER_PORT)?.literal()
}

/// How long an address is left alone after a connection that ended with `blame`.
pub fn redial_delay(blame: Blame, failures: u32, timeouts: Timeouts) -> Duration {
    match blame {
        Blame::Nobody => timeouts.redial(failures),
        Blame::User => limits::REDIAL_AFTER_USER,
        Blame::Useless => timeouts.stall(),
        Blame::Liar => limits::DISCOURAGEMENT,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn due(dialler: &mut Dialler, seconds: u64) -> Vec<String> {
        let due = dialler.take_due(at(seconds)).into_iter();
        due.map(|dial| dial.target).collect()
    }

    #[test]
    fn added_peers_take_turns_at_eight_places_and_onetry_needs_none() {
        let mut dialler = Dialler::new(&NetConfig::default());
        let names = ["j", "i", "h", "g", "f", "e", "d", "c", "b", "a"];
        assert!(names.iter().all(|name| dialler.add(name, Framing::V2)));
        assert_eq!(due(&mut dialler, 0), names[..8]);
        dialler.try_once("a", Framing::V2);
        assert_eq!(due(&mut dialler, 1), ["a"]);
        assert!(dialler.fall_back("j"));
        assert_eq!(due(&mut dialler, 1), ["j"]);
        assert!(!dialler.fall_back("j"));
        dialler.ended("j", Blame::Nobody, at(1));
        assert_eq!(due(&mut dialler, 9), ["b"]);
    }

    #[test]
    fn a_peer_that_the_user_drops_is_dialled_again_when_core_would() {
        let mut dialler = Dialler::new(&NetConfig {
            connect: vec!["fixed".into()],
            add_nodes: vec!["added".into()],
            ..NetConfig::default()
        });
        dialler.try_once("once", Framing::V2);
        for name in due(&mut dialler, 0) {
            dialler.ended(&name, Blame::User, at(10));
        }
        assert!(due(&mut dialler, 11).is_empty());
        assert_eq!(due(&mut dialler, 59), ["fixed"]);
        assert_eq!(due(&mut dialler, 60), ["added"]);
        dialler.ended("added", Blame::User, at(500));
        assert_eq!(due(&mut dialler, 502), ["added"]);
    }
}
