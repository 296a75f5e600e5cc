//! Whether a transaction's inputs are fully signed.

pub use crate::formats::sign::check_signed;
