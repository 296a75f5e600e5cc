//! Looking into the running process.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
