//! Every flag that the node knows. `docs/configuration.md` is checked against these tables.

/// The flags that have an effect: the spelling with its value, and what it does.
#[rustfmt::skip]
pub const SUPPORTED: &[(&str, &str)] = &[
    ("help", "Print this list"),
    ("version", "Print the version"),
    ("regtest", "Run on regtest, the only chain; required"),
    ("chain=regtest", "The same as -regtest"),
    ("datadir=<dir>", "An existing directory for regtest/ (default: ~/.secureprune)"),
    ("conf=<file>", "The configuration file (default: bitcoin.conf in the data directory)"),
    ("includeconf=<file>", "A further configuration file; only inside the first"),
    ("daemon", "Run in the background, and return once the node answers"),
    ("daemonwait", "The same as -daemon"),
    ("pid=<file>", "Where to write the process id (default: bitcoind.pid)"),
    ("printtoconsole", "Copy the log to standard output (default: on, unless -daemon)"),
    ("debuglogfile=<file>", "The log (default: debug.log)"),
    ("debug=<category>", "Log more; every category but 0 and none turns on all detail"),
    ("shrinkdebugfile", "Cut a long log at start (default: on, unless -debug)"),
    ("blocknotify=<command>", "Run a shell command at each new tip; %s is the block hash"),
    ("startupnotify=<command>", "Run a shell command once the node has started"),
    ("shutdownnotify=<command>", "Run a shell command before the node stops; may repeat"),
    ("stopatheight=<n>", "Stop once the tip has reached this height"),
    ("mocktime=<seconds>", "Start with the clock held at this time"),
    ("prune=<n>", "0: keep every block; 1: prune on request; a size: prune by snapshot (default)"),
    ("snapshotinterval=<n>", "Blocks between snapshots (default: 1000)"),
    ("snapshotconfirmations=<n>", "Blocks that confirm a snapshot (default: 500)"),
    ("rejoin", "Join again by snapshot when blocks cannot reach the best chain (default: on)"),
    ("assumevalid=0", "When joining, check the scripts and primes of buried blocks too"),
    ("txindex", "Index the transactions of the blocks held; alone, it implies -prune=0"),
    ("listen", "Accept peers (default: on, unless -connect comes without -port or -bind)"),
    ("port=<port>", "The port for peers (default: 18444)"),
    ("bind=<address[:port]>", "Where to accept peers (default: 127.0.0.1); may repeat"),
    ("whitebind=<address:port>", "The same as -bind; permissions before an @ are not used"),
    ("connect=<host[:port]>", "Use only these peers; 0 for no automatic peers; may repeat"),
    ("addnode=<host[:port]>", "Keep a connection to this peer; may repeat"),
    ("maxconnections=<n>", "The most automatic and inbound peers (default: 125)"),
    ("networkactive", "Start with networking on (default: on)"),
    ("bantime=<seconds>", "The default length of a ban (default: 86400)"),
    ("uacomment=<text>", "A comment in the user agent; may repeat"),
    ("peercoinproofs", "Make coin proofs for peers (default: off)"),
    ("peerpatience=<ms>", "How long a peer may take before another is asked (default: 2000)"),
    ("maxbareheaders=<n>", "The most headers ahead of the validated blocks (default: 500000)"),
    ("rpcport=<port>", "The port for JSON-RPC (default: 18443)"),
    ("rpcbind=<address[:port]>", "Where to serve JSON-RPC; needs -rpcallowip; may repeat"),
    ("rpcallowip=<subnet>", "Who may call, besides loopback; may repeat"),
    ("rpcuser=<name>", "The user name that goes with -rpcpassword"),
    ("rpcpassword=<password>", "A password, in place of the cookie"),
    ("rpcauth=<user:salt$hash>", "A further user, with a hashed password; may repeat"),
    ("rpccookiefile=<file>", "Where to write the cookie (default: .cookie)"),
    ("rpccookieperms=<who>", "Who can read the cookie: owner (default), group or all"),
    ("zmqpubhashblock=<endpoint>", "Publish the hash of each block that is connected"),
    ("zmqpubrawblock=<endpoint>", "Publish each block that is connected, in stock form"),
    ("zmqpubhashtx=<endpoint>", "Publish transaction ids"),
    ("zmqpubrawtx=<endpoint>", "Publish transactions"),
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
    ("disablewallet", "Load no wallet, and offer no wallet methods"),
    ("wallet=<name>", "Load this wallet at start; may repeat"),
    ("addresstype=<type>", "legacy, p2sh-segwit, bech32 (default) or bech32m"),
    ("changetype=<type>", "The address type for change"),
    ("fallbackfee=<BTC/kvB>", "The wallet's fee rate while there is no estimate"),
    ("maxtxfee=<BTC>", "The most that the wallet pays in one fee (default: 0.1)"),
];

/// Other spellings of `-help`.
pub const HELP_ALIASES: [&str; 3] = ["h", "?", "help-debug"];

/// Flags that select a chain which we refuse.
pub const OTHER_CHAINS: [&str; 3] = ["testnet", "testnet4", "signet"];

/// Core's options that have nothing to act on here. Each is accepted, and named in the log.
const IGNORED: &str = "\
    acceptstalefeeestimates alertnotify allowignoredconf asmap avoidpartialspends \
    banscore blockfilterindex blockmaxsize blockmaxweight blockreconstructionextratxn \
    blockreservedweight blocksdir blocksonly blocksxor blockversion bytespersigop \
    capturemessages checkaddrman checkblockindex checkblocks checklevel checkmempool checkpoints \
    cjdnsreachable coinstatsindex consolidatefeerate dbbatchsize dbcache dblogsize debugexclude \
    deprecatedrpc discardfee discover dns dnsseed enablebip61 externalip fastprune feefilter \
    fixedseeds flushwallet forcednsseed i2pacceptincoming i2psam ipcbind keypool \
    limitancestorcount limitancestorsize limitclustercount limitclustersize limitdescendantcount \
    limitdescendantsize listenonion logips loglevel loglevelalways logratelimit \
    logsourcelocations logthreadnames logtimemicros logtimestamps maxapsfee maxorphantx \
    maxreceivebuffer maxsendbuffer maxsigcachesize maxtimeadjustment maxtipage maxuploadtarget \
    mempoolfullrbf mempoolreplacement minimumchainwork mintxfee natpmp onion onlynet par \
    paytxfee peerblockfilters peerbloomfilters peertimeout persistmempoolv1 prevoutfetchthreads \
    printpriority privdb proxyrandomize reindex reindex-chainstate rescan rest rpcdoccheck \
    rpcserialversion rpcservertimeout rpcthreads rpcworkqueue seednode server settings signer \
    signetchallenge signetseednode spendzeroconfchange stopafterblockimport swapbdbendian test \
    timeout torcontrol torpassword txconfirmtarget txospenderindex txreconciliation \
    unsafesqlitesync upnp v2transport walletcrosschain walletdir walletnotify walletrbf \
    walletrejectlongchains whitelist whitelistforcerelay whitelistrelay zmqpubhashblockhwm \
    zmqpubhashtxhwm zmqpubrawblockhwm zmqpubrawtxhwm zmqpubsequence zmqpubsequencehwm";

/// Core's options that a user relies on for safety or for the chain's rules, and why we refuse each.
pub const REFUSED: &[(&str, &str)] = &[
    ("proxy", "peers are dialled directly"),
    ("privatebroadcast", "transactions go to every peer"),
    ("rpcwhitelist", "every user may call every method"),
    ("rpcwhitelistdefault", "every user may call every method"),
    ("walletbroadcast", "the wallet always broadcasts"),
    (
        "testactivationheight",
        "every soft fork is active from height 1",
    ),
    ("vbparams", "every soft fork is active from height 1"),
    (
        "loadblock",
        "Core's blocks have no accumulator; use `secureprune import`",
    ),
];

pub fn ignored() -> impl Iterator<Item = &'static str> {
    IGNORED.split_whitespace()
}

/// The names of [`SUPPORTED`].
pub fn supported() -> impl Iterator<Item = &'static str> {
    SUPPORTED
        .iter()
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
         bitcoin.conf. Bitcoin Core's other common options are accepted and ignored.\n\n",
    );
    for (spelling, effect) in SUPPORTED {
        text += &format!("  -{spelling:<30} {effect}\n");
    }
    text
}
