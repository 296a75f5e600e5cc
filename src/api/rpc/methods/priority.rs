//! Fee adjustments for mining.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
