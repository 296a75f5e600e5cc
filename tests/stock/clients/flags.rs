//! The same flags and files to Bitcoin Core and to us.

use std::process::Command;

use secureprune_regtest::{NodeBuilder, Result, json};

use crate::common::{self, succeeds};

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn every_option_in_cores_help_is_known() {
    let dir = tempfile::tempdir().unwrap();
    let mut core = Command::new(common::bitcoind_exe());
    core.arg(format!("-datadir={}", dir.path().display()));
    let help = succeeds(core.args(["-regtest", "-help", "-help-debug"]));
    let spellings = help.lines().filter_map(|line| line.strip_prefix("  -"));
    let flags: Vec<_> = spellings
        .filter_map(|spelling| Some(format!("-{}", spelling.split(['=', '[']).next()?)))
        .collect();
    assert!(flags.len() > 100, "{help}");
    // An unknown flag is an error even beside -version.
    succeeds(common::secureprune().arg("-version").args(flags));
}

/// A list, a number and a switch, as the node has understood them.
fn understood(builder: NodeBuilder, conf: &str, flags: &str) -> Result<String> {
    let mut node = builder.flags(flags.split_whitespace()).build()?;
    std::fs::write(node.datadir().join("bitcoin.conf"), conf).unwrap();
    std::fs::write(
        node.datadir().join("more.conf"),
        "uacomment=more\nmaxmempool=19",
    )
    .unwrap();
    node.start()?;
    let network = node.rpc().call("getnetworkinfo", json!([]))?;
    let comments = network["subversion"]
        .as_str()
        .unwrap()
        .split(['(', ')'])
        .nth(1);
    let cap = &node.rpc().call("getmempoolinfo", json!([]))?["maxmempool"];
    Ok(format!("{comments:?} {cap} {}", network["networkactive"]))
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn precedence_is_cores() -> Result<()> {
    let layered = "uacomment=top\nmaxmempool=11\nnetworkactive=0\n[main]\nuacomment=main\n\
        [regtest]\nuacomment=a # one\nuacomment = b\nmaxmempool=12\nmaxmempool=13\n";
    let negating = "uacomment=top\nmaxmempool=11\nmaxmempool=12\nnonetworkactive=1\n\
        regtest.uacomment=a\nregtest.nouacomment=1\n";
    let including = "includeconf=more.conf\nuacomment=top\n[test]\nmaxmempool=11\n";
    for (conf, flags) in [
        (layered, ""),
        (
            layered,
            "-uacomment=c -maxmempool=14 --maxmempool=15 -networkactive",
        ),
        (layered, "-uacomment=c -nouacomment -nonetworkactive=0"),
        (layered, "-nouacomment -uacomment=c"),
        (layered, "-noconf"),
        (negating, ""),
        (negating, "-uacomment=c"),
        (including, ""),
        (including, "-noincludeconf"),
    ] {
        let cores = understood(common::core(), conf, flags)?;
        assert_eq!(
            understood(common::node(), conf, flags)?,
            cores,
            "{conf}{flags}"
        );
    }
    Ok(())
}
