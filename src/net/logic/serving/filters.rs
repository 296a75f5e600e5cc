//! BIP157's requests for block filters: which are allowed, and their answers.

use bitcoin::hashes::Hash;
use bitcoin::p2p::message_filter::{CFCheckpt, CFHeaders, CFilter};
use bitcoin::{BlockHash, FilterHeader};
use secureprune_bitcoin::message::{
    BASIC_FILTER, FILTER_CHECKPOINT_INTERVAL, FilterMessage, MAX_FILTER_HEADERS, MAX_FILTERS,
};

use crate::chain::BlockIndex;
use crate::chain::indexes::BlockFilters;
use crate::consensus::{BlockId, Entry, Height};
use crate::engine::Engine;
use crate::net::items::STALE_AGE;

/// An answer waits for an index that is at most this many blocks behind. One that is still being
/// built would hold up all other serving, so there the request goes unanswered, as in Core.
const WAITED_LAG: u32 = 2_000;

/// Why a request ends the connection.
#[derive(Debug, Clone, thiserror::Error)]
pub enum BadFilterRequest {
    #[error("requested unsupported block filter type: {0}")]
    Type(u8),
    #[error("requested invalid block hash: {0}")]
    Block(BlockHash),
    #[error("sent invalid getcfilters/getcfheaders with start height {0} and stop height {1}")]
    Backwards(Height, Height),
    #[error("requested too many cfilters/cfheaders: {0} / {1}")]
    TooMany(u32, u32),
}

#[derive(Clone, Copy)]
enum Kind {
    Filters,
    Headers,
    Checkpoints,
}

/// A request that is allowed.
#[derive(Clone, Copy)]
pub struct FilterRequest {
    kind: Kind,
    start: Height,
    stop: BlockId,
}

impl FilterRequest {
    /// `None` if the message is no request. This reads no disk.
    pub fn of(engine: &Engine, message: &FilterMessage) -> Result<Option<Self>, BadFilterRequest> {
        let (kind, filter_type, start, stop) = match message {
            FilterMessage::GetFilters(it) => {
                (Kind::Filters, it.filter_type, it.start_height, it.stop_hash)
            }
            FilterMessage::GetHeaders(it) => {
                (Kind::Headers, it.filter_type, it.start_height, it.stop_hash)
            }
            FilterMessage::GetCheckpoints(it) => {
                (Kind::Checkpoints, it.filter_type, 0, it.stop_hash)
            }
            _ => return Ok(None),
        };
        let filters = (engine.served_filters()).filter(|_| filter_type == BASIC_FILTER);
        let filters = filters.ok_or(BadFilterRequest::Type(filter_type))?;
        let index = engine.chain.read();
        let entry = (index.headers.get(stop)).filter(|entry| is_allowed(&index, filters, entry));
        let stop = entry.ok_or(BadFilterRequest::Block(stop))?.id();
        let start = Height::new(start);
        if start > stop.height {
            return Err(BadFilterRequest::Backwards(start, stop.height));
        }
        let limit = match kind {
            Kind::Filters => MAX_FILTERS,
            Kind::Headers => MAX_FILTER_HEADERS,
            Kind::Checkpoints => u32::MAX,
        };
        match stop.height - start + 1 {
            count if count > limit => Err(BadFilterRequest::TooMany(count, limit)),
            _ => Ok(Some(Self { kind, start, stop })),
        }
    }

    /// The next answer, and the request for those that remain. `None` if the index cannot give it.
    pub fn answer(self, engine: &Engine) -> Option<(FilterMessage, Option<Self>)> {
        let (chain, filters) = (&engine.chain, engine.indexes.filters.as_ref()?);
        let header_of = |block: BlockId| filters.stored(block.hash)?.header;
        let is_near = chain.read().tip().height <= filters.height() + WAITED_LAG;
        if header_of(self.stop).is_none() && !(is_near && filters.header(chain, self.stop).is_ok())
        {
            tracing::debug!("No filter header yet for block {}", self.stop.hash);
            return None;
        }
        let at = |height: u32| {
            let headers = &chain.read().headers;
            let entry = headers.ancestor(headers.get(self.stop.hash)?, Height::new(height));
            entry.map(Entry::id)
        };
        let (start, stop) = (self.start.to_u32(), self.stop.height.to_u32());
        Some(match self.kind {
            Kind::Filters => {
                let block = at(start)?;
                let filter = filters.filter(chain, block);
                let filter =
                    filter.inspect_err(|why| tracing::debug!("Cannot serve a peer: {why}"));
                let message = CFilter {
                    filter_type: BASIC_FILTER,
                    block_hash: block.hash,
                    filter: filter.ok()?,
                };
                let rest = (start < stop).then_some(Self {
                    start: self.start + 1,
                    ..self
                });
                (FilterMessage::Filter(message), rest)
            }
            Kind::Headers => {
                let hash = |height| Some(filters.stored(at(height)?.hash)?.hash);
                let message = CFHeaders {
                    filter_type: BASIC_FILTER,
                    stop_hash: self.stop.hash,
                    previous_filter_header: match start.checked_sub(1) {
                        Some(before) => header_of(at(before)?)?,
                        None => FilterHeader::all_zeros(),
                    },
                    filter_hashes: (start..=stop).map(hash).collect::<Option<_>>()?,
                };
                (FilterMessage::Headers(message), None)
            }
            Kind::Checkpoints => {
                let header = |number| header_of(at(number * FILTER_CHECKPOINT_INTERVAL)?);
                let headers = (1..=stop / FILTER_CHECKPOINT_INTERVAL).map(header);
                let message = CFCheckpt {
                    filter_type: BASIC_FILTER,
                    stop_hash: self.stop.hash,
                    filter_headers: headers.collect::<Option<_>>()?,
                };
                (FilterMessage::Checkpoints(message), None)
            }
        })
    }
}

/// A block of the active chain, or a recent one that was on it.
fn is_allowed(index: &BlockIndex, filters: &BlockFilters, block: &Entry) -> bool {
    let was_connected = index.is_validated(block.hash) || filters.stored(block.hash).is_some();
    let age = (index.headers.best().header.time).saturating_sub(block.header.time);
    index.is_active(block.id())
        || was_connected && age < STALE_AGE && !block.failed && !index.rests_on_staged(block.id())
}

/// Roughly the bytes of a message, besides its frame.
pub fn filter_reply_size(message: &FilterMessage) -> usize {
    match message {
        FilterMessage::Filter(reply) => reply.filter.len(),
        FilterMessage::Headers(reply) => 32 * reply.filter_hashes.len(),
        FilterMessage::Checkpoints(reply) => 32 * reply.filter_headers.len(),
        _ => 0,
    }
}
