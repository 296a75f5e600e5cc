//! Every flag that the node knows. `docs/configuration.md` is checked against these tables.

use super::{chain, indexes, mempool, network, process, rpc, wallet, zmq};

/// A flag's spelling with its value, and what it does.
pub type Flag = (&'static str, &'static str);

#[rustfmt::skip]
const GENERAL: &[Flag] = &[
    ("help", "Print this list"),
    ("version", "Print the version"),
    ("regtest", "Run on regtest, the only chain; required"),
    ("chain=regtest", "The same as -regtest"),
    ("datadir=<dir>", "An existing directory for regtest/ (default: ~/.secureprune)"),
    ("conf=<file>", "The configuration file (default: bitcoin.conf in the data directory)"),
    ("includeconf=<file>", "A further configuration file; only inside the first"),
];

/// The flags that have an effect, under the headings of `-help`.
pub const GROUPS: &[(&str, &[Flag])] = &[
    ("General", GENERAL),
    ("Process and log", process::FLAGS),
    ("Chain", chain::FLAGS),
    ("Indexes", indexes::FLAGS),
    ("Peers", network::FLAGS),
    ("JSON-RPC", rpc::FLAGS),
    ("ZMQ", zmq::FLAGS),
    ("Mempool and mining", mempool::FLAGS),
    ("Wallet", wallet::FLAGS),
];

/// Other spellings of `-help`.
pub const HELP_ALIASES: [&str; 3] = ["h", "?", "help-debug"];

/// Flags that select a chain which we refuse.
pub const OTHER_CHAINS: [&str; 3] = ["testnet", "testnet4", "signet"];

/// Core's options that have nothing to act on here. Each is accepted, and named in the log.
const IGNORED: &str = "\
    acceptstalefeeestimates allowignoredconf asmap banscore \
    blocksxor checkaddrman checkblockindex checkmempool checkpoints \
    dbbatchsize dbcache dblogsize dnsseed enablebip61 \
    fixedseeds flushwallet forcednsseed i2pacceptincoming i2psam ipcbind limitancestorsize \
    limitdescendantsize listenonion maxsigcachesize maxtimeadjustment natpmp par \
    persistmempoolv1 prevoutfetchthreads privdb \
    rpcdoccheck rpcserialversion signer signetchallenge signetseednode swapbdbendian test \
    torcontrol torpassword txreconciliation unsafesqlitesync upnp \
    walletcrosschain";

/// Core's options that a user relies on for safety or for the chain's rules, and why we refuse each.
pub const REFUSED: &[(&str, &str)] = &[
    ("privatebroadcast", "transactions go to every peer"),
    ("vbparams", "no soft fork activates by signalling"),
    (
        "loadblock",
        "Core's blocks have no accumulator; use `secureprune import`",
    ),
];

pub fn ignored() -> impl Iterator<Item = &'static str> {
    IGNORED.split_whitespace()
}

/// The names of the flags in [`GROUPS`].
pub fn supported() -> impl Iterator<Item = &'static str> {
    GROUPS
        .iter()
        .flat_map(|(_, flags)| *flags)
        .map(|(spelling, _)| spelling.split_once('=').map_or(*spelling, |s| s.0))
}

pub fn known() -> Vec<&'static str> {
    let refused = REFUSED.iter().map(|(name, _)| *name);
    supported()
        .chain(ignored())
        .chain(refused)
        .chain(OTHER_CHAINS)
        .chain(HELP_ALIASES)
        .collect()
}

/// Whether `name` is an option of the node or of `secureprune rpc`, which share `bitcoin.conf`.
pub fn exists(name: &str) -> bool {
    known().contains(&name) || super::client::FLAGS.contains(&name)
}

/// The text for `-help`.
pub fn help() -> String {
    let mut text = String::from(
        "Run a node.\n\nUsage: secureprune [node] -regtest [-name=value]...\n\n\
         A switch is turned off with -name=0 or -noname. Each flag can also be a line of\n\
         bitcoin.conf, and SECUREPRUNE_ARGS holds default flags that both override.\n\
         Bitcoin Core's other common options are accepted and ignored.\n",
    );
    for (heading, flags) in GROUPS {
        text += &format!("\nOptions: {heading}\n");
        for (spelling, effect) in *flags {
            text += &format!("  -{spelling:<30} {effect}\n");
        }
    }
    text
}
