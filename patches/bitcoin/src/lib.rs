#![doc = include_str!("../README.md")]

mod block;
mod coin;
pub mod coinbase;
pub mod coinproof;
pub mod compact;
mod encoding;
pub mod form;
mod header;
pub mod history;
pub mod message;
mod mutation;
pub mod retention;
pub mod snapshot;
mod subsidy;
pub mod transition;

pub use secureprune_accumulator::{self as accumulator, Element, Prime};

pub use crate::block::{Block, Proofs, ProofsDecoder};
pub use crate::coin::{Coin, CoinDecoder, CoinRef, HintedCoin, MAX_SCRIPT_SIZE, is_coin};
pub use crate::encoding::DecodeError;
pub use crate::header::{Header, HeaderDecoder, has_valid_work};
pub use crate::mutation::Mutation;
pub use crate::subsidy::{HALVING_INTERVAL, subsidy, total_subsidy};
