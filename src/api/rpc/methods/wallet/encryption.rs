//! Encrypting, locking and unlocking a wallet.

use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[];
