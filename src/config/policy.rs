//! The settings of the mempool and the wallet. `None` leaves the default to them.

use bitcoin::{Amount, Denomination};

use super::error::ConfigError;
use super::settings::Settings;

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
            min_relay_fee: amount(settings, "minrelaytxfee")?,
            incremental_fee: amount(settings, "incrementalrelayfee")?,
            dust_fee: amount(settings, "dustrelayfee")?,
            block_min_fee: amount(settings, "blockmintxfee")?,
            require_standard: settings.switch("acceptnonstdtxn")? != Some(true),
            max_datacarrier: match settings.switch("datacarrier")? {
                Some(false) => Some(0),
                _ => scaled("datacarriersize", 1)?,
            },
            permit_bare_multisig: settings.switch("permitbaremultisig")?.unwrap_or(true),
        })
    }
}

#[derive(Clone, Debug)]
pub struct WalletConfig {
    pub disabled: bool,
    /// The wallets to load at start.
    pub load: Vec<String>,
    /// One of Core's four names.
    pub address_type: Option<&'static str>,
    pub change_type: Option<&'static str>,
    /// For 1,000 virtual bytes.
    pub fallback_fee: Option<Amount>,
    pub max_fee: Option<Amount>,
}

impl WalletConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let types = ["legacy", "p2sh-segwit", "bech32", "bech32m"];
        let address_type = |name| {
            settings.read(name, &types.join(", "), |text| {
                types.into_iter().find(|t| *t == text)
            })
        };
        Ok(Self {
            disabled: settings.switch("disablewallet")?.unwrap_or(false),
            load: settings.strings("wallet"),
            address_type: address_type("addresstype")?,
            change_type: address_type("changetype")?,
            fallback_fee: amount(settings, "fallbackfee")?,
            max_fee: amount(settings, "maxtxfee")?,
        })
    }
}

fn amount(settings: &Settings, name: &str) -> Result<Option<Amount>, ConfigError> {
    settings.read(name, "an amount in BTC, such as 0.0001", |text| {
        Amount::from_str_in(text, Denomination::Bitcoin)
            .ok()
            .filter(|a| *a <= Amount::MAX_MONEY)
    })
}
