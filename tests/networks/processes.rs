//! `secureprune regtest` ends its own processes and deletes its own files, and no others.

use std::fs;
use std::net::TcpListener;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use secureprune_regtest::{json, wait_until};

use crate::common::succeeds;
use crate::support::{Background, Site, nodes_under, signal, wait_for_nodes_under};

#[test]
fn a_failed_first_up_leaves_nothing() {
    let site = Site::new();
    site.refuses("up -- -nosuchflag", "nosuchflag");
    assert_eq!(nodes_under(&site.dir), 0);
    assert!(!site.dir.exists());
}

#[test]
fn without_docker_up_says_so_and_leaves_nothing() {
    let site = Site::new();
    let error = crate::common::fails(site.command("up --engine docker").env("PATH", &site.dir));
    assert!(error.contains("cannot run `docker`"), "{error}");
    assert!(!site.dir.exists());
}

#[test]
fn an_interrupted_first_up_leaves_nothing() {
    let site = Site::new();
    // Each node waits for ever to read its settings from a pipe.
    let pipe = site.dir.with_file_name("pipe");
    succeeds(Command::new("mkfifo").arg(&pipe));
    let mut command = site.command("up --nodes 2 --");
    command.arg(format!("-conf={}", pipe.display()));
    let mut up = Background(command.stderr(Stdio::null()).spawn().unwrap());
    wait_for_nodes_under(&site.dir, 2);
    signal(up.0.id(), Signal::INT);
    assert!(!up.0.wait().unwrap().success());
    assert_eq!(nodes_under(&site.dir), 0);
    assert!(!site.dir.exists());
}

#[test]
fn a_failed_resume_leaves_no_process_and_loses_no_block() {
    let site = Site::up("--nodes 3");
    site.run("mine 3");
    site.run("down");
    let conf = site.dir.join("node2/bitcoin.conf");
    fs::write(&conf, "this is no setting\n").unwrap();
    site.refuses("up", "bitcoin.conf");
    assert_eq!(nodes_under(&site.dir), 0);

    fs::remove_file(conf).unwrap();
    site.run("up");
    assert_eq!(site.column("height"), json!([3, 3, 3]));
}

#[test]
fn an_up_that_is_cut_short_leaves_no_process() {
    let site = Site::up("--nodes 3");
    site.run("stop 1");
    site.run("stop 2");
    // With node0 frozen, `up` starts the others and then cannot finish linking them.
    let frozen = site.pid(0);
    signal(frozen, Signal::STOP);
    for cause in [Signal::INT, Signal::TERM, Signal::KILL] {
        let mut up = Background(site.command("up").stderr(Stdio::null()).spawn().unwrap());
        wait_for_nodes_under(&site.dir, 3);
        signal(up.0.id(), cause);
        assert!(!up.0.wait().unwrap().success());
        wait_for_nodes_under(&site.dir, 1);
    }
    signal(frozen, Signal::CONT);
    site.run("up");
    site.wait_for("peers", json!([2, 2, 2]));
}

#[test]
fn down_spares_a_process_that_has_a_nodes_old_id() {
    let site = Site::up("--nodes 2");
    signal(site.pid(0), Signal::KILL);
    wait_until("node0 to end", || Ok(site.column("running")[0] == false)).unwrap();
    let mut bystander = Background(Command::new("cat").stdin(Stdio::piped()).spawn().unwrap());
    // A stale id, as after a reboot, and a wrong one for a node that still runs.
    for node in ["node0", "node1"] {
        fs::write(
            site.dir.join(node).join("node.pid"),
            format!("{}\n", bystander.0.id()),
        )
        .unwrap();
    }
    site.run("down");
    assert_eq!(nodes_under(&site.dir), 0);
    assert!(bystander.0.try_wait().unwrap().is_none());
}

#[test]
fn a_node_moves_when_its_port_is_taken() {
    let site = Site::up("--nodes 2");
    let address = site.column("p2p_address")[0].as_str().unwrap().to_owned();
    site.run("down");
    let _squatter = TcpListener::bind(&address).unwrap();
    site.run("up");
    assert_ne!(site.column("p2p_address")[0], address);
    site.run("mine 1");
    assert_eq!(site.column("height"), json!([1, 1]));
}

#[test]
fn wipe_deletes_only_what_up_made() {
    let site = Site::new();
    fs::create_dir_all(site.dir.join("node7")).unwrap();
    site.run("up --nodes 2");
    let kept = ["notes.txt", "node1/notes.txt", "node7/notes.txt"].map(|name| site.dir.join(name));
    kept.iter()
        .for_each(|file| fs::write(file, "mine").unwrap());
    assert!(site.run("down --wipe").contains("still there"));
    assert!(kept.iter().all(|file| file.exists()));
    for gone in ["network.json", "node0", "node1/regtest"] {
        assert!(!site.dir.join(gone).exists(), "{gone}");
    }

    // A new network does not move into a folder that is someone else's.
    site.refuses("up --nodes 2", "node1");
    site.run("down --wipe");
    assert!(kept.iter().all(|file| file.exists()));
}

#[test]
fn a_foreign_or_later_record_is_left_alone() {
    let site = Site::new();
    fs::create_dir(&site.dir).unwrap();
    let record = site.dir.join("network.json");
    for (text, cause) in [
        ("{}", "does not describe"),
        (r#"{"secureprune_network": 9}"#, "format 9"),
    ] {
        fs::write(&record, text).unwrap();
        site.refuses("up", cause);
        site.refuses("down --wipe", cause);
        assert_eq!(fs::read_to_string(&record).unwrap(), text);
    }
}
