//! The pool's settings and limits, with Core's defaults.

use std::fmt;
use std::ops::Add;

use bitcoin::Amount;
use bitcoin::block::Version;

use crate::config::MempoolConfig;
use crate::consensus::MAX_BLOCK_WEIGHT;

/// The most transactions in one cluster, whatever the policy.
pub const MAX_CLUSTER_COUNT: usize = 64;

/// Satoshis per 1,000 virtual bytes. rust-bitcoin's unit is four times coarser than Core's.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FeeRate(u64);

impl FeeRate {
    pub const ZERO: Self = Self(0);
    pub const ONE_PER_VBYTE: Self = Self(1000);

    /// The rate at which 1,000 virtual bytes pay `amount`.
    pub fn from_per_kvb(amount: Amount) -> Self {
        Self(amount.to_sat())
    }

    /// What 1,000 virtual bytes pay.
    pub const fn per_kvb(self) -> Amount {
        Amount::from_sat(self.0)
    }

    /// The rate of `fee` for `vsize` virtual bytes, rounded down.
    pub fn of(fee: Amount, vsize: u64) -> Self {
        Self(fee.to_sat().saturating_mul(1000) / vsize.max(1))
    }

    /// The fee for `vsize` virtual bytes, rounded up.
    pub fn fee(self, vsize: u64) -> Amount {
        Amount::from_sat(self.0.saturating_mul(vsize).div_ceil(1000))
    }
}

impl fmt::Display for FeeRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (whole, part) = (self.0 / 100_000_000, self.0 % 100_000_000);
        write!(f, "{whole}.{part:08} BTC/kvB")
    }
}

impl Add for FeeRate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

/// What the operator can set.
#[derive(Debug, Clone)]
pub struct Policy {
    /// `-acceptnonstdtxn`, negated.
    pub require_standard: bool,
    /// `-minrelaytxfee`.
    pub min_relay_fee: FeeRate,
    /// `-incrementalrelayfee`: what a replacement adds, and an eviction adds to the floor.
    pub incremental_fee: FeeRate,
    /// `-dustrelayfee`.
    pub dust_fee: FeeRate,
    /// `-blockmintxfee`.
    pub block_min_fee: FeeRate,
    /// `-maxmempool`, in bytes.
    pub max_usage: u64,
    /// `-mempoolexpiry`, in seconds.
    pub expiry: u64,
    /// `-datacarriersize`, or 0 for `-datacarrier=0`.
    pub max_datacarrier: u64,
    /// `-permitbaremultisig`.
    pub permit_bare_multisig: bool,
    /// `-bytespersigop`: the weight that one unit of signature operation cost counts as, at least.
    pub bytes_per_sigop: u64,
    /// `-limitclustercount`, at most [`MAX_CLUSTER_COUNT`].
    pub cluster_count: u64,
    /// `-limitclustersize`, in virtual bytes.
    pub cluster_vsize: u64,
    /// `-mempoolreplacement`.
    pub allow_replacement: bool,
    /// `-mempoolfullrbf`: a transaction need not signal to be replaced.
    pub full_rbf: bool,
    /// `-blockmaxweight`.
    pub block_max_weight: u64,
    /// `-blockreservedweight`: the part of that which is set aside for the header and the coinbase.
    pub block_reserved_weight: u64,
    /// `-blockversion`.
    pub block_version: Version,
    /// `-printpriority`.
    pub log_selection: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            require_standard: true,
            min_relay_fee: FeeRate(100),
            incremental_fee: FeeRate(100),
            dust_fee: FeeRate(3000),
            block_min_fee: FeeRate(1),
            max_usage: 300_000_000,
            expiry: 336 * 3600,
            max_datacarrier: 100_000,
            permit_bare_multisig: true,
            bytes_per_sigop: 20,
            cluster_count: MAX_CLUSTER_COUNT as u64,
            cluster_vsize: 101_000,
            allow_replacement: true,
            full_rbf: true,
            block_max_weight: MAX_BLOCK_WEIGHT,
            block_reserved_weight: 8_000,
            block_version: Version::NO_SOFT_FORK_SIGNALLING,
            log_selection: false,
        }
    }
}

impl From<&MempoolConfig> for Policy {
    fn from(config: &MempoolConfig) -> Self {
        let default = Self::default();
        let rate = |given: Option<Amount>, default| given.map_or(default, FeeRate::from_per_kvb);
        let incremental_fee = rate(config.incremental_fee, default.incremental_fee);
        Self {
            require_standard: config.require_standard,
            min_relay_fee: rate(
                config.min_relay_fee,
                default.min_relay_fee.max(incremental_fee),
            ),
            incremental_fee,
            dust_fee: rate(config.dust_fee, default.dust_fee),
            block_min_fee: rate(config.block_min_fee, default.block_min_fee),
            max_usage: config.max_bytes.unwrap_or(default.max_usage),
            expiry: config.expiry_seconds.unwrap_or(default.expiry),
            max_datacarrier: config.max_datacarrier.unwrap_or(default.max_datacarrier),
            permit_bare_multisig: config.permit_bare_multisig,
            bytes_per_sigop: config.bytes_per_sigop.unwrap_or(default.bytes_per_sigop),
            cluster_count: (config.cluster_count.unwrap_or(u64::MAX)).min(default.cluster_count),
            cluster_vsize: config.cluster_vsize.unwrap_or(default.cluster_vsize),
            allow_replacement: config.allow_replacement,
            full_rbf: config.full_rbf && config.allow_replacement,
            block_max_weight: config.block_max_weight.unwrap_or(default.block_max_weight),
            block_reserved_weight: (config.block_reserved_weight)
                .unwrap_or(default.block_reserved_weight),
            block_version: (config.block_version)
                .map_or(default.block_version, Version::from_consensus),
            log_selection: config.log_selection,
        }
    }
}

/// The fee rate that keeps evicted transactions out. It starts to decay once a block has come.
#[derive(Default)]
pub(super) struct FeeFloor {
    rate: FeeRate,
    raised_at: u64,
    decaying: bool,
}

impl FeeFloor {
    const HALF_LIFE: f64 = 12.0 * 3600.0;

    pub fn raise(&mut self, rate: FeeRate, now: u64) {
        *self = Self {
            rate,
            raised_at: now,
            decaying: false,
        };
    }

    pub fn block_connected(&mut self) {
        self.decaying = true;
    }

    pub fn at(&self, now: u64, usage: u64, policy: &Policy) -> FeeRate {
        if !self.decaying || self.rate == FeeRate::ZERO {
            return self.rate;
        }
        let speed = match usage {
            usage if usage < policy.max_usage / 4 => 4.0,
            usage if usage < policy.max_usage / 2 => 2.0,
            _ => 1.0,
        };
        let halvings = now.saturating_sub(self.raised_at) as f64 * speed / Self::HALF_LIFE;
        let rate = FeeRate((self.rate.0 as f64 / halvings.exp2()).round() as u64);
        if rate.0 < policy.incremental_fee.0 / 2 {
            FeeRate::ZERO
        } else {
            rate.max(policy.incremental_fee)
        }
    }
}
