//! `secureprune demo`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::common::{secureprune, succeeds};
use crate::support::{Background, nodes_under, signal, wait_for_nodes_under};

#[test]
fn pruned_nodes_bootstrap_a_newcomer_which_bootstraps_the_next() {
    assert!(!checked_demo(&[]).contains("hash power"));
}

#[test]
fn they_do_so_in_the_coinbase_form_too() {
    let output = checked_demo(&["--commitment", "coinbase"]);
    assert!(
        output.contains("most of the hash power enforces"),
        "{output}"
    );
}

/// Runs the demo to its end, and returns what it printed.
fn checked_demo(options: &[&str]) -> String {
    let scratch = TempDir::new().unwrap();
    let output = succeeds(
        secureprune()
            .arg("demo")
            .args(options)
            .env("TMPDIR", scratch.path()),
    );

    let rows = output
        .lines()
        .skip_while(|line| !line.starts_with("node "))
        .skip(1)
        .take(5);
    let rows = Vec::from_iter(rows.map(|row| Vec::from_iter(row.split_whitespace())));
    let column = |index: usize| Vec::from_iter(rows.iter().map(|row| row[index]));
    assert_eq!(column(1), ["156"; 5], "{output}");
    // The founders hold blocks 140 to 156. A joiner has only the header of block 140.
    assert_eq!(column(2), ["17", "17", "17", "16", "16"], "{output}");
    assert!(
        rows.iter().all(|row| row.ends_with(&rows[0][5..])),
        "tips or coins differ: {output}"
    );
    assert!(output.contains("unspent at block 155") && output.contains("gone at block 156"));

    assert_eq!(nodes_under(scratch.path()), 0);
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    output
}

/// Sends the demo a signal once its nodes are mining, and returns its temporary directory.
fn interrupted_by(cause: Signal) -> TempDir {
    let scratch = TempDir::new().unwrap();
    let mut command = secureprune();
    command
        .arg("demo")
        .env("TMPDIR", scratch.path())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut demo = Background(command.spawn().unwrap());
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("height")));
    signal(demo.0.id(), cause);
    assert!(!demo.0.wait().unwrap().success());
    scratch
}

#[test]
fn an_interrupted_demo_leaves_no_process_and_no_file() {
    let scratch = interrupted_by(Signal::INT);
    assert_eq!(nodes_under(scratch.path()), 0);
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_killed_demo_leaves_no_process() {
    wait_for_nodes_under(interrupted_by(Signal::KILL).path(), 0);
}
