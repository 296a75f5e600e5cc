//! What the operator can set for all wallets.

use std::fmt;
use std::str::FromStr;

use bitcoin::Amount;
use miniscript::descriptor::DescriptorType;

use crate::config::WalletConfig;
use crate::formats::descriptor::Descriptor;
use crate::mempool::FeeRate;

/// The wallet flags, with their defaults filled in.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub address_type: AddressType,
    /// Without it, change is of the recipients' kind.
    pub change_type: Option<AddressType>,
    /// The rate while there is no estimate.
    pub fallback_fee: FeeRate,
    pub max_fee: Amount,
}

impl From<&WalletConfig> for Settings {
    fn from(config: &WalletConfig) -> Self {
        let kind = |name: Option<&str>| name?.parse().ok();
        Self {
            address_type: kind(config.address_type).unwrap_or(AddressType::Bech32),
            change_type: kind(config.change_type),
            fallback_fee: config
                .fallback_fee
                .map_or(FeeRate::ONE_PER_VBYTE, FeeRate::from_per_kvb),
            max_fee: config.max_fee.unwrap_or(Amount::from_sat(10_000_000)),
        }
    }
}

/// The kinds of address that a wallet hands out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AddressType {
    Legacy,
    P2shSegwit,
    Bech32,
    Bech32m,
}

impl AddressType {
    pub const ALL: [Self; 4] = [Self::Legacy, Self::P2shSegwit, Self::Bech32, Self::Bech32m];

    /// The kind of `descriptor`'s addresses, if it can hand any out.
    pub(super) fn of(descriptor: &Descriptor) -> Option<Self> {
        use DescriptorType::*;
        match descriptor.template()?.desc_type() {
            Bare => None,
            Pkh | Sh | ShSortedMulti => Some(Self::Legacy),
            ShWpkh | ShWsh | ShWshSortedMulti => Some(Self::P2shSegwit),
            Wpkh | Wsh | WshSortedMulti => Some(Self::Bech32),
            Tr => Some(Self::Bech32m),
        }
    }
}

impl fmt::Display for AddressType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Legacy => "legacy",
            Self::P2shSegwit => "p2sh-segwit",
            Self::Bech32 => "bech32",
            Self::Bech32m => "bech32m",
        })
    }
}

impl FromStr for AddressType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|kind| kind.to_string() == text);
        known.ok_or_else(|| format!("Unknown address type '{text}'"))
    }
}
