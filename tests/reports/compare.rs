use std::process::Command;

use tempfile::TempDir;

use crate::common::{SECUREPRUNE, fails, secureprune};

fn compare(out: &TempDir) -> Command {
    let mut command = secureprune();
    command.env_remove("BITCOIND_EXE").env("PATH", out.path());
    command.args(["compare", "--out"]).arg(out.path());
    command
}

#[test]
fn without_core_it_says_how_to_get_one() {
    let out = TempDir::new().unwrap();
    let missing = out.path().join("bitcoind");
    for error in [
        fails(&mut compare(&out)),
        fails(compare(&out).env("BITCOIND_EXE", &missing)),
        fails(compare(&out).arg("--bitcoind").arg(&missing)),
    ] {
        assert!(
            error.contains("cannot find") && error.contains("./run compare"),
            "{error}"
        );
    }
    assert_eq!(out.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_chain_too_short_to_prune_is_refused() {
    let out = TempDir::new().unwrap();
    let error = fails(compare(&out).args(["--bitcoind", SECUREPRUNE, "--blocks", "149"]));
    assert!(
        error.contains("first pruning") && error.contains("from 150"),
        "{error}"
    );
}

#[test]
fn our_own_node_cannot_stand_in_for_core() {
    let out = TempDir::new().unwrap();
    let error = fails(compare(&out).args(["--bitcoind", SECUREPRUNE]));
    assert!(error.contains("not Bitcoin Core"), "{error}");
}
