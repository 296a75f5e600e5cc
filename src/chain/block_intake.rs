//! Taking a block in: the rules that need no coins, and then holding it.

use std::sync::Arc;

use bitcoin::BlockHash;
use secureprune_bitcoin::DecodeError;

use super::{FullBlock, Refusal, Writer};
use crate::base::disk::StoreError;
use crate::consensus::block::Position;
use crate::consensus::witness::Witnesses;
use crate::consensus::{
    self, Block, BlockError, BlockId, Entry, Form, HeaderError, HeaderRefusal, Height, Hints,
    Params,
};
use crate::store::records::{Body, FileId, Location};

/// A block that is now held.
#[derive(Debug, Clone, Copy)]
pub struct Received {
    pub id: BlockId,
    /// False if it was held before, or has been pruned from the live chain.
    pub is_new: bool,
}

/// A block that decodes and has the transactions of its header.
pub struct Intact {
    block: FullBlock,
    bytes: Vec<u8>,
    hints: Hints,
    witnesses: Witnesses,
    /// The verdict of the rules that need no chain.
    alone: Result<(), BlockError>,
}

/// The block in `bytes`, and its size. As in Core, bytes after one of Bitcoin's own are ignored.
pub fn decode_block(form: Form, bytes: &[u8]) -> Result<(Block, usize), DecodeError> {
    match form.decode_block(bytes) {
        Err(DecodeError::TrailingBytes(extra)) if form == Form::Coinbase => {
            let size = bytes.len() - extra;
            Ok((form.decode_block(&bytes[..size])?, size))
        }
        other => Ok((other?, bytes.len())),
    }
}

impl FullBlock {
    /// The block at `height`, if `bytes` are exactly what its hash covers. That is all that can be
    /// checked of a block whose spent coins are pruned.
    pub fn authentic(params: &Params, height: Height, bytes: &[u8]) -> Option<Self> {
        let block = params.form.decode_block(bytes).ok()?;
        let (txids, witnesses) = Witnesses::of(&block).ok()?;
        witnesses.check(params, height).ok()?;
        Some(Self::new(block, txids, bytes.len()))
    }
}

impl Intact {
    /// This needs no chain, so it runs before the writer is locked.
    ///
    /// Core does not hold a fault found here against the block's hash, lest it be an unknown way to
    /// mutate a block. One of Bitcoin's own blocks is treated alike, so that the two agree on which
    /// headers stand. An extended block goes on to be marked.
    pub fn decode(form: Form, mut bytes: Vec<u8>) -> Result<Self, Refusal> {
        let (block, size) = decode_block(form, &bytes).map_err(Refusal::Undecodable)?;
        bytes.truncate(size);
        let header = block.header();
        if !header.target().is_met_by(header.block_hash()) {
            return Err(HeaderRefusal::Invalid(HeaderError::ProofOfWork).into());
        }
        let (txids, witnesses) = Witnesses::of(&block).map_err(Refusal::Mutated)?;
        let alone = match consensus::block::check_alone(block.transactions(), &txids) {
            Err(error) if form == Form::Coinbase => return Err(error.into()),
            verdict => verdict,
        };
        let block = FullBlock::new(block, txids, bytes.len());
        let hints = Hints::NONE;
        Ok(Self {
            block,
            bytes,
            hints,
            witnesses,
            alone,
        })
    }

    pub fn hash(&self) -> BlockHash {
        self.block.hash
    }

    pub fn parent(&self) -> BlockHash {
        self.block.header.prev_blockhash
    }

    pub fn commits(&self) -> bool {
        self.block.block.commits()
    }

    /// Adds the hints that a peer has sent with it. Only a join that skips the block looks at them.
    pub fn with_hints(self, hints: Hints) -> Self {
        Self { hints, ..self }
    }
}

impl Writer<'_> {
    /// Applies the rules that need no coins, the clock reading `now`, and holds the block.
    pub fn receive(
        &mut self,
        intact: Intact,
        now: u64,
    ) -> Result<Result<Received, Refusal>, StoreError> {
        let Intact {
            block,
            bytes,
            hints,
            witnesses,
            alone,
        } = intact;
        let parent = block.header.prev_blockhash;
        let Some(height) = self
            .chain
            .read()
            .headers
            .get(parent)
            .map(|it| it.height + 1)
        else {
            return Ok(Err(HeaderRefusal::UnknownParent(parent).into()));
        };
        if let Err(mutation) = witnesses.check(&self.chain.params, height) {
            return Ok(Err(Refusal::Mutated(mutation)));
        }
        let id = match self.keep_header(block.header, now) {
            Ok(id) => id,
            Err(refusal) => return Ok(Err(refusal.into())),
        };
        let is_held = {
            let index = self.chain.read();
            let is_pruned = index.depth(&index.live, id).is_some() && !index.is_replaying();
            index.has_body(id.hash) || is_pruned
        };
        if is_held {
            self.chain.mend_block(id.hash, &bytes)?;
            return Ok(Ok(Received { id, is_new: false }));
        }
        if let Err(error) = alone.and_then(|()| self.check(&block, id)) {
            self.mark_failed(id.hash)?;
            return Ok(Err(error.into()));
        }

        let segment = (id.height - id.height.to_u32() % self.chain.segment_length).to_u32();
        let body = Body {
            segment,
            transactions: block.txids.len() as u32,
            is_plain: !block.block.commits(),
            block: self.chain.store.append(FileId::Blocks(segment), bytes)?,
            undo: None,
        };
        self.chain.cache.lock().insert(Arc::new(block));
        self.hold(id.hash, body, hints);
        Ok(Ok(Received { id, is_new: true }))
    }

    /// The rules that need its place, and no coins.
    fn check(&self, block: &FullBlock, id: BlockId) -> Result<(), BlockError> {
        let median_time = {
            let index = self.chain.read();
            (index.headers).median_time_at(index.pinned(id.hash), id.height - 1)
        };
        let position = Position {
            height: id.height,
            time: block.header.time,
            median_time,
        };
        let transactions = block.block.transactions();
        consensus::block::check_at(&self.chain.params, transactions, &block.txids, position)
    }

    /// Holds a block that already lies at `location`, if its header is pinned, it has not been pruned,
    /// and it passes the rules that need no coins.
    pub(super) fn adopt(&mut self, intact: &Intact, segment: u32, location: Location) -> bool {
        let block = &intact.block;
        let wanted = {
            let index = self.chain.read();
            let id = index.headers.get(block.hash).map(Entry::id);
            id.filter(|id| id.height >= index.live.first_held() && !index.has_body(id.hash))
        };
        let is_adopted = wanted.is_some_and(|id| {
            let witnesses = intact.witnesses.check(&self.chain.params, id.height);
            witnesses.is_ok() && intact.alone.is_ok() && self.check(block, id).is_ok()
        });
        if is_adopted {
            let body = Body {
                segment,
                transactions: block.txids.len() as u32,
                is_plain: !block.block.commits(),
                block: location,
                undo: None,
            };
            self.restore_body(block.hash, body);
        }
        is_adopted
    }
}
