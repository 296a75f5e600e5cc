//! What the history manager tells of itself.

use secureprune_bitcoin::history::coverage;

use super::{HistoryManager, Key};
use crate::consensus::Height;
use crate::net::PeerId;
use crate::net::logic::availability::Availability;
use crate::net::logic::context::Context;
use crate::net::report::{HistoryRange, HistoryReport, Rebuild};

impl HistoryManager {
    /// `None` once the errand is done.
    pub fn errand(&self, key: Key) -> Option<Rebuild> {
        self.errands.get(&key)?.report(key)
    }

    /// See [`Lists::sharers`](super::Lists::sharers).
    pub fn sharers(&self, cx: &Context, available: Availability) -> Vec<(PeerId, Height)> {
        self.lists.sharers(&cx.engine.chain.read(), available)
    }

    /// Whether any share is on offer, or held.
    pub fn has_shares(&self, cx: &Context) -> bool {
        self.lists.is_any_offered() || !cx.engine.history.shares.all().is_empty()
    }

    /// How the best chain that can be rebuilt fares, or else the best that cannot.
    pub fn catch_up(&self) -> Option<Rebuild> {
        let errands = self.errands.range(..=Key::CatchUp(usize::MAX));
        let reports = errands.filter_map(|(key, errand)| errand.report(*key));
        reports.min_by_key(|report| report.waiting_for.is_some())
    }

    /// The ranges are those of the best chain that is known.
    pub fn report(&self, cx: &Context, available: Availability) -> HistoryReport {
        let index = &*cx.engine.chain.read();
        let better = available.headers.better_tips(index);
        let tip = better
            .first()
            .copied()
            .unwrap_or(index.tip_of(index.live()));
        let heights = 1..=tip.height.to_u32();
        let offered = self.lists.of_peers(index, available, tip);
        let own = self.lists.of_node(index, tip);

        let mut ranges = Vec::new();
        for here in coverage(own.clone(), heights) {
            for peers in coverage(offered.iter().copied(), here.first..=here.last) {
                let all = offered.iter().chain(&own).copied();
                let runs = coverage(all, peers.first..=peers.last).into_iter();
                ranges.extend(runs.map(|together| HistoryRange {
                    is_held: here.is_whole,
                    peers: peers.clone(),
                    together,
                }));
            }
        }
        let errands = self.errands.iter();
        let rebuilding = errands.filter_map(|(key, errand)| errand.report(*key));
        HistoryReport {
            ranges,
            rebuilding: rebuilding.chain(self.backfill.report()).collect(),
        }
    }
}
