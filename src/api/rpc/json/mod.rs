//! The parts of answers that several methods share: headers, blocks and transactions.

mod block;
mod header;
mod transaction;

pub use self::block::{BlockSummary, Body, Prevouts};
pub use self::header::{HeaderInfo, TargetInfo};
pub use self::transaction::{DecodedTx, TxInfo, transaction_hex, witness, wtxid};
