//! The settings of the wallets. `None` leaves the default to them.

use bitcoin::Amount;

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

/// The flags of the wallets.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("disablewallet", "Load no wallet, and offer no wallet methods"),
    ("wallet=<name>", "Load this wallet at start; may repeat"),
    ("addresstype=<type>", "legacy, p2sh-segwit, bech32 (default) or bech32m"),
    ("changetype=<type>", "The address type for change"),
    ("fallbackfee=<BTC/kvB>", "The wallet's fee rate while there is no estimate"),
    ("maxtxfee=<BTC>", "The most that the wallet pays in one fee (default: 0.1)"),
];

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
            fallback_fee: settings.amount("fallbackfee")?,
            max_fee: settings.amount("maxtxfee")?,
        })
    }
}
