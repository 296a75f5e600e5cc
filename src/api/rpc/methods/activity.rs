//! What descriptors have received and spent.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
