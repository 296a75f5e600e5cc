//! Which epoch to fetch next, of those that the node has pruned without a share.

use std::time::Duration;

use secureprune_bitcoin::history::{Coverage, Epoch};
use tracing::warn;

use super::errand::describe_lack;
use super::lists::Lists;
use crate::chain::BlockIndex;
use crate::consensus::Height;
use crate::history::Pin;
use crate::net::logic::availability::Availability;
use crate::net::logic::context::Context;
use crate::net::report::{Purpose, Rebuild};

/// One epoch is fetched at a time, which bounds the blocks on the disk.
#[derive(Default)]
pub struct Backfill {
    /// Oldest first.
    unshared: Vec<Epoch>,
    /// Its blocks stay until it has its share.
    current: Option<(Epoch, Pin)>,
    next_look: Duration,
    /// Why none of them can be fetched.
    lack: Option<String>,
}

impl Backfill {
    pub fn set_unshared(&mut self, cx: &Context, unshared: Vec<Epoch>) {
        if unshared != self.unshared {
            if let Some((_, pin)) = self.current.take_if(|(epoch, _)| !unshared.contains(epoch)) {
                cx.engine.release_restored(pin);
            }
            (self.unshared, self.next_look) = (unshared, Duration::ZERO);
        }
    }

    pub fn epoch(&self) -> Option<Epoch> {
        self.current.as_ref().map(|(epoch, _)| *epoch)
    }

    /// Takes up the next epoch that is on offer, if there is none under way or that has been stuck
    /// since `stuck_since` for too long. Says whether [`Self::epoch`] has changed.
    pub fn choose(
        &mut self,
        cx: &Context,
        index: &BlockIndex,
        (lists, available): (&Lists, Availability),
        stuck_since: Option<Duration>,
    ) -> bool {
        let before = self.epoch();
        let is_due =
            before.is_none() || stuck_since.is_some_and(|it| cx.now > it + cx.timeouts.answer());
        let Some(last) = (self.unshared.last()).filter(|_| is_due && cx.now >= self.next_look)
        else {
            return false;
        };
        self.next_look = cx.now + cx.timeouts.tick();
        let mut runs = lists.coverage(
            index,
            available,
            index.tip_of(index.live()),
            1..=last.last(),
        );
        let overlaps =
            |run: &Coverage, it: &Epoch| run.first <= it.last() && it.first() <= run.last;
        runs.retain(|run| !run.is_enough() && self.unshared.iter().any(|it| overlaps(run, it)));
        let offered =
            || (self.unshared.iter()).filter(|it| !runs.iter().any(|run| overlaps(run, it)));
        let next = offered()
            .find(|it| Some(**it) > before)
            .or(offered().next());
        let next = next.copied().or(before);

        let lack = runs.first().filter(|_| next.is_none());
        let lack = lack.map(|run| describe_lack(Height::new(run.first), &runs));
        // Every start waits a moment for its peers.
        if lack != self.lack && (lack.is_none() || cx.now > cx.timeouts.answer()) {
            lack.iter()
                .for_each(|lack| warn!("Waiting for shares, to make this node's own: {lack}"));
            self.lack = lack;
        }
        if next != before {
            self.current =
                next.map(|epoch| (epoch, cx.engine.history.restored.pin(epoch.heights())));
        }
        next != before
    }

    /// What waits, while no epoch is under way.
    pub fn report(&self) -> Option<Rebuild> {
        let (first, last) = (self.unshared.first()?, self.unshared.last()?);
        self.current.is_none().then(|| Rebuild {
            purpose: Purpose::Share,
            height: Height::new(first.first()),
            last: Height::new(last.last()),
            waiting_for: self.lack.clone(),
        })
    }
}
