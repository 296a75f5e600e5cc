//! The transactions that wait for a parent.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
