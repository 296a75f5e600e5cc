//! `secureprune snapshot verify`.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::common::{fails, secureprune, succeeds};
use crate::{vector, vector_path};

fn verify(file: &Path) -> Command {
    let mut command = secureprune();
    command.args(["snapshot", "verify"]).arg(file);
    command
}

#[test]
fn a_valid_file_is_summed_up() {
    let text = succeeds(&mut verify(&vector_path("snapshots/valid.dat")));
    let chain = vector("chain.json");
    let hash = chain["blocks"][107]["hash"].as_str().unwrap();
    for expected in [
        hash,
        "claimed height  108",
        "coins           156",
        " BTC",
        "Only a header chain",
    ] {
        assert!(text.contains(expected), "{text}");
    }
}

#[test]
fn each_vector_gets_its_exit_code() {
    for entry in fs::read_dir(vector_path("snapshots")).unwrap() {
        let entry = entry.unwrap();
        let is_bad = entry.file_name().to_string_lossy().starts_with("bad-");
        let output = verify(&entry.path()).output().unwrap();
        assert_eq!(output.status.code(), Some(is_bad.into()), "{entry:?}");
        assert_eq!(
            (output.stdout.is_empty(), output.stderr.is_empty()),
            (is_bad, !is_bad)
        );
    }
}

#[test]
fn the_file_and_the_cause_are_named() {
    for (name, cause) in [
        ("missing.dat", "No such file"),
        ("snapshots", "directory"),
        ("chain.json", "not a securePrune snapshot"),
        ("snapshots/bad-truncated.dat", "truncated"),
    ] {
        let error = fails(&mut verify(&vector_path(name)));
        assert!(error.contains(name) && error.contains(cause), "{error}");
    }
}
