//! Raising a transaction's fee.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
