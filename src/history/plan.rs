//! How long pruning waits for a share, as a pure function.

use secureprune_bitcoin::history::Epoch;

use crate::consensus::Height;

/// The first epoch, from `start` on, whose blocks must stay. `confirmed` is the height of the confirmed
/// snapshot, and `is_at_hand` says whether the node can read every block of an epoch.
///
/// An epoch that lacks a block waits for it only as long as one more epoch takes, so that it cannot
/// fill the disk. Its share must then come from other nodes' shares.
pub fn open_epoch(
    start: Epoch,
    confirmed: Height,
    has_share: impl Fn(Epoch) -> bool,
    is_at_hand: impl Fn(Epoch) -> bool,
) -> Epoch {
    let mut pairs = start.onward().zip(start.onward().skip(1));
    let open = pairs.find(|(epoch, next)| {
        !has_share(*epoch) && (!is_closed(*next, confirmed) || is_at_hand(*epoch))
    });
    open.map_or(start, |(epoch, _)| epoch)
}

/// Whether the epoch's share is due: no reorg can reach any block of it.
pub fn is_closed(epoch: Epoch, confirmed: Height) -> bool {
    Height::new(epoch.last()) <= confirmed
}

#[cfg(test)]
mod tests {
    use secureprune_bitcoin::history::EPOCH_LENGTH;

    use super::*;

    /// The first height to keep. Epochs go by their first heights.
    fn first_needed(confirmed: u32, shared: &[u32], lacking: &[u32]) -> u32 {
        let is_shared = |epoch: Epoch| shared.contains(&epoch.first());
        let is_at_hand = |epoch: Epoch| !lacking.contains(&epoch.first());
        let start = Epoch::containing(0, EPOCH_LENGTH);
        open_epoch(start, Height::new(confirmed), is_shared, is_at_hand).first()
    }

    #[test]
    fn blocks_stay_until_their_share_is_made() {
        assert_eq!(first_needed(90, &[], &[]), 1);
        assert_eq!(first_needed(1_000, &[], &[]), 1);
        assert_eq!(first_needed(1_000, &[1, 201], &[]), 101);
        assert_eq!(first_needed(250, &[1, 101], &[]), 201);
    }

    #[test]
    fn an_epoch_that_lacks_a_block_is_given_up_one_epoch_later() {
        assert_eq!(first_needed(199, &[], &[1]), 1);
        assert_eq!(first_needed(200, &[], &[1]), 101);
    }
}
