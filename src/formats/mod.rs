//! Bitcoin Core's ways to write things down and to sign them, as pure functions.

pub mod amount;
pub mod coin;
pub mod descriptor;
pub mod json;
pub mod message;
pub mod muhash;
pub mod musig;
pub mod psbt;
pub mod script;
pub mod sign;
pub mod transaction;
pub mod wif;
