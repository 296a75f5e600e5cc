//! Signing with keys that the caller gives.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
