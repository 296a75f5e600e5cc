use std::ffi::OsString;

use super::*;
use crate::config::flags;

/// The settings, and the notes for the log.
fn read(flags: &str) -> (NetConfig, Vec<String>) {
    let args: Vec<OsString> = flags.split_whitespace().map(Into::into).collect();
    let settings = Settings::from_args(&args, &flags::known()).unwrap();
    (NetConfig::read(&settings).unwrap(), settings.notes.take())
}

#[test]
fn permissions_are_cores() {
    let bind: SocketAddr = "127.0.0.1:7".parse().unwrap();
    for (flags, inbound, manual) in [
        ("-whitelist=127.0.0.1", "noban relay mempool download", ""),
        ("-whitelist=127.0.0.2", "", ""),
        ("-whitelist=@127.0.0.1", "", ""),
        (
            "-whitelist=127.0.0.0/8 -blocksonly",
            "noban mempool download",
            "",
        ),
        (
            "-whitelist=127.0.0.1 -whitelistrelay=0 -whitelistforcerelay",
            "noban forcerelay relay mempool download",
            "",
        ),
        (
            "-whitebind=bloom@127.0.0.1:7 -whitelist=addr@127.0.0.1",
            "bloomfilter addr",
            "",
        ),
        ("-whitebind=noban@127.0.0.1:8", "", ""),
        ("-whitelist=noban,out@127.0.0.1", "", "noban download"),
        ("-whitelist=in,out,relay@127.0.0.1", "relay", "relay"),
    ] {
        let whitelist = read(flags).0.whitelist;
        let found = [
            whitelist.for_inbound(Some(bind.ip()), bind),
            whitelist.for_manual(bind.ip()),
        ];
        assert_eq!(
            found.map(|it| it.names().join(" ")),
            [inbound, manual],
            "{flags}"
        );
    }
}

#[test]
fn only_the_named_networks_are_reachable() {
    for (flags, expected) in [
        ("", "ipv4 ipv6"),
        ("-onlynet=IPv6", "ipv6"),
        ("-onlynet=onion", ""),
        ("-onlynet=ip4", ""),
        (
            "-onlynet=onion -onlynet=ipv4 -onion=127.0.0.1",
            "ipv4 onion",
        ),
        ("-cjdnsreachable -noonion", "ipv4 ipv6 cjdns"),
    ] {
        let reach = read(flags).0.reach;
        let allowed = Network::ALL.into_iter().filter(|it| reach.allows(*it));
        let names: Vec<_> = allowed.map(Network::name).collect();
        assert_eq!(names.join(" "), expected, "{flags}");
    }
}

#[test]
fn sizes_and_work_are_read_in_cores_units() {
    for (text, bytes) in [("3", 3 << 20), ("3k", 3_000), ("3G", 3 << 30), ("0", 0)] {
        let config = read(&format!("-maxuploadtarget={text}")).0;
        assert_eq!(config.upload_target, bytes);
    }
    let config = read("-maxsendbuffer=2 -maxreceivebuffer=3 -minimumchainwork=0x165").0;
    assert_eq!((config.send_buffer, config.receive_buffer), (2_000, 3_000));
    assert_eq!(config.minimum_chain_work.to_be_bytes()[29..], [0, 1, 0x65]);
}

#[test]
fn a_value_that_does_not_parse_is_noted_and_forbids_what_it_may_have_meant_to() {
    for flag in [
        "-blocksonly=maybe",
        "-dns=never",
        "-externalip=::::",
        "-maxorphantx=-1",
        "-maxsendbuffer=lots",
        "-maxuploadtarget=99999999999T",
        "-minimumchainwork=é",
        "-onion=unix:/run/tor",
        "-onlynet=tor",
        "-peertimeout=",
        "-whitebind=sudo@127.0.0.1:7",
        "-whitelist=noban@nowhere",
    ] {
        let (config, notes) = read(flag);
        assert_eq!(notes.len(), 1, "{flag}");
        assert_eq!(config.reach.looks_up_names, flag != "-dns=never");
    }
}

#[test]
fn a_proxy_takes_names_and_public_addresses_and_stops_the_listening() {
    let (config, _) = read("-proxy=127.0.0.1");
    let is_proxied = |host| {
        config
            .reach
            .proxy_for(&Endpoint::parse(host, 1).unwrap())
            .is_some()
    };
    assert_eq!(
        ["node1", "localhost", "8.8.8.8", "10.0.0.1", "127.0.0.1"].map(is_proxied),
        [true, true, true, false, false]
    );
    assert_eq!(config.reach.onion_proxy, "127.0.0.1:9050".parse().ok());
    assert!(config.binds.is_empty() && !config.discover);
    assert_eq!(read("-proxy=127.0.0.1 -noonion").0.reach.onion_proxy, None);
    for faulty in [
        "-proxy=tor:9050",
        "-proxy=unix:/run/tor",
        "-proxy=127.0.0.1:9050=ipv4",
    ] {
        let settings = Settings::from_args(&[faulty.into()], &flags::known()).unwrap();
        assert!(NetConfig::read(&settings).is_err(), "{faulty}");
    }
}

#[test]
fn defaultbind_moves_the_default_and_nothing_else() {
    for (flags, binds) in [
        ("", "[0.0.0.0:18444]"),
        ("-port=7", "[0.0.0.0:7]"),
        ("-bind=127.0.0.1", "[127.0.0.1:18444]"),
        ("-listen=0", "[]"),
        ("-connect=peer", "[]"),
    ] {
        let (config, _) = read(&format!("-defaultbind=0.0.0.0 {flags}"));
        assert_eq!(format!("{:?}", config.binds), binds, "{flags}");
    }
}
