//! Saving and loading the mempool.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
