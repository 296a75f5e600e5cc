//! What `regtest export` writes. `tests/docker` runs it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::common::{fails, succeeds};
use crate::support::Site;

const STACK: &str = include_str!("data/stack.yaml");

fn password(folder: &TempDir, file: &str) -> String {
    let path = folder.path().join(file);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0);
    let login = fs::read_to_string(path).unwrap();
    login.split_once("rpcpassword=").unwrap().1.trim().into()
}

#[test]
fn a_stack_is_this_text_and_holds_no_password() {
    let (site, folder) = (Site::new(), TempDir::new().unwrap());
    let words = "export --format stack --nodes 2 --latency 100ms -- -rpcuser=me -rpcpassword=hush";
    succeeds(site.command(words).current_dir(&folder));
    assert_eq!(
        fs::read_to_string(folder.path().join("stack.yaml")).unwrap(),
        STACK
    );
    assert_eq!(password(&folder, "stack.rpc.conf"), "hush");
    assert!(!site.dir.exists());
}

#[test]
fn it_describes_the_network_that_is_there_and_replaces_nothing_unasked() {
    let (site, folder) = (
        Site::up("--nodes 2 --topology line"),
        TempDir::new().unwrap(),
    );
    site.run("add --bandwidth 1Mbit");
    succeeds(site.command("export").current_dir(&folder));
    let read = || fs::read_to_string(folder.path().join("compose.yaml")).unwrap();
    let (text, secret) = (read(), password(&folder, "compose.rpc.conf"));
    assert!(secret.len() >= 32 && !text.contains(&secret));
    for (part, count) in [
        ("-snapshotinterval=10", 3),
        ("-connect=node0:18444", 1),
        ("-connect=node1:18444", 1),
        ("--bandwidth=1Mbit", 1),
        ("\"127.0.0.1:18445:18443\"", 1),
    ] {
        assert_eq!(text.matches(part).count(), count, "{part} in {text}");
    }

    assert!(fails(site.command("export").current_dir(&folder)).contains("--force"));
    // An editor has been at the login.
    let login = format!("\u{feff}rpcuser = regtest\r\nrpcpassword={secret} # ours\r\n");
    fs::write(folder.path().join("compose.rpc.conf"), login).unwrap();
    succeeds(site.command("export --force").current_dir(&folder));
    assert_eq!(read(), text);
    fs::write(folder.path().join("compose.rpc.conf"), "my notes").unwrap();
    assert!(fails(site.command("export --force").current_dir(&folder)).contains("in the way"));
}

#[test]
fn what_a_file_cannot_hold_is_refused() {
    let (site, folder) = (Site::new(), TempDir::new().unwrap());
    for (words, cause) in [
        ("export --first-port 65535", "above 65535"),
        ("export --format stack --first-port 1", "publishes no port"),
        ("export -- -datadir=/mine", "-datadir is a container's"),
        ("export -- -rpcpassword=a#b", "cannot hold"),
        ("export --out missing/net.yaml", "cannot write"),
    ] {
        let error = fails(site.command(words).current_dir(&folder));
        assert!(error.contains(cause), "{words}: {error}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
