//! `getblocks`: the way of syncing that came before headers.

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, Inventory};
use secureprune_bitcoin::message::Message;

use crate::chain::BlockIndex;
use crate::net::logic::headers::last_shared;

/// The most blocks in one answer.
const BATCH: u32 = 500;

#[derive(Default)]
pub struct Lister {
    /// The last block of a full answer.
    batch_end: Option<BlockHash>,
}

impl Lister {
    /// The blocks of the live chain after the locator and before the stop, unless the first is pruned.
    pub fn answer(&mut self, index: &BlockIndex, request: &GetBlocksMessage) -> Option<Message> {
        let (start, tip) = (
            last_shared(index, &request.locator_hashes),
            index.tip_of(index.live()),
        );
        let last = index.headers.ancestor(tip, start + BATCH).unwrap_or(tip);
        let mut blocks = index.headers.path(start, last);
        let stop = blocks.iter().position(|it| it.hash == request.stop_hash);
        blocks.truncate(stop.unwrap_or(blocks.len()));
        if blocks.first()?.height < index.live().first_held() {
            return None;
        }
        if blocks.len() == BATCH as usize {
            self.batch_end = Some(last.hash);
        }
        let items = blocks.iter().map(|block| Inventory::Block(block.hash));
        Some(Message::Inv(items.collect()))
    }

    /// Once the peer has fetched a full answer, hearing of our tip makes it ask for the next.
    pub fn prompt(&mut self, index: &BlockIndex, served: BlockHash) -> Option<Message> {
        self.batch_end.take_if(|end| *end == served)?;
        let tip = Inventory::Block(index.live().tip().hash);
        Some(Message::Inv(vec![tip]))
    }
}
