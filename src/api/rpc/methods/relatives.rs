//! How the mempool's transactions depend on each other.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
