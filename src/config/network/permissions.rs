//! What `-whitelist` and `-whitebind` allow a peer.

use std::net::{IpAddr, SocketAddr};
use std::ops::BitOr;

use ipnet::IpNet;

use super::each;
use crate::config::address::{Endpoint, subnet};
use crate::config::settings::Settings;

/// A set of Bitcoin Core's permissions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Permissions(u8);

impl Permissions {
    pub const NONE: Self = Self(0);
    /// It may set a bloom filter without `-peerbloomfilters`.
    pub const BLOOM_FILTER: Self = Self(1);
    /// Its transactions are taken in spite of `-blocksonly`.
    pub const RELAY: Self = Self(1 << 1);
    /// Its transactions are announced even if the mempool had them.
    pub const FORCE_RELAY: Self = Self((1 << 2) | Self::RELAY.0);
    /// It is served in spite of `-maxuploadtarget` and `-minimumchainwork`.
    pub const DOWNLOAD: Self = Self(1 << 3);
    /// It is never banned or evicted.
    pub const NO_BAN: Self = Self((1 << 4) | Self::DOWNLOAD.0);
    /// It may list the mempool in spite of `-maxuploadtarget`.
    pub const MEMPOOL: Self = Self(1 << 5);
    /// It may send any number of addresses.
    pub const ADDR: Self = Self(1 << 6);
    const ALL: Self = Self((1 << 7) - 1);

    const NAMES: [(&str, Self); 7] = [
        ("bloomfilter", Self::BLOOM_FILTER),
        ("noban", Self::NO_BAN),
        ("forcerelay", Self::FORCE_RELAY),
        ("relay", Self::RELAY),
        ("mempool", Self::MEMPOOL),
        ("download", Self::DOWNLOAD),
        ("addr", Self::ADDR),
    ];

    pub fn has(self, wanted: Self) -> bool {
        self.0 & wanted.0 == wanted.0
    }

    /// In the order of `getpeerinfo`.
    pub fn names(self) -> Vec<&'static str> {
        let held = Self::NAMES.iter().filter(|(_, it)| self.has(*it));
        held.map(|(name, _)| *name).collect()
    }

    fn named(name: &str) -> Option<Self> {
        match name {
            "" => Some(Self::NONE),
            "all" => Some(Self::ALL),
            "bloom" => Some(Self::BLOOM_FILTER),
            _ => (Self::NAMES.iter()).find_map(|(known, it)| (*known == name).then_some(*it)),
        }
    }
}

impl BitOr for Permissions {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What stands before the `@`.
#[derive(Clone, Copy, Debug)]
struct Grant {
    permissions: Permissions,
    to_inbound: bool,
    to_manual: bool,
}

impl Grant {
    /// Splits `[permissions@]rest`. `implicit` is what a value with no `@` grants.
    fn parse(text: &str, implicit: Permissions) -> Option<(Self, &str)> {
        let (words, mut permissions, rest) = match text.split_once('@') {
            Some((words, rest)) => (words, Permissions::NONE, rest),
            None => ("", implicit, text),
        };
        let (mut says_in, mut says_out) = (false, false);
        for word in words.split(',') {
            match word {
                "in" => says_in = true,
                "out" => says_out = true,
                name => permissions = permissions | Permissions::named(name)?,
            }
        }
        let grant = Self {
            permissions,
            to_inbound: says_in || !says_out,
            to_manual: says_out,
        };
        Some((grant, rest))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Whitelist {
    subnets: Vec<(IpNet, Grant)>,
    binds: Vec<(SocketAddr, Permissions)>,
}

impl Whitelist {
    /// `port` is for a `-whitebind` that names none.
    pub(super) fn read(settings: &Settings, port: u16, is_blocks_only: bool) -> Self {
        let mut implicit = Permissions::NO_BAN | Permissions::MEMPOOL;
        if settings
            .lenient_switch("whitelistrelay")
            .unwrap_or(!is_blocks_only)
        {
            implicit = implicit | Permissions::RELAY;
        }
        if settings.lenient_switch("whitelistforcerelay") == Some(true) {
            implicit = implicit | Permissions::FORCE_RELAY;
        }
        let subnets = each(settings, "whitelist", "[permissions@]subnet", |text| {
            let (grant, rest) = Grant::parse(text, implicit)?;
            Some((subnet(rest)?, grant))
        });
        let expected = "known permissions for inbound peers before the @";
        let binds = each(settings, "whitebind", expected, |text| {
            let (grant, rest) = Grant::parse(text, implicit).filter(|(it, _)| !it.to_manual)?;
            Some((Endpoint::parse(rest, port)?.numeric()?, grant.permissions))
        });
        Self { subnets, binds }
    }

    /// For a peer that has come in at the bind `listener`. `host` is `None` if Tor hides it.
    pub fn for_inbound(&self, host: Option<IpAddr>, listener: SocketAddr) -> Permissions {
        let binds = self.binds.iter().filter(|(bind, _)| *bind == listener);
        let by_host = host.map(|host| self.of_host(host, |grant| grant.to_inbound));
        binds.fold(by_host.unwrap_or_default(), |all, (_, more)| all | *more)
    }

    /// For a peer that the user has had the node dial.
    pub fn for_manual(&self, host: IpAddr) -> Permissions {
        self.of_host(host, |grant| grant.to_manual)
    }

    fn of_host(&self, host: IpAddr, applies: impl Fn(&Grant) -> bool) -> Permissions {
        let rules = self.subnets.iter();
        let rules = rules.filter(|(subnet, grant)| subnet.contains(&host) && applies(grant));
        rules.fold(Permissions::NONE, |all, (_, grant)| all | grant.permissions)
    }
}
