//! Bitcoin Core's ways to write things down, as pure functions.

pub mod amount;
pub mod coin;
pub mod descriptor;
pub mod json;
pub mod muhash;
pub mod script;
