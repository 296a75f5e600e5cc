//! Which addresses to dial, and when.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::config::NetConfig;
use crate::net::limits::{self, Timeouts};
use crate::net::logic::disconnect::Blame;

/// By `host[:port]`.
pub struct Dialler {
    targets: BTreeMap<String, Target>,
    timeouts: Timeouts,
}

#[derive(Default)]
struct Target {
    /// Named by `-connect`.
    is_fixed: bool,
    /// Named by `-addnode` or `addnode`.
    is_added: bool,
    /// Chosen by the node itself.
    is_automatic: bool,
    /// It is being dialled, or is connected.
    is_busy: bool,
    due: Duration,
    failures: u32,
}

impl Target {
    fn is_persistent(&self) -> bool {
        self.is_fixed || self.is_added
    }
}

impl Dialler {
    pub fn new(config: &NetConfig) -> Self {
        let mut dialler = Self {
            targets: BTreeMap::new(),
            timeouts: Timeouts(config.peer_timeout),
        };
        config
            .connect
            .iter()
            .for_each(|name| dialler.by_user(name).is_fixed = true);
        config
            .add_nodes
            .iter()
            .for_each(|name| dialler.by_user(name).is_added = true);
        dialler
    }

    /// False if it was added before.
    pub fn add(&mut self, name: &str) -> bool {
        !std::mem::replace(&mut self.by_user(name).is_added, true)
    }

    /// False if it was not added.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some(target) = self.targets.get_mut(name).filter(|target| target.is_added) else {
            return false;
        };
        target.is_added = false;
        if !target.is_persistent() && !target.is_busy {
            self.targets.remove(name);
        }
        true
    }

    pub fn try_once(&mut self, name: &str) {
        self.by_user(name);
    }

    pub fn try_automatic(&mut self, name: String) {
        self.targets.entry(name).or_insert(Target {
            is_automatic: true,
            ..Target::default()
        });
    }

    pub fn added(&self) -> Vec<String> {
        let added = self.targets.iter().filter(|(_, target)| target.is_added);
        added.map(|(name, _)| name.clone()).collect()
    }

    pub fn knows(&self, name: &str) -> bool {
        self.targets.contains_key(name)
    }

    /// Whether `name` is about to be dialled for the user, is being dialled, or is connected.
    pub fn is_due_or_busy(&self, name: &str) -> bool {
        let target = self.targets.get(name);
        target.is_some_and(|target| target.is_busy || target.due.is_zero())
    }

    pub fn is_manual(&self, name: &str) -> bool {
        self.targets
            .get(name)
            .is_some_and(|target| !target.is_automatic)
    }

    /// Whether the user has named a peer to stay connected to.
    pub fn has_persistent(&self) -> bool {
        self.targets.values().any(Target::is_persistent)
    }

    pub fn automatic(&self) -> usize {
        self.targets
            .values()
            .filter(|target| target.is_automatic)
            .count()
    }

    /// The targets to dial now. Each must be reported to [`Self::ended`] in the end.
    pub fn take_due(&mut self, now: Duration) -> Vec<String> {
        let due = self
            .targets
            .iter_mut()
            .filter(|(_, target)| !target.is_busy && target.due <= now);
        let take = |(name, target): (&String, &mut Target)| {
            target.is_busy = true;
            name.clone()
        };
        due.map(take).collect()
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
                .is_some_and(|target| !target.is_automatic);
        };
        target.is_busy = false;
        target.due = now + redial_delay(blame, target.failures, self.timeouts);
        target.failures = target.failures.saturating_add(1);
        target.failures == 1
    }

    /// A target that the user names is dialled at once.
    fn by_user(&mut self, name: &str) -> &mut Target {
        let target = self.targets.entry(name.to_owned()).or_default();
        (target.is_automatic, target.due) = (false, Duration::ZERO);
        target
    }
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
