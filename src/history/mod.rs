//! What a node keeps of the blocks that it has pruned: its coded shares, and blocks fetched again.
//!
//! [`plan`] says how long pruning waits for a share, and [`crate::engine::Engine`] does the work.
//! `docs/history.md` has the rules.

pub mod plan;
mod restored;
mod shares;

use rand::Rng;
use secureprune_bitcoin::history::ShareId;

pub use restored::{Pin, RestoredBlocks, Stay};
pub use shares::{Share, ShareStore};

use crate::base::disk::{Durability, StoreError};
use crate::config::ShareChoice;
use crate::store::Layout;

pub struct History {
    /// The share that the node makes of each epoch. Those that it has stay, whatever this is.
    pub own: Option<ShareId>,
    pub shares: ShareStore,
    pub restored: RestoredBlocks,
}

impl History {
    pub fn open(
        layout: &Layout,
        choice: Option<ShareChoice>,
        durability: Durability,
    ) -> Result<Self, StoreError> {
        let shares = ShareStore::open(layout.shares(), durability)?;
        // With one index for all epochs, the same K nodes can rebuild them all.
        let own = choice.and_then(|choice| match choice {
            ShareChoice::Exactly(share) => Some(share),
            ShareChoice::AnyOf(code) => {
                let mut held = shares.all().into_iter().map(|share| share.id());
                let random = || code.share(rand::thread_rng().gen_range(0..code.shares()));
                held.rfind(|id| id.code() == code).or_else(random)
            }
        });
        Ok(Self {
            own,
            shares,
            restored: RestoredBlocks::open(layout.restored())?,
        })
    }
}
