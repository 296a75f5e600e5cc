//! Clients that were written for Bitcoin Core, unmodified, and what they can see of its envelope
//! and flags.

mod bdk;
mod cli;
mod corepc;
mod envelope;
mod flags;
#[path = "../../rpc/http.rs"]
pub mod http;
mod python;
