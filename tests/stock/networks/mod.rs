//! Networks in the coinbase form, with Bitcoin Core among their nodes.

mod commands;
mod mixed;
#[expect(dead_code, reason = "tests/networks uses the rest")]
#[path = "../../networks/support.rs"]
mod support;
