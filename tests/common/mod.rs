//! What the test programs share.
//!
//! Each takes it in with `#[path = "../common/mod.rs"] pub mod common;`. Declared `pub`, the parts
//! that one program leaves unused raise no warning.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use secureprune_regtest::bitcoin::Address;
use secureprune_regtest::{Network, NetworkBuilder, Node, NodeBuilder, PATIENCE, Workload};

/// The binary under test.
pub const SECUREPRUNE: &str = env!("CARGO_BIN_EXE_secureprune");

/// A securePrune node, yet to be started.
pub fn node() -> NodeBuilder {
    Node::builder(SECUREPRUNE)
}

/// A network of securePrune nodes, yet to be started.
pub fn network() -> NetworkBuilder {
    Network::builder(SECUREPRUNE)
}

/// The path of Bitcoin Core's `bitcoind`.
pub fn bitcoind_exe() -> PathBuf {
    std::env::var_os("BITCOIND_EXE")
        .expect("BITCOIND_EXE is not set: use ./run test-stock")
        .into()
}

/// A Bitcoin Core node, yet to be started.
pub fn core() -> NodeBuilder {
    Node::core(bitcoind_exe())
}

/// Bitcoin Core's `bitcoin-cli`, pointed at `node`.
pub fn bitcoin_cli(node: &Node) -> Command {
    let mut command = Command::new(bitcoind_exe().with_file_name("bitcoin-cli"));
    command
        .arg("-regtest")
        .arg(format!("-datadir={}", node.datadir().display()));
    command.arg(format!("-rpcport={}", node.rpc_addr().port()));
    command
}

/// The binary under test, to be given a subcommand.
pub fn secureprune() -> Command {
    Command::new(SECUREPRUNE)
}

/// `secureprune import`, from a directory or a URL.
pub fn import(from: impl AsRef<OsStr>, datadir: &Path) -> Command {
    let mut command = secureprune();
    command
        .arg("import")
        .arg("--from")
        .arg(from)
        .arg("--datadir")
        .arg(datadir);
    command
}

/// An address for rewards that nobody spends. Rival miners need different ones.
pub fn address(number: u64) -> Address {
    Workload::new(!number).address()
}

/// Mines 101 blocks on a new chain, and returns the workload that can spend the first two rewards.
pub fn funded(node: &Node, seed: u64) -> Workload {
    let mut workload = Workload::new(seed);
    workload.mine(node.rpc(), 101).expect("the node mines");
    workload
}

/// An HTTP response.
pub struct Fetched {
    /// The status code.
    pub status: u16,
    /// Empty if the response names none.
    pub content_type: String,
    /// The body's bytes.
    pub body: Vec<u8>,
}

impl Fetched {
    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

/// Sends one request to the node's RPC port, with no login.
pub fn fetch(node: &Node, method: &str, target: &str, body: &[u8]) -> Fetched {
    let mut stream = TcpStream::connect(node.rpc_addr()).expect("the node listens");
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = format!(
        "{method} {target} HTTP/1.1\r\nHost: node\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).expect("the node answers");
    let end = bytes.windows(4).position(|four| four == b"\r\n\r\n");
    let body = bytes.split_off(end.expect("a whole head") + 4);
    let head = String::from_utf8(bytes).unwrap();
    let content_type = head
        .lines()
        .find_map(|it| it.strip_prefix("Content-Type: "));
    Fetched {
        status: head.split(' ').nth(1).unwrap().parse().unwrap(),
        content_type: content_type.unwrap_or_default().into(),
        body,
    }
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    String::from_utf8_lossy(&run(command, true).stdout).into_owned()
}

/// Runs a command that must fail without a panic, and returns its standard error.
#[track_caller]
pub fn fails(command: &mut Command) -> String {
    let error = String::from_utf8_lossy(&run(command, false).stderr).into_owned();
    assert!(
        !error.contains("panicked"),
        "{command:?} panicked:\n{error}"
    );
    error
}

#[track_caller]
fn run(command: &mut Command, success: bool) -> Output {
    let output = command.output().expect("the program starts");
    assert!(
        output.status.success() == success,
        "{command:?} ended with {}:\n{}{}",
        output.status,
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr),
    );
    output
}

/// Says that a test cannot run. Not with `eprintln!`, which is hidden for a test that passes.
pub fn say_skipped(what: &str) {
    let notice = format!("SKIPPED {what}\n");
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
}
