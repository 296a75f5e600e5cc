//! The addresses of nodes that this one has heard of.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
