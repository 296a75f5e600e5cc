//! Bitcoin Core's error codes, and which of the node's errors gets which.

use serde_json::{Value, json};

use crate::chain::InvalidateError;
use crate::mempool::Reject;
use crate::miner::MineError;
use crate::store::StoreError;
use crate::wallet::descriptor::DescriptorError;

pub type RpcResult<T = Value> = Result<T, RpcError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    InvalidRequest = -32600,
    MethodNotFound = -32601,
    InvalidParams = -32602,
    Internal = -32603,
    Parse = -32700,

    Misc = -1,
    Type = -3,
    InvalidAddressOrKey = -5,
    InvalidParameter = -8,
    Database = -20,
    Deserialization = -22,
    Verify = -25,
    VerifyRejected = -26,
    AlreadyInUtxoSet = -27,
    MethodDeprecated = -32,

    ClientNotConnected = -9,
    InInitialDownload = -10,
    NodeAlreadyAdded = -23,
    NodeNotAdded = -24,
    NodeNotConnected = -29,
    InvalidIpOrSubnet = -30,

    Wallet = -4,
    WalletInsufficientFunds = -6,
    WalletInvalidLabelName = -11,
    WalletKeypoolRanOut = -12,
    WalletNotFound = -18,
    WalletNotSpecified = -19,
    WalletAlreadyLoaded = -35,
}

impl Code {
    pub fn with(self, message: impl ToString) -> RpcError {
        RpcError {
            code: self,
            message: message.to_string(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct RpcError {
    pub code: Code,
    pub message: String,
}

impl RpcError {
    pub fn to_json(&self) -> Value {
        json!({ "code": self.code as i32, "message": self.message })
    }
}

impl From<StoreError> for RpcError {
    fn from(error: StoreError) -> Self {
        Code::Database.with(error)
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
        let invalid =
            |reason| Code::Verify.with(format!("TestBlockValidity failed: {reason}, {error}"));
        match &error {
            MineError::Provisional { .. } => Code::InInitialDownload.with(&error),
            MineError::Invalid(broken) => invalid(broken.reason()),
            MineError::Refused(refusal) => invalid(refusal.reason()),
            MineError::Store(fault) => Code::Database.with(fault),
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
