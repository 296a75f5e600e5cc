//! The settings of the indexes.

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("txindex", "Index the transactions of the blocks held; alone, it implies -prune=0"),
    ("txospenderindex", "Index the spends in the blocks held, for gettxspendingprevout"),
    ("blockfilterindex=<type>", "1 or basic: keep BIP158's filter of each block, pruned or not"),
    ("peerblockfilters", "Serve those filters to peers, under BIP157 (default: off)"),
    ("coinstatsindex", "Keep the totals and the MuHash of the coins after each block, for gettxoutsetinfo"),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IndexConfig {
    pub transactions: bool,
    pub spenders: bool,
    pub filters: bool,
    pub serves_filters: bool,
    pub coin_stats: bool,
}

impl IndexConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let is_on = |name| settings.lenient_switch(name) == Some(true);
        let filters =
            settings.string("blockfilterindex") == Some("basic") || is_on("blockfilterindex");
        let serves_filters = is_on("peerblockfilters");
        if serves_filters && !filters {
            let note =
                "Cannot set -peerblockfilters without -blockfilterindex. Going on without it";
            settings.note(note.into());
        }
        Ok(Self {
            transactions: settings.switch("txindex")?.unwrap_or(false),
            spenders: is_on("txospenderindex"),
            filters,
            serves_filters: serves_filters && filters,
            coin_stats: is_on("coinstatsindex"),
        })
    }
}
