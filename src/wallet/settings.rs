//! What the operator can set for all wallets.

use std::fmt;
use std::str::FromStr;

use bitcoin::Amount;
use miniscript::descriptor::DescriptorType;

use crate::config::Config;
use crate::formats::descriptor::Descriptor;
use crate::mempool::FeeRate;

/// The wallet flags, with their defaults filled in.
#[derive(Debug, Clone)]
pub struct Settings {
    pub address_type: AddressType,
    /// Without it, change is of the recipients' kind.
    pub change_type: Option<AddressType>,
    /// How many scripts past the last used one are watched.
    pub keypool: u32,
    /// The rate that a wallet starts with, until `settxfee`.
    pub pay_fee: Option<FeeRate>,
    /// The estimate's target when the caller names none, in blocks.
    pub confirmation_target: u32,
    /// The rate while there is no estimate.
    pub fallback_fee: FeeRate,
    /// Without it, only a rate that the user has named may be below 1 sat/vB.
    pub min_fee: Option<FeeRate>,
    pub max_fee: Amount,
    /// Change that is dust at this rate is not made.
    pub discard_fee: FeeRate,
    /// What spending a coin is expected to cost later. Below it, more inputs are better.
    pub long_term_fee: FeeRate,
    pub avoid_partial_spends: bool,
    /// What avoiding a partial spend may cost when it is not asked for. `None` never tries.
    pub max_grouping_fee: Option<Amount>,
    pub spend_unconfirmed: bool,
    pub reject_long_chains: bool,
    /// The most unconfirmed ancestors of a payment, itself included, besides the mempool's limit.
    pub max_ancestors: Option<u64>,
    /// Likewise for all that it is linked to.
    pub max_linked: Option<u64>,
    pub replaceable: bool,
    pub broadcast: bool,
    /// The command of `-walletnotify`.
    pub notify: Option<String>,
}

impl From<&Config> for Settings {
    fn from(config: &Config) -> Self {
        let (config, mempool) = (&config.wallet, &config.mempool);
        let kind = |name: Option<&str>| name?.parse().ok();
        let rate = |given: Option<Amount>, default| {
            FeeRate::from_per_kvb(given.unwrap_or(Amount::from_sat(default)))
        };
        Self {
            address_type: kind(config.address_type).unwrap_or(AddressType::Bech32),
            change_type: kind(config.change_type),
            keypool: config.keypool.unwrap_or(1000),
            pay_fee: config.pay_fee.map(FeeRate::from_per_kvb),
            confirmation_target: config.confirmation_target.unwrap_or(6),
            fallback_fee: rate(config.fallback_fee, 1000),
            min_fee: config.min_fee.map(FeeRate::from_per_kvb),
            max_fee: config.max_fee.unwrap_or(Amount::from_sat(10_000_000)),
            discard_fee: rate(config.discard_fee, 10_000),
            long_term_fee: rate(config.consolidate_fee, 0),
            avoid_partial_spends: config.avoid_partial_spends,
            max_grouping_fee: config.max_grouping_fee,
            spend_unconfirmed: config.spend_unconfirmed,
            reject_long_chains: config.reject_long_chains,
            max_ancestors: mempool.ancestor_count,
            max_linked: mempool.descendant_count,
            replaceable: config.replaceable,
            broadcast: config.broadcast,
            notify: config.notify.clone(),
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
