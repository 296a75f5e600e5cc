//! What a node holds of its chain's blocks, whole or as shares.

use secureprune_bitcoin::history::{Code, Holding};
use serde::Deserialize;
use serde_json::json;

use super::Node;
use super::status::NO_SUCH_METHOD;
use crate::harness::wait::explain;
use crate::harness::{Result, wait_for};

#[derive(Default, Deserialize)]
struct HistoryInfo {
    held: Vec<Held>,
    ranges: Vec<Range>,
}

#[derive(Deserialize)]
struct Held {
    first: u32,
    last: u32,
    needed: u16,
    index: u16,
}

#[derive(Deserialize)]
struct Range {
    first: u32,
    last: u32,
    blocks_here: bool,
}

impl Node {
    /// Waits until a node with `-historyshare` has its share of each epoch that it has pruned or has
    /// joined after, for as long as it makes progress.
    pub fn wait_for_shares(&self) -> Result<()> {
        let mut seen = None;
        loop {
            let is_done = wait_for("a share of each epoch", || {
                let snapshots = self.rpc.call("getsnapshotinfo", json!([]))?;
                let info = self.rpc.call("gethistoryinfo", json!([]))?;
                let is_done = (snapshots["join"].is_null() && snapshots["building"].is_null())
                    && (info["missing"] == json!([]) && info["rebuilding"] == json!([]));
                let has_moved = seen.replace(info["held"].clone()).as_ref() != Some(&info["held"]);
                Ok((is_done || has_moved).then_some(is_done))
            });
            if is_done.map_err(explain(|| self.last_words()))? {
                return Ok(());
            }
        }
    }

    pub(crate) fn holdings(&self) -> Result<Vec<Holding>> {
        let HistoryInfo { held, ranges } = match self.rpc.call_as("gethistoryinfo", json!([])) {
            Err(error) if error.code() == Some(NO_SUCH_METHOD) => HistoryInfo::default(),
            answer => answer?,
        };
        let shares = held.into_iter().filter_map(|it| {
            let (first, last) = (it.first, it.last);
            let share = Some(Code::new(it.needed)?.share(it.index)?);
            Some(Holding { first, last, share })
        });
        let whole = ranges.iter().filter(|range| range.blocks_here);
        let whole = (whole.map(|range| (range.first, range.last)))
            .chain([(self.rpc.prune_height()?, self.rpc.height()?)]);
        let share = None;
        let whole = whole.map(|(first, last)| Holding { first, last, share });
        Ok(shares.chain(whole).collect())
    }
}
