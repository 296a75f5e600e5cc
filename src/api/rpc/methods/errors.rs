//! Which of the node's errors gets which code.

use crate::api::rpc::prelude::*;
use crate::base::disk::StoreError;
use crate::chain::{InvalidateError, Refusal};
use crate::consensus::BlockError;
use crate::engine::miner::MineError;
use crate::formats::descriptor::DescriptorError;
use crate::mempool::Reject;

impl From<StoreError> for RpcError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Interrupted => Code::ClientNotConnected.with("Shutting down"),
            fault => Code::Database.with(fault),
        }
    }
}

impl From<DescriptorError> for RpcError {
    fn from(error: DescriptorError) -> Self {
        Code::InvalidAddressOrKey.with(error)
    }
}

impl From<InvalidateError> for RpcError {
    fn from(error: InvalidateError) -> Self {
        match error {
            InvalidateError::Store(fault) => fault.into(),
            refusal => Code::Misc.with(refusal),
        }
    }
}

impl From<MineError> for RpcError {
    fn from(error: MineError) -> Self {
        let invalid = |refusal: Refusal| format!("TestBlockValidity failed: {}", refusal.verdict());
        match error {
            MineError::Provisional { .. } => Code::InInitialDownload.with(error),
            MineError::Invalid(broken) => Code::Verify.with(invalid(broken.into())),
            MineError::Header(broken) => Code::Misc.with(invalid(BlockError::from(broken).into())),
            MineError::Refused(refusal) => Code::Verify.with(invalid(refusal)),
            MineError::Store(fault) => fault.into(),
        }
    }
}

impl From<Reject> for RpcError {
    fn from(reject: Reject) -> Self {
        match reject {
            Reject::Store(fault) => fault.into(),
            Reject::MissingInputs(_) => Code::Verify.with(reject),
            Reject::Confirmed => {
                Code::AlreadyInUtxoSet.with("Transaction outputs already in utxo set")
            }
            Reject::FeeTooHigh => Code::Verify
                .with("Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)"),
            _ => Code::VerifyRejected.with(reject),
        }
    }
}
