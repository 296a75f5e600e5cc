//! The settings of the mempool and the miner. `None` leaves the default to them.

use bitcoin::Amount;

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

/// The flags of the mempool and the miner.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("maxmempool=<MB>", "The mempool's cap (default: 300)"),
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
];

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
}

impl MempoolConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let scaled = |name, unit: u64| {
            settings
                .number(name)
                .map(|count| count.map(|count: u32| u64::from(count) * unit))
        };
        Ok(Self {
            persist: settings.switch("persistmempool")?.unwrap_or(true),
            max_bytes: scaled("maxmempool", 1_000_000)?,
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
        })
    }
}
