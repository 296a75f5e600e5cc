//! Wallets and servers that check blocks and Merkle proofs, unmodified, on the coinbase form.
//!
//! `./run` installs them, and names each in an environment variable. None is given any address but
//! loopback, and each file says what it turns off.

mod bdk;
mod bitcoinlib;
mod chain;
mod electrs;
mod electrum;
mod electrumx;
mod ldk;
// The harness keeps this private. It ends a program even if the test is killed.
#[allow(dead_code)]
#[path = "../../../regtest/src/harness/process.rs"]
mod process;
mod server;
mod tool;
