//! Partially signed transactions, with no wallet.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
