//! Statistics of blocks and of the chain.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
