//! The messages of BIP157, by which a light client gets block filters.

use bitcoin::p2p::message_filter::{
    CFCheckpt, CFHeaders, CFilter, GetCFCheckpt, GetCFHeaders, GetCFilters,
};

use crate::encoding::{DecodeError, Input, Output};

/// The type of BIP158's basic filter, the only one there is.
pub const BASIC_FILTER: u8 = 0;
/// The most blocks that `getcfilters` may span.
pub const MAX_FILTERS: u32 = 1_000;
/// The most blocks that `getcfheaders` may span.
pub const MAX_FILTER_HEADERS: u32 = 2_000;
/// The blocks from one header of `cfcheckpt` to the next.
pub const FILTER_CHECKPOINT_INTERVAL: u32 = 1_000;

/// A request for block filters or their headers, or the answer to one.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum FilterMessage {
    /// Asks for a `cfilter` for each block of a range.
    GetFilters(GetCFilters),
    /// One block's filter.
    Filter(CFilter),
    /// Asks for `cfheaders`.
    GetHeaders(GetCFHeaders),
    /// The filter header before a range of blocks, and the hash of each one's filter.
    Headers(CFHeaders),
    /// Asks for `cfcheckpt`.
    GetCheckpoints(GetCFCheckpt),
    /// The filter header at every [`FILTER_CHECKPOINT_INTERVAL`] blocks.
    Checkpoints(CFCheckpt),
}

impl FilterMessage {
    pub(super) fn command(&self) -> &'static str {
        match self {
            Self::GetFilters(_) => "getcfilters",
            Self::Filter(_) => "cfilter",
            Self::GetHeaders(_) => "getcfheaders",
            Self::Headers(_) => "cfheaders",
            Self::GetCheckpoints(_) => "getcfcheckpt",
            Self::Checkpoints(_) => "cfcheckpt",
        }
    }

    /// `None`, with nothing read, if `command` is not one of these.
    pub(super) fn read(command: &str, input: &mut &[u8]) -> Result<Option<Self>, DecodeError> {
        let most_hashes = MAX_FILTER_HEADERS as usize;
        Ok(Some(match command {
            "getcfilters" => Self::GetFilters(input.stock()?),
            "cfilter" => Self::Filter(input.stock()?),
            "getcfheaders" => Self::GetHeaders(input.stock()?),
            "cfheaders" => Self::Headers(CFHeaders {
                filter_type: input.stock()?,
                stop_hash: input.stock()?,
                previous_filter_header: input.stock()?,
                filter_hashes: input.list("the filter hash count", most_hashes, Input::stock)?,
            }),
            "getcfcheckpt" => Self::GetCheckpoints(input.stock()?),
            "cfcheckpt" => Self::Checkpoints(input.stock()?),
            _ => return Ok(None),
        }))
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::GetFilters(message) => out.put(message),
            Self::Filter(message) => out.put(message),
            Self::GetHeaders(message) => out.put(message),
            Self::Headers(message) => out.put(message),
            Self::GetCheckpoints(message) => out.put(message),
            Self::Checkpoints(message) => out.put(message),
        }
    }
}
