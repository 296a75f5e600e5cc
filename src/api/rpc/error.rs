//! Bitcoin Core's error codes.

use serde::{Serialize, Serializer};

use crate::formats::amount::AmountError;

pub type RpcResult<T> = Result<T, RpcError>;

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
    InWarmup = -28,
    MethodDeprecated = -32,

    ClientNotConnected = -9,
    InInitialDownload = -10,
    NodeAlreadyAdded = -23,
    NodeNotAdded = -24,
    NodeNotConnected = -29,
    InvalidIpOrSubnet = -30,
    ClientCapacityReached = -34,

    Wallet = -4,
    WalletInsufficientFunds = -6,
    WalletInvalidLabelName = -11,
    WalletKeypoolRanOut = -12,
    WalletUnlockNeeded = -13,
    WalletPassphraseIncorrect = -14,
    WalletWrongEncryptionState = -15,
    WalletEncryptionFailed = -16,
    WalletNotFound = -18,
    WalletNotSpecified = -19,
    WalletAlreadyLoaded = -35,
    WalletAlreadyExists = -36,
}

impl Code {
    pub fn with(self, message: impl ToString) -> RpcError {
        RpcError {
            code: self,
            message: message.to_string(),
        }
    }
}

impl Serialize for Code {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_i32(*self as i32)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{message}")]
pub struct RpcError {
    pub code: Code,
    pub message: String,
}

impl From<AmountError> for RpcError {
    fn from(error: AmountError) -> Self {
        Code::Type.with(error)
    }
}
