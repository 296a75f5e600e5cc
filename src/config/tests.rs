//! Tests of the configuration, from flags and files to a [`Config`].

use std::fs;

use bitcoin::Amount;

use super::*;

/// Loads `flags` over a data directory that holds `files`.
fn load_with<T>(
    load: impl Fn(&[OsString]) -> Result<T, ConfigError>,
    files: &[(&str, &[u8])],
    flags: &str,
) -> Result<T, String> {
    let dir = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    let datadir = dir.path().to_str().unwrap();
    let mut args = vec![format!("-datadir={datadir}").into()];
    args.extend(flags.split_whitespace().map(OsString::from));
    load(&args).map_err(|error| error.to_string().replace(datadir, "DIR"))
}

fn load(conf: impl AsRef<[u8]>, flags: &str) -> Result<Config, String> {
    load_with(Config::load, &[("bitcoin.conf", conf.as_ref())], flags)
}

#[track_caller]
fn regtest(conf: &str, flags: &str) -> Config {
    load(conf, &format!("-regtest {flags}")).unwrap()
}

#[track_caller]
fn assert_refused(conf: impl AsRef<[u8]>, flags: &str, expected: &str) {
    let error = load(conf, flags).unwrap_err();
    assert!(error.contains(expected), "{expected:?} is not in {error:?}");
}

fn notes_with(config: &Config, text: &str) -> usize {
    config.notes.iter().filter(|n| n.contains(text)).count()
}

fn shown<T: ToString>(items: &[T]) -> Vec<String> {
    items.iter().map(T::to_string).collect()
}

#[test]
fn the_defaults_are_cores_ports_on_loopback_with_pruning() {
    let config = regtest("", "");
    assert_eq!(shown(&config.net.binds), ["127.0.0.1:18444"]);
    assert_eq!((config.rpc.port, config.rpc.binds.len()), (18443, 0));
    assert_eq!(config.prune, Prune::Automatic);
    assert_eq!(config.snapshot_interval.get(), 1000);
    assert_eq!(config.snapshot_confirmations.get(), 500);
    assert!(config.chain_dir.ends_with("regtest"));
    let cookie = config.chain_dir.join(".cookie");
    assert!(matches!(config.rpc.login, Login::Cookie(path) if path == cookie));
    assert_eq!(
        config.process.log_file,
        Some(config.chain_dir.join("debug.log"))
    );
    assert!(config.process.print_to_console);
    assert!(!regtest("", "-daemon").process.print_to_console);
}

#[test]
fn the_command_line_beats_the_section_which_beats_the_top() {
    let bantime = |conf, flags| regtest(conf, flags).net.ban_time;
    let both = "bantime=1\n[regtest]\nbantime=2\n";
    assert_eq!(bantime("bantime=1", ""), 1);
    assert_eq!(bantime(both, ""), 2);
    assert_eq!(bantime("bantime=1\nregtest.bantime=2", ""), 2);
    assert_eq!(bantime(both, "--bantime=3"), 3);
    assert_eq!(bantime("[main]\nbantime=1\n[test]\nbantime=x", ""), 86_400);
}

#[test]
fn a_repeated_key_counts_first_in_a_file_and_last_on_the_command_line() {
    assert_eq!(regtest("bantime=1\nbantime=2", "").net.ban_time, 1);
    assert_eq!(regtest("", "-bantime=1 -bantime=2").net.ban_time, 2);
}

#[test]
fn lists_add_up_until_a_negation() {
    let conf = "uacomment=top\n[regtest]\nuacomment=section";
    let comments = |flags| regtest(conf, flags).net.user_agent_comments;
    assert_eq!(comments("-uacomment=a"), ["a", "section", "top"]);
    assert!(comments("-uacomment=a -nouacomment").is_empty());
    // As in Core, a value after the negation brings the file's back.
    let revived = comments("-uacomment=a -nouacomment -uacomment=b");
    assert_eq!(revived, ["b", "section", "top"]);
}

/// With `defaults` in `SECUREPRUNE_ARGS`.
fn over(defaults: &str, conf: &str, flags: &str) -> Result<Config, String> {
    let load = |args: &[OsString]| Config::load_over(args, format!("-regtest {defaults}").as_ref());
    load_with(load, &[("bitcoin.conf", conf.as_ref())], flags)
}

#[test]
fn the_file_and_the_command_line_override_the_default_flags() {
    let bantime = |conf, flags| {
        over("-bantime=9 --bantime=1", conf, flags)
            .unwrap()
            .net
            .ban_time
    };
    assert_eq!(bantime("", ""), 1);
    assert_eq!(bantime("bantime=2", ""), 2);
    assert_eq!(bantime("[regtest]\nbantime=3", ""), 3);
    assert_eq!(bantime("[main]\nbantime=3", "-maxconnections=5"), 1);
    assert_eq!(bantime("", "-bantime=4"), 4);
    assert!(
        !over("-txindex", "notxindex=1", "")
            .unwrap()
            .indexes
            .transactions
    );
    assert!(
        over("-notxindex", "txindex=1", "")
            .unwrap()
            .indexes
            .transactions
    );
    assert_eq!(over("-rpcport=7", "", "").unwrap().rpc.port, 7);
    assert!(
        !over("-noconf", "txindex=1", "")
            .unwrap()
            .indexes
            .transactions
    );

    let comments = |defaults, conf, flags| {
        let config = over(defaults, conf, flags).unwrap();
        config.net.user_agent_comments
    };
    let two = "-uacomment='a b'\r\n\t\"-uacomment=c\"\\ d # -uacomment=e";
    assert_eq!(comments(two, "", ""), ["a b", "c d"]);
    assert_eq!(comments(two, "uacomment=f", ""), ["f"]);
    assert_eq!(comments(two, "uacomment=f", "-uacomment=g"), ["g", "f"]);
    assert!(comments(two, "", "-nouacomment").is_empty());
    assert_eq!(comments("-nouacomment", "uacomment=f", ""), ["f"]);

    let client = |args: &[OsString]| ClientConfig::load_over(args, "-prune=0 -rpcport=7".as_ref());
    assert_eq!(load_with(client, &[], "").unwrap().address, "127.0.0.1:7");
}

#[test]
fn the_log_names_the_default_flags_but_no_password() {
    let config = over(
        "-prune=0 -bantime=1 -nolisten -rpcpassword=secret",
        "",
        "-bantime=2",
    );
    let line = "SECUREPRUNE_ARGS: -regtest -prune=0 -bantime=1 (overridden) -nolisten \
                -rpcpassword=****";
    assert_eq!(notes_with(&config.unwrap(), line), 1);
}

#[test]
fn a_fault_in_the_default_flags_names_the_variable() {
    for (defaults, cause) in [
        ("-rpcpassword='secret", "a quote is not closed"),
        ("-rpcpassword=my secret", "each word must be a flag"),
        ("''", "each word must be a flag"),
        ("-rpcpasword=secret", "did you mean -rpcpassword?"),
        ("-", "Invalid parameter"),
        ("-prune=-1", "Invalid value '-1' for -prune"),
        ("-includeconf=more.conf", "only in a configuration file"),
        ("-privatebroadcast", "not safe to ignore"),
    ] {
        let error = over(defaults, "", "").unwrap_err();
        assert!(error.contains("in SECUREPRUNE_ARGS"), "{error}");
        assert!(
            error.contains(cause) && !error.contains("secret"),
            "{error}"
        );
    }
}

#[test]
fn a_switch_has_cores_spellings() {
    for (conf, flags, on) in [
        ("", "-txindex", true),
        ("", "-txindex=2", true),
        ("", "-notxindex=0", true),
        ("txindex=1", "", true),
        ("txindex=", "", true),
        ("txindex=1", "-txindex=0", false),
        ("txindex=1", "-notxindex", false),
        ("txindex=1\n[regtest]\nnotxindex=1", "", false),
    ] {
        assert_eq!(
            regtest(conf, flags).indexes.transactions,
            on,
            "{conf} {flags}"
        );
    }
    assert_eq!(regtest("", "-nodebuglogfile").process.log_file, None);
    assert!(matches!(
        regtest("", "-norpccookiefile").rpc.login,
        Login::Nobody
    ));
}

#[test]
fn a_port_at_the_top_of_the_file_is_mainnets() {
    let conf = "regtest=1\nrpcport=8332\n";
    assert_refused(
        conf,
        "",
        "[regtest] section (it is on line 2 of DIR/bitcoin.conf)",
    );
    assert_eq!(regtest(conf, "-rpcport=7").rpc.port, 7);
    assert_eq!(
        regtest(&format!("{conf}[regtest]\nrpcport=8"), "").rpc.port,
        8
    );
}

#[test]
fn conf_and_includeconf_name_files_in_the_data_directory() {
    let files: [(&str, &[u8]); 4] = [
        ("bitcoin.conf", b"bantime=1"),
        ("other.conf", b"includeconf=more.conf\nmaxconnections=2"),
        ("more.conf", b"bantime=3\nincludeconf=last.conf"),
        ("last.conf", b"txindex=1"),
    ];
    let load = |flags| load_with(Config::load, &files, &format!("-regtest {flags}"));
    let config = load("-conf=other.conf").unwrap();
    assert_eq!((config.net.max_connections, config.net.ban_time), (2, 3));
    assert!(!config.indexes.transactions);
    let warnings = &config.process.warnings;
    assert!(matches!(&warnings[..], [only] if only.ends_with("ignoring -includeconf=last.conf")));
    for flags in ["-noconf", "-conf=other.conf -noincludeconf"] {
        assert_eq!(load(flags).unwrap().net.ban_time, 86_400, "{flags}");
    }
    assert!(load("-conf=gone").unwrap_err().contains("DIR/gone"));
    assert!(load("-conf=.").unwrap_err().contains("directory"));
    assert!(load("-includeconf=more.conf").is_err());
}

#[test]
fn the_file_may_name_the_data_directory() {
    let dir = tempfile::tempdir().unwrap();
    let conf = dir.path().join("node.conf");
    fs::write(
        &conf,
        format!("regtest=1\ndatadir={}", dir.path().display()),
    )
    .unwrap();
    let config = Config::load(&[format!("-conf={}", conf.display()).into()]).unwrap();
    assert_eq!(config.chain_dir, dir.path().join("regtest"));
    assert_refused(
        "",
        "-regtest -datadir=/no/such",
        "\"/no/such\" does not exist",
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = "regtest=1\n# Zoë's node\n[regtest]\nrpcpassword=pä ss\nrpcport=7\n";
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    };
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let spaced = clean.replace('=', " =\t").replace('\n', " \u{a0}\n\n  ");
    for bytes in [
        clean.into(),
        clean.trim_end().into(),
        clean.replace('\n', "\r").into(),
        clean.replace("[regtest]", "[ regtest ] # ours").into(),
        format!("{clean}\x1a").into(),
        spaced.into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        windows.into(),
    ] {
        let rpc = load(&bytes, "").unwrap().rpc;
        assert_eq!(rpc.port, 7, "{bytes:?}");
        assert!(matches!(rpc.login, Login::Password { password, .. } if password == "pä ss"));
    }
    // A legacy code page does no harm in a comment.
    assert!(load(b"# Zo\xeb\nregtest=1", "").is_ok());
}

#[test]
fn an_ambiguous_line_is_an_error_with_its_number() {
    let lines: [(&[u8], &str); 13] = [
        (b"txindex", "name=1"),
        (b"-txindex=1", "without leading -"),
        (b"txindex=true", "1 or 0"),
        (b"txindex=\"1\"", "1 or 0"),
        ("uacomment=a\u{a0}b".as_bytes(), "unsafe characters"),
        (b"notxindex=yes", "1 or 0"),
        (b"[regtest", "[section]"),
        (b"=1", "one option name"),
        (b"rpc user=me", "one option name"),
        (b"rpcpassword=secret#1", "using # in rpcpassword"),
        (b"rpcpassword=secret\xe9", "save the file as UTF-8"),
        (b"fallbackfee=0,0002", "an amount in BTC"),
        (b"conf=other.conf", "includeconf"),
    ];
    for (line, cause) in lines {
        let error = load([b"regtest=1\r\n\r\n", line].concat(), "").unwrap_err();
        assert!(error.contains("line 3 of DIR/bitcoin.conf"), "{error}");
        assert!(
            error.contains(cause) && !error.contains("secret"),
            "{error}"
        );
    }
    assert_refused(vec![b'#'; 5 << 20], "", "larger than 4 MiB");
}

#[test]
fn a_bad_value_is_refused_with_its_flag() {
    for flag in [
        "-port=0",
        "-rpcport=65536",
        "-prune=-1",
        "-snapshotinterval=0",
        "-historyshare=1",
        "-historyshare=1025",
        "-snapshotconfirmations=many",
        "-bind=nowhere",
        "-rpcbind=a/b",
        "-rpcallowip=10.0.0.0/33",
        "-rpcauth=user:nohash",
        "-zmqpubrawtx=28332",
        "-minrelaytxfee=0.000000001",
    ] {
        let (name, value) = flag.split_once('=').unwrap();
        let expected = format!("Invalid value '{value}' for {name} on the command line");
        assert_refused("regtest=1", flag, &expected);
    }
    assert_refused("regtest=1", "-uacomment=a/b", "(a/b) contains unsafe");
    assert_refused("", "-regtest -port 5", "unexpected token '5'");
}

#[test]
fn a_share_is_kept_only_by_a_node_that_prunes() {
    let code = secureprune_bitcoin::history::Code::new(4).unwrap();
    let choice = |flags| regtest("historyshare=4", flags).history_share;
    assert_eq!(choice(""), Some(ShareChoice::AnyOf(code)));
    assert_eq!(
        choice("-historyshareindex=507"),
        code.share(507).map(ShareChoice::Exactly)
    );
    for flags in ["-prune=0", "-historyshare=0", "-nohistoryshare"] {
        assert_eq!(choice(flags), None, "{flags}");
    }
    assert_refused(
        "regtest=1",
        "-historyshare=4 -historyshareindex=508",
        "expected 0 to 507",
    );
    assert_eq!(
        notes_with(&regtest("historyshareindex=1", ""), "needs -historyshare"),
        1
    );
}

#[test]
fn an_unknown_flag_suggests_the_nearest() {
    for (flag, nearest) in [
        ("-rpcprot=1", "-rpcport"),
        ("-RegTest", "-regtest"),
        ("--snapshot-interval=5", "-snapshotinterval"),
        ("-nolistn", "-listen"),
    ] {
        assert_refused("", flag, &format!("did you mean {nearest}?"));
    }
}

#[test]
fn an_unknown_key_in_the_file_is_only_logged() {
    let config = regtest("txindx=1\nrpcwait=1\n[regtset]\nprune=0", "");
    assert_eq!(notes_with(&config, "did you mean -txindex?"), 1);
    assert_eq!(notes_with(&config, "no section [regtset]"), 1);
    assert_eq!(notes_with(&config, "rpcwait"), 0);
    assert_eq!(config.prune, Prune::Automatic);
}

#[test]
fn only_regtest_is_run() {
    for flags in [
        "",
        "-regtest=0",
        "-testnet",
        "-testnet4",
        "-regtest -signet",
        "-chain=main",
    ] {
        assert_refused("", flags, "runs only on regtest");
    }
    assert_refused("signet=1", "-regtest", "-signet selects another chain");
    assert!(load("chain=regtest\ntestnet=0", "").is_ok());
}

#[test]
fn options_that_mean_nothing_here_share_one_log_line() {
    let flags = "-server -dnsseed=0 -natpmp=0 -listenonion=0 -nodiscover";
    let config = regtest("dbcache=450", flags);
    let line = "no effect here: -dbcache -dnsseed -listenonion -natpmp";
    assert_eq!(notes_with(&config, line), 1);
}

#[test]
fn options_that_guard_something_are_not_ignored() {
    for flag in ["-vbparams=testdummy:0:1", "-privatebroadcast"] {
        assert_refused("regtest=1", flag, "not safe to ignore");
    }
    regtest(
        "proxy=",
        "-walletbroadcast -rpcwhitelistdefault=0 -noprivatebroadcast",
    );
}

#[test]
fn prune_and_txindex_decide_what_is_kept() {
    for (flags, prune, note) in [
        ("-prune=0", Prune::Archive, None),
        ("-noprune", Prune::Archive, None),
        ("-prune=1", Prune::Manual, None),
        ("-prune=550", Prune::Automatic, Some("the size is not used")),
        ("-txindex", Prune::Archive, Some("keeps every block")),
        ("-txindex=0", Prune::Automatic, None),
        ("-txindex -prune=1", Prune::Manual, None),
        (
            "-txindex -prune=550",
            Prune::Automatic,
            Some("confirmed snapshot"),
        ),
    ] {
        let config = regtest("", &format!("-noconf {flags}"));
        assert_eq!(config.prune, prune, "{flags}");
        assert_eq!(
            notes_with(&config, note.unwrap_or("")),
            note.iter().len(),
            "{flags}"
        );
    }
}

#[test]
fn listening_follows_connect_port_and_bind() {
    let cases: [(&str, &[&str]); 9] = [
        ("-listen=0", &[]),
        ("-connect=0", &[]),
        ("-connect=0 -listen", &["127.0.0.1:18444"]),
        ("-noconnect -port=5", &["127.0.0.1:5"]),
        ("-bind=0.0.0.0 -port=5", &["0.0.0.0:5"]),
        ("-bind=::1 -bind=[::1]:6", &["[::1]:18444", "[::1]:6"]),
        ("-bind=localhost:5 -bind=127.0.0.1:5", &["127.0.0.1:5"]),
        ("-bind=127.0.0.1=onion -port=5", &["127.0.0.1:6"]),
        ("-whitebind=noban,relay@127.0.0.1:7", &["127.0.0.1:7"]),
    ];
    for (flags, binds) in cases {
        assert_eq!(shown(&regtest("", flags).net.binds), binds, "{flags}");
    }
    assert_refused("regtest=1", "-listen=0 -bind=::1", "-listen=0");

    let net = regtest("", "-connect=0 -addnode=a -addnode=b:1").net;
    assert!(!net.automatic_peers && net.connect.is_empty());
    assert_eq!(net.add_nodes, ["a", "b:1"]);
}

#[test]
fn rpc_leaves_loopback_only_with_both_flags() {
    for flags in ["-rpcbind=0.0.0.0", "-rpcallowip=0.0.0.0/0"] {
        let config = regtest("", flags);
        assert!(config.rpc.binds.is_empty());
        assert_eq!(notes_with(&config, "stays on loopback"), 1);
    }
}

#[test]
fn a_containers_command_line_is_taken() {
    let user = format!("-rpcauth=lnd:5a17${}", "0".repeat(64));
    let flags = "-server=1 -regtest=1 -debug=1 -printtoconsole -txindex=1 -dnsseed=0 -upnp=0 \
        -zmqpubrawblock=tcp://0.0.0.0:28334 -zmqpubrawtx=tcp://0.0.0.0:28335 \
        -rpcbind=0.0.0.0 -rpcbind=bitcoind:1 -rpcallowip=172.16.0.0/12 -rpcallowip=::/0 -rest \
        -listen=1 -listenonion=0 -fallbackfee=.0002 -blockfilterindex=1 -peerblockfilters=1";
    let config = load("", &format!("{flags} {user}")).unwrap();
    assert_eq!(shown(&config.rpc.binds), ["0.0.0.0:18443", "bitcoind:1"]);
    assert_eq!(config.rpc.users[0].name, "lnd");
    assert_eq!(config.wallet.fallback_fee, Some(Amount::from_sat(20_000)));
    assert_eq!((config.zmq.len(), config.prune), (2, Prune::Archive));
}

#[test]
fn a_lightning_developers_file_is_taken() {
    let conf = "regtest=1\ndaemon=1\nserver=1\ndebug=rpc\nrpcworkqueue=128\nrpcthreads=16\n\
        deprecatedrpc=warnings\nmempoolfullrbf=1\nwhitelist=127.0.0.1\nv2transport=0\n\
        addresstype=bech32m\nzmqpubrawtx=unix:/tmp/tx\nzmqpubsequence=tcp://127.0.0.1:1\n\
        [main]\nprune=550\nproxy=127.0.0.1:9050\n\
        [regtest]\nrpcuser=me\nrpcpassword=a=b\nport=5\nwallet=miner\nminrelaytxfee=0\n";
    let config = load(conf, "").unwrap();
    assert!(config.process.daemon && config.process.debug);
    assert!(matches!(&config.rpc.login, Login::Password { password, .. } if password == "a=b"));
    assert!(
        matches!(&config.zmq[..], [p, _] if p.topic == Topic::RawTx && p.endpoint == "ipc:///tmp/tx")
    );
    assert_eq!(config.wallet.load, ["miner"]);
    assert_eq!(config.mempool.min_relay_fee, Some(Amount::ZERO));
    assert_eq!(notes_with(&config, "unknown"), 0);
}

#[test]
fn the_client_finds_the_node_as_bitcoin_cli_does() {
    let address = |conf: &str, flags| {
        let files = [("bitcoin.conf", conf.as_bytes())];
        load_with(ClientConfig::load, &files, flags).map(|config| config.address)
    };
    for (conf, flags, expected) in [
        ("", "", "127.0.0.1:18443"),
        ("txindex=1\n[regtest]\nrpcport=5", "", "127.0.0.1:5"),
        ("rpcconnect=node:6", "-regtest", "node:6"),
        ("rpcconnect=node:6", "-rpcport=7", "node:7"),
        ("", "-rpcconnect=::1", "[::1]:18443"),
    ] {
        assert_eq!(address(conf, flags).unwrap(), expected);
    }
    assert!(
        address("", "-rpcconnect=node:x")
            .unwrap_err()
            .contains("-rpcconnect")
    );
    assert!(
        address("", "-testnet")
            .unwrap_err()
            .contains("only on regtest")
    );
}

#[test]
fn no_flag_is_in_two_tables() {
    let mut names = flags::known();
    names.sort_unstable();
    assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
}

#[test]
fn the_configuration_page_lists_exactly_these_flags() {
    let page = include_str!("../../docs/configuration.md");
    let (tables, ignored) = page.split_once("### Accepted, with no effect").unwrap();
    let rows: Vec<_> = tables
        .lines()
        .filter(|row| row.starts_with("| `-"))
        .collect();
    let supported = flags::GROUPS.iter().flat_map(|(_, flags)| *flags);
    let flags = supported.chain(flags::REFUSED);
    let expected: Vec<_> = flags
        .map(|(flag, text)| format!("| `-{flag}` | {text} |"))
        .collect();
    assert_eq!(rows, expected);
    let mut listed: Vec<_> = ignored
        .split('`')
        .filter_map(|word| word.strip_prefix('-'))
        .collect();
    listed.sort_unstable();
    assert_eq!(listed, Vec::from_iter(flags::ignored()));
}

/// The flags that the first release ignored, and that now have an effect.
const ONCE_IGNORED: &str = "\
    blockfilterindex coinstatsindex peerblockfilters peerbloomfilters txospenderindex \
    alertnotify avoidpartialspends blockmaxsize blockmaxweight blockreservedweight blocksdir \
    blockreconstructionextratxn fastprune feefilter \
    blocksonly blockversion bytespersigop capturemessages checkblocks checklevel cjdnsreachable \
    consolidatefeerate debugexclude deprecatedrpc discardfee discover dns externalip keypool \
    limitancestorcount limitclustercount limitclustersize limitdescendantcount logips loglevel \
    loglevelalways logratelimit logsourcelocations logthreadnames logtimemicros logtimestamps \
    maxapsfee maxorphantx maxreceivebuffer maxsendbuffer maxtipage maxuploadtarget \
    mempoolfullrbf mempoolreplacement minimumchainwork mintxfee onion onlynet paytxfee \
    peertimeout printpriority proxyrandomize reindex reindex-chainstate rescan rest \
    rpcservertimeout \
    rpcthreads rpcworkqueue seednode server settings spendzeroconfchange stopafterblockimport \
    timeout txconfirmtarget v2transport \
    walletdir walletnotify walletrbf walletrejectlongchains whitelist \
    whitelistforcerelay whitelistrelay zmqpubhashblockhwm zmqpubhashtxhwm zmqpubrawblockhwm \
    zmqpubrawtxhwm zmqpubsequence zmqpubsequencehwm";

#[test]
fn a_flag_that_was_ignored_still_takes_any_value() {
    let values = [
        "",
        "=",
        "=0",
        "=1",
        "=-1",
        "=yes",
        "=é:$(",
        "=0.5",
        "=99999999999999999999",
    ];
    for name in ONCE_IGNORED.split_whitespace() {
        assert!(flags::supported().any(|it| it == name), "{name}");
        regtest("", &format!("-no{name}"));
        for value in values {
            let loaded = load("", &format!("-regtest -{name}{value}"));
            assert!(loaded.is_ok(), "-{name}{value}: {loaded:?}");
        }
    }
}

#[test]
fn blocksonly_lowers_the_mempools_cap_and_keeps_the_wallet_quiet() {
    let read = |flags| {
        let config = regtest("", flags);
        (config.mempool.max_bytes, config.wallet.broadcast)
    };
    assert_eq!(read(""), (None, true));
    assert_eq!(read("-blocksonly"), (Some(5_000_000), false));
    let given = "-blocksonly -maxmempool=7 -walletbroadcast";
    assert_eq!(read(given), (Some(7_000_000), true));
}

#[test]
fn filters_are_served_only_from_their_index() {
    for (flags, expected, notes) in [
        ("-blockfilterindex", (true, false), 0),
        ("-blockfilterindex=basic -peerblockfilters", (true, true), 0),
        ("-blockfilterindex=abc", (false, false), 1),
        ("-peerblockfilters", (false, false), 1),
    ] {
        let config = regtest("", flags);
        let found = (config.indexes.filters, config.indexes.serves_filters);
        assert_eq!(found, expected, "{flags}");
        assert_eq!(notes_with(&config, "-blockfilterindex"), notes, "{flags}");
    }
}

#[test]
fn only_the_hash_zero_turns_assumevalid_off() {
    let (zero, hash) = ("0".repeat(64), "0f".repeat(32));
    for off in [
        "-assumevalid=0",
        "-noassumevalid",
        "-assumevalid=",
        &format!("-assumevalid={zero}"),
    ] {
        assert!(!regtest("", off).assume_valid, "{off}");
    }
    assert!(!regtest("assumevalid=0\n", "").assume_valid);
    assert!(regtest("", "").assume_valid);
    assert!(regtest("assumevalid=0\n", "-assumevalid=1").assume_valid);
    let config = regtest("", &format!("-assumevalid={hash}"));
    assert!(config.assume_valid);
    assert_eq!(notes_with(&config, "the hash is not used"), 1);
}

#[test]
fn an_assumevalid_that_is_no_hash_is_refused() {
    for value in ["\"0\"", "off", "0x0x0", &"0".repeat(65)] {
        let conf = format!("assumevalid={value}\n");
        assert_refused(conf, "-regtest", "0 or a block hash in hex");
    }
}
