//! electrs, which reads blocks over REST. It contacts only the node, and `./run` builds it without
//! its server of metrics.

use anyhow::Result;
use secureprune_regtest::Port;
use tempfile::TempDir;

use super::chain::{self, Chain, PASSWORD, USER};
use super::server::Server;
use super::tool::{self, Tool};

#[test]
#[ignore = "slow to build: ./run test-slow-tools"]
fn it_syncs_and_serves_through_a_reorg() -> Result<()> {
    let Some([electrs]) = tool::installed(["ELECTRS_EXE"], "test-slow-tools") else {
        return Ok(());
    };
    let mut chain = Chain::start(chain::node().flags(["-prune=0", "-rest"]))?;
    let (home, port) = (TempDir::new()?, Port::reserve()?);
    std::fs::write(home.path().join("cookie"), format!("{USER}:{PASSWORD}"))?;
    let mut command = tool::command(electrs);
    command.args([
        "--skip-default-conf-files",
        "--network=regtest",
        "--cookie-file=cookie",
        "--wait-duration-secs=1",
        "--jsonrpc-timeout-secs=180",
        "--log-filters=INFO",
    ]);
    command.arg(format!("--daemon-rpc-addr={}", chain.node.rpc_addr()));
    command.arg(format!("--electrum-rpc-addr={}", port.addr()));
    let tool = Tool::start("electrs", command, home)?;
    // It panics if a client asks for the tip before it has one.
    tool.wait_for_log("height=101: indexed")?;
    let server = Server::synced(tool, port, &chain)?;
    server.follows_a_payment(&mut chain, |_, _| Ok(()))
}
