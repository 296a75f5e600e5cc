//! Coin proofs.

pub const METHODS: &[crate::rpc::prelude::Method] = &[];
