//! The settings of the wallets. `None` leaves the default to them.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use bitcoin::Amount;

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

/// The flags of the wallets.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("disablewallet", "Load no wallet, and offer no wallet methods"),
    ("wallet=<name>", "Load this wallet at start; may repeat"),
    ("walletdir=<dir>", "Where new wallets are stored (default: wallets in regtest/)"),
    ("settings=<file>", "A JSON file that lists the wallets to load at start"),
    ("rescan", "Read the held blocks again for each wallet that is loaded at start"),
    ("walletnotify=<cmd>", "Run this when a wallet's transaction changes: %s txid, %w wallet, %b block, %h height"),
    ("walletbroadcast", "Hand the wallet's transactions to the mempool (default: 1, unless -blocksonly)"),
    ("addresstype=<type>", "legacy, p2sh-segwit, bech32 (default) or bech32m"),
    ("changetype=<type>", "The address type for change"),
    ("keypool=<n>", "How many unused addresses of each descriptor are watched (default: 1000)"),
    ("paytxfee=<BTC/kvB>", "The wallet's fee rate, in place of an estimate"),
    ("txconfirmtarget=<n>", "The blocks within which the wallet's estimate aims to confirm (default: 6)"),
    ("fallbackfee=<BTC/kvB>", "The wallet's fee rate while there is no estimate"),
    ("mintxfee=<BTC/kvB>", "The wallet's lowest fee rate (default: 0.00001)"),
    ("maxtxfee=<BTC>", "The most that the wallet pays in one fee (default: 0.1)"),
    ("discardfee=<BTC/kvB>", "Change that is dust at this rate goes to the fee (default: 0.0001)"),
    ("consolidatefeerate=<BTC/kvB>", "Below this fee rate, spend many small coins rather than few large ones"),
    ("avoidpartialspends", "Spend all the coins of an address together"),
    ("maxapsfee=<BTC>", "Do so anyway if it costs at most this much more (default: 0; -1 for never)"),
    ("spendzeroconfchange", "Spend the wallet's own unconfirmed change (default: 1)"),
    ("walletrejectlongchains", "Make no payment whose unconfirmed chain is too long for the mempool (default: 1)"),
    ("walletrbf", "Signal that payments may be replaced (default: 1)"),
];

/// Every watched script is derived when a wallet is loaded, so more would hold up the start.
const KEYPOOL: RangeInclusive<u32> = 1..=100_000;
const CONFIRMATION_TARGETS: RangeInclusive<u32> = 1..=1008;

#[derive(Clone, Debug)]
pub struct WalletConfig {
    pub disabled: bool,
    /// The wallets to load at start.
    pub load: Vec<String>,
    /// Whether those that were marked with `load_on_startup` are loaded too.
    pub load_marked: bool,
    /// Absolute. It need not exist yet.
    pub directory: Option<PathBuf>,
    pub settings_file: SettingsFile,
    pub rescan: bool,
    pub notify: Option<String>,
    pub broadcast: bool,
    /// One of Core's four names.
    pub address_type: Option<&'static str>,
    pub change_type: Option<&'static str>,
    pub keypool: Option<u32>,
    /// This and the next four are for 1,000 virtual bytes.
    pub pay_fee: Option<Amount>,
    pub fallback_fee: Option<Amount>,
    pub min_fee: Option<Amount>,
    pub discard_fee: Option<Amount>,
    pub consolidate_fee: Option<Amount>,
    pub max_fee: Option<Amount>,
    pub confirmation_target: Option<u32>,
    pub avoid_partial_spends: bool,
    /// What avoiding a partial spend may cost when it is not asked for. `None` never tries.
    pub max_grouping_fee: Option<Amount>,
    pub spend_unconfirmed: bool,
    pub reject_long_chains: bool,
    pub replaceable: bool,
}

/// What `-settings` says. The path is `None` for `-nosettings`.
#[derive(Clone, Debug)]
pub struct SettingsFile {
    pub path: Option<PathBuf>,
    pub is_default: bool,
}

impl WalletConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let types = ["legacy", "p2sh-segwit", "bech32", "bech32m"];
        let address_type = |name| {
            settings.read(name, &types.join(", "), |text| {
                types.into_iter().find(|t| *t == text)
            })
        };
        let amount = |name| settings.lenient(|settings| settings.amount(name));
        let text = |name| settings.string(name).filter(|text| !text.is_empty());
        let settings_file = settings.file("settings", "settings.json");
        Ok(Self {
            disabled: settings.switch("disablewallet")?.unwrap_or(false),
            load: settings.strings("wallet"),
            load_marked: !settings.is_negated("wallet"),
            directory: text("walletdir").map(|path| directory(settings, path)),
            settings_file: SettingsFile {
                is_default: settings_file == Some(settings.chain_dir().join("settings.json")),
                path: settings_file,
            },
            rescan: settings.lenient_switch("rescan").unwrap_or(false),
            notify: text("walletnotify").map(Into::into),
            broadcast: (settings.switch("walletbroadcast")?)
                .unwrap_or(settings.lenient_switch("blocksonly") != Some(true)),
            address_type: address_type("addresstype")?,
            change_type: address_type("changetype")?,
            keypool: within(settings, "keypool", KEYPOOL),
            pay_fee: amount("paytxfee").filter(|rate| *rate > Amount::ZERO),
            fallback_fee: settings.amount("fallbackfee")?,
            min_fee: amount("mintxfee"),
            discard_fee: amount("discardfee"),
            consolidate_fee: amount("consolidatefeerate"),
            max_fee: settings.amount("maxtxfee")?,
            confirmation_target: within(settings, "txconfirmtarget", CONFIRMATION_TARGETS),
            avoid_partial_spends: settings
                .lenient_switch("avoidpartialspends")
                .unwrap_or(false),
            max_grouping_fee: (text("maxapsfee") != Some("-1"))
                .then(|| amount("maxapsfee").unwrap_or_default()),
            spend_unconfirmed: settings
                .lenient_switch("spendzeroconfchange")
                .unwrap_or(true),
            reject_long_chains: settings
                .lenient_switch("walletrejectlongchains")
                .unwrap_or(true),
            replaceable: settings.lenient_switch("walletrbf").unwrap_or(true),
        })
    }
}

/// A number, moved to the nearer end of `range` if it is outside.
fn within(settings: &Settings, name: &str, range: RangeInclusive<u32>) -> Option<u32> {
    let given: i64 = settings.lenient(|settings| settings.number(name))?;
    let (least, most) = range.into_inner();
    let taken = given.clamp(least.into(), most.into());
    if taken != given {
        settings.note(format!(
            "-{name}={given} is outside {least} to {most}. Going on with {taken}"
        ));
    }
    u32::try_from(taken).ok()
}

/// Core refuses a relative path, and one that is no directory.
fn directory(settings: &Settings, given: &str) -> PathBuf {
    let path = settings.chain_dir().join(given);
    if path.as_os_str() != given {
        let path = path.display();
        settings.note(format!(
            "-walletdir is a relative path. Going on with {path}"
        ));
    }
    if !path.is_dir() {
        let path = path.display();
        settings.note(format!(
            "-walletdir {path} is not a directory. The first new wallet will try to make it"
        ));
    }
    path
}
