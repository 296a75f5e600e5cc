//! The process: its files, its signals and the background.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::process::{Pid, Signal, kill_process};
use secureprune_regtest::{Auth, Node, Port, Result, Rpc, json, wait_until};

use crate::common::{self, fails, succeeds};
use crate::{assert_contains, in_place_of, node_after};

fn signal(pid: u32, signal: Signal) -> rustix::io::Result<()> {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal)
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// A background node, by its pid file. It is killed if its test fails.
struct Daemon(PathBuf);

impl Daemon {
    fn stop(self, rpc: &Rpc) -> Result<()> {
        rpc.call("stop", json!([]))?;
        wait_until("the pid file to go", || Ok(!self.0.exists()))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Ok(pid) = read(&self.0).trim().parse() {
            let _ = signal(pid, Signal::KILL);
        }
    }
}

#[test]
fn sigint_sigterm_and_stop_end_it_cleanly() -> Result<()> {
    let mut node = common::node().build()?;
    let dir = node.datadir().join("regtest");
    let ends: [fn(&Node); 3] = [
        |node| signal(node.pid().unwrap(), Signal::INT).unwrap(),
        |node| signal(node.pid().unwrap(), Signal::TERM).unwrap(),
        |node| drop(node.rpc().call("stop", json!([])).unwrap()),
    ];
    for (end, height) in ends.into_iter().zip(0..) {
        node.start()?;
        assert_eq!(node.rpc().height()?, height);
        assert_eq!(
            read(dir.join("bitcoind.pid")).trim().parse().ok(),
            node.pid()
        );
        node.rpc().mine_to(1, &common::address(0))?;
        end(&node);
        assert!(node.wait_for_exit()?.success());
        assert!(read(dir.join("debug.log")).ends_with("Shutdown done\n"));
        assert!(!dir.join("bitcoind.pid").exists() && !dir.join(".cookie").exists());
    }
    Ok(())
}

#[cfg(feature = "failpoints")]
#[test]
fn a_long_start_tells_callers_so_and_a_signal_ends_it() -> Result<()> {
    let mut node = common::node().build()?;
    let (dir, gate) = (node.datadir().join("regtest"), node.datadir().join("gate"));
    let step = format!("start.opening=return(wait:{})", gate.display());
    node.set_env("FAILPOINTS", step);
    node.spawn()?;
    wait_until("the start to stall", || Ok(gate.exists()))?;
    let answer = crate::http::Connection::to(&node).post(crate::http::COUNT);
    assert_eq!(
        (answer.status, &answer.json()["error"]["code"]),
        (500, &json!(-28))
    );
    node.stop()?;
    assert!(gate.exists() && read(dir.join("debug.log")).ends_with("Shutdown done\n"));
    assert!(!dir.join("bitcoind.pid").exists() && !dir.join(".cookie").exists());

    node.remove_env("FAILPOINTS");
    node.start()
}

/// What is at or below `path`, and open to the group or to others.
fn exposed(path: &Path) -> Vec<PathBuf> {
    let is_open = fs::metadata(path).unwrap().permissions().mode() & 0o077 != 0;
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    let below = entries.flat_map(|entry| exposed(&entry.path()));
    below.chain(is_open.then(|| path.into())).collect()
}

#[test]
fn all_that_the_node_writes_is_private() -> Result<()> {
    let mut node = node_after("umask 022").snapshots(5, 2).start()?;
    node.rpc().call("createwallet", json!(["w"]))?;
    node.rpc().mine_to(10, &common::address(0))?;
    node.wait_for_prune(5)?;
    node.stop()?;
    assert_eq!(
        exposed(&node.datadir().join("regtest")),
        Vec::<PathBuf>::new()
    );
    Ok(())
}

#[test]
fn sighup_opens_a_rotated_log_again() -> Result<()> {
    let node = common::node().start()?;
    let log = node.datadir().join("regtest/debug.log");
    fs::rename(&log, log.with_extension("old")).unwrap();
    signal(node.pid().unwrap(), Signal::HUP).unwrap();
    wait_until("a new log", || Ok(log.exists()))?;
    assert_eq!(node.rpc().height()?, 0);
    Ok(())
}

#[test]
fn a_daemon_answers_as_soon_as_its_command_returns() -> Result<()> {
    let node = common::node().build()?;
    // The second start follows the first one's end at once.
    for flag in ["-daemon", "-daemonwait"] {
        let daemon = Daemon(node.datadir().join("regtest/own.pid"));
        let said = succeeds(in_place_of(&node).args([flag, "-pid=own.pid"]));
        assert_eq!(said, "securePrune starting\n");
        assert_eq!(node.rpc().height()?, 0);

        let pid = read(&daemon.0);
        let second = fails(in_place_of(&node).args([flag, "-pid=own.pid"]));
        assert_contains(&second, "already running");
        assert_eq!((read(&daemon.0), node.rpc().height()?), (pid, 0));
        daemon.stop(node.rpc())?;
    }
    Ok(())
}

#[test]
fn the_default_data_directory_is_our_own() -> Result<()> {
    let (home, port) = (tempfile::tempdir().unwrap(), Port::reserve()?);
    let at_home = || {
        let mut command = common::secureprune();
        command.env("HOME", home.path());
        command
    };
    fs::create_dir(home.path().join(".bitcoin")).unwrap();
    fs::write(home.path().join(".bitcoin/bitcoin.conf"), "signet=1").unwrap();
    let dir = home.path().join(".secureprune/regtest");
    let daemon = Daemon(dir.join("bitcoind.pid"));
    let port_flag = format!("-rpcport={}", port.number());
    succeeds(at_home().args(["node", "-regtest", "-daemon", "-nolisten", &port_flag]));

    assert_eq!(
        succeeds(at_home().args(["rpc", &port_flag, "getblockcount"])),
        "0\n"
    );
    assert_eq!(
        fs::read_dir(home.path().join(".bitcoin")).unwrap().count(),
        1
    );
    let url = format!("http://{}", port.addr());
    daemon.stop(&Rpc::new(url, Auth::Cookie(dir.join(".cookie"))))
}

#[test]
fn a_port_in_use_is_named() -> Result<()> {
    let node = common::node().build()?;
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = holder.local_addr().unwrap();
    for flag in [
        format!("-rpcport={}", taken.port()),
        format!("-port={}", taken.port()),
        format!("-zmqpubrawtx=tcp://{taken}"),
    ] {
        for mode in ["-daemon=0", "-daemon"] {
            let daemon = Daemon(node.datadir().join("regtest/bitcoind.pid"));
            let error = fails(in_place_of(&node).args([&flag, mode]));
            assert_contains(&error, &taken.to_string());
            assert_contains(&error, "in use");
            assert!(!daemon.0.exists() && !daemon.0.with_file_name(".cookie").exists());
        }
    }
    Ok(())
}

#[test]
fn commands_run_at_the_start_at_each_tip_and_at_the_end() -> Result<()> {
    let mut node = common::node().build()?;
    let file = node.datadir().join("events");
    node.set_env("EVENTS", &file);
    node.set_flags([
        r#"-startupnotify=echo start >>"$EVENTS""#,
        r#"-blocknotify=echo %s >>"$EVENTS""#,
        r#"-shutdownnotify=echo end >>"$EVENTS""#,
    ]);
    node.start()?;
    wait_until("-startupnotify", || Ok(read(&file) == "start\n"))?;
    let hash = node.rpc().mine_to(1, &common::address(0))?[0];
    wait_until("-blocknotify", || Ok(read(&file).lines().count() == 2))?;
    node.stop()?;
    assert_eq!(read(&file), format!("start\n{hash}\nend\n"));
    Ok(())
}

#[test]
fn stopatheight_ends_the_node() -> Result<()> {
    let mut node = common::node().flag("-stopatheight=2").start()?;
    node.rpc().mine_to(1, &common::address(0))?;
    node.rpc().mine_to(1, &common::address(0))?;
    assert!(node.wait_for_exit()?.success());
    Ok(())
}

#[test]
fn default_flags_come_from_the_environment() -> Result<()> {
    let defaults = "-uacomment='from afar' -rpcport=1";
    let node = common::node().env("SECUREPRUNE_ARGS", defaults).start()?;
    let info = node.rpc().call("getnetworkinfo", json!([]))?;
    assert_contains(&info["subversion"].to_string(), "(from afar)");
    assert_contains(
        &node.log(),
        r#"-uacomment="from afar" -rpcport=1 (overridden)"#,
    );
    let refused = in_place_of(&node).env("SECUREPRUNE_ARGS", "-prun").output();
    let error = String::from_utf8(refused.unwrap().stderr).unwrap();
    assert_contains(&error, "-prun in SECUREPRUNE_ARGS: did you mean -prune?");
    Ok(())
}
