//! The settings of the mempool and the miner. `None` leaves the default to them.

use std::ops::RangeInclusive;

use bitcoin::{Amount, Weight};

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

/// The flags of the mempool and the miner.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("maxmempool=<MB>", "The mempool's cap (default: 300, or 5 with -blocksonly)"),
    ("mempoolexpiry=<hours>", "How long a transaction may wait (default: 336)"),
    ("persistmempool", "Keep the mempool across restarts (default: on)"),
    ("minrelaytxfee=<BTC/kvB>", "The least fee rate for the mempool (default: 0.000001)"),
    ("incrementalrelayfee=<BTC/kvB>", "What a replacement must add (default: 0.000001)"),
    ("dustrelayfee=<BTC/kvB>", "The fee rate that defines dust (default: 0.00003)"),
    ("blockmintxfee=<BTC/kvB>", "The least fee rate for mined blocks (default: 0.00000001)"),
    ("acceptnonstdtxn", "Let non-standard transactions into the mempool (default: off)"),
    ("datacarrier", "Let OP_RETURN outputs into the mempool (default: on)"),
    ("datacarriersize=<bytes>", "The most OP_RETURN bytes in a transaction (default: 100000)"),
    ("permitbaremultisig", "Let bare multisig outputs into the mempool (default: on)"),
    ("bytespersigop=<n>", "The least size that a signature operation counts as (default: 20)"),
    ("limitclustercount=<n>", "The most linked transactions in the mempool (default and maximum: 64)"),
    ("limitclustersize=<kvB>", "The largest size of linked transactions together (default: 101)"),
    ("limitancestorcount=<n>", "The wallet's limit on unconfirmed ancestors (default: none)"),
    ("limitdescendantcount=<n>", "The wallet's limit on unconfirmed descendants (default: none)"),
    ("mempoolreplacement", "Let a transaction replace those that it outbids (default: on)"),
    ("mempoolfullrbf", "Replace also those that do not signal for it (default: on)"),
    ("blockmaxweight=<n>", "The most weight in a mined block (default: 4000000)"),
    ("blockmaxsize=<vbytes>", "The same in virtual bytes, unless -blockmaxweight is given"),
    ("blockreservedweight=<n>", "How much of that is kept for the header and coinbase (default: 8000)"),
    ("blockversion=<n>", "The version of mined blocks (default: 536870912)"),
    ("printpriority", "Log the fee rate of each transaction chosen for a block (default: off)"),
];

const MAX_BLOCK_WEIGHT: u32 = Weight::MAX_BLOCK.to_wu() as u32;
/// Core's least `-blockreservedweight`.
const MIN_RESERVED_WEIGHT: u32 = 2_000;

/// Fee rates are amounts for 1,000 virtual bytes.
#[derive(Clone, Debug)]
pub struct MempoolConfig {
    pub persist: bool,
    pub max_bytes: Option<u64>,
    pub expiry_seconds: Option<u64>,
    pub min_relay_fee: Option<Amount>,
    pub incremental_fee: Option<Amount>,
    pub dust_fee: Option<Amount>,
    pub block_min_fee: Option<Amount>,
    pub require_standard: bool,
    /// 0 for `-datacarrier=0`.
    pub max_datacarrier: Option<u64>,
    pub permit_bare_multisig: bool,
    pub bytes_per_sigop: Option<u64>,
    pub cluster_count: Option<u64>,
    pub cluster_vsize: Option<u64>,
    pub ancestor_count: Option<u64>,
    pub descendant_count: Option<u64>,
    pub allow_replacement: bool,
    pub full_rbf: bool,
    pub block_max_weight: Option<u64>,
    pub block_reserved_weight: Option<u64>,
    pub block_version: Option<i32>,
    pub log_selection: bool,
}

/// A number in `range`. Anything else is noted, and leaves the default.
fn number_in(settings: &Settings, name: &str, range: RangeInclusive<u32>) -> Option<u64> {
    let expected = format!("a number from {} to {}", range.start(), range.end());
    let read = |text: &str| text.parse().ok().filter(|number| range.contains(number));
    let number: Option<u32> = settings.lenient(|settings| settings.read(name, &expected, read));
    number.map(u64::from)
}

impl MempoolConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let scaled = |name, unit: u64| {
            settings
                .number(name)
                .map(|count| count.map(|count: u32| u64::from(count) * unit))
        };
        let is_blocks_only = settings.lenient_switch("blocksonly") == Some(true);
        let count = |name| number_in(settings, name, 0..=u32::MAX);
        let switch = |name| settings.lenient_switch(name);
        // Core keeps the low 32 bits, so a version with its top bit set may be given as positive.
        let version = |text: &str| text.parse().ok().map(|version: i64| version as i32);
        Ok(Self {
            persist: settings.switch("persistmempool")?.unwrap_or(true),
            max_bytes: scaled("maxmempool", 1_000_000)?.or(is_blocks_only.then_some(5_000_000)),
            expiry_seconds: scaled("mempoolexpiry", 3600)?,
            min_relay_fee: settings.amount("minrelaytxfee")?,
            incremental_fee: settings.amount("incrementalrelayfee")?,
            dust_fee: settings.amount("dustrelayfee")?,
            block_min_fee: settings.amount("blockmintxfee")?,
            require_standard: settings.switch("acceptnonstdtxn")? != Some(true),
            max_datacarrier: match settings.switch("datacarrier")? {
                Some(false) => Some(0),
                _ => scaled("datacarriersize", 1)?,
            },
            permit_bare_multisig: settings.switch("permitbaremultisig")?.unwrap_or(true),
            bytes_per_sigop: count("bytespersigop"),
            cluster_count: number_in(settings, "limitclustercount", 0..=64),
            cluster_vsize: count("limitclustersize").map(|kvb| kvb * 1000),
            ancestor_count: count("limitancestorcount"),
            descendant_count: count("limitdescendantcount"),
            allow_replacement: switch("mempoolreplacement").unwrap_or(true),
            full_rbf: switch("mempoolfullrbf").unwrap_or(true),
            block_max_weight: number_in(settings, "blockmaxweight", 0..=MAX_BLOCK_WEIGHT).or_else(
                || {
                    number_in(settings, "blockmaxsize", 0..=MAX_BLOCK_WEIGHT / 4)
                        .map(|size| 4 * size)
                },
            ),
            block_reserved_weight: number_in(
                settings,
                "blockreservedweight",
                MIN_RESERVED_WEIGHT..=MAX_BLOCK_WEIGHT,
            ),
            block_version: settings
                .lenient(|settings| settings.read("blockversion", "a whole number", version)),
            log_selection: switch("printpriority").unwrap_or(false),
        })
    }
}
