//! The wallet.

pub const TABLES: &[&[crate::rpc::prelude::Method]] = &[];
