//! Paying with the full set of options.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
