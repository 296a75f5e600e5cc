//! What can go wrong in a wallet. Where clients match on Core's wording, it is kept.

use std::path::PathBuf;

use bitcoin::OutPoint;

use super::AddressType;
use crate::base::disk::StoreError;
use crate::formats::descriptor::DescriptorError;
use crate::mempool::{FeeRate, Reject};

#[derive(Debug, thiserror::Error)]
pub enum WalletError {
    #[error("Invalid wallet name {name:?}: {why}")]
    Name { name: String, why: &'static str },
    #[error("Wallet file verification failed. Failed to create database path '{}'. Database already exists.", .0.display())]
    Exists(PathBuf),
    #[error("Wallet file verification failed. Failed to load database path '{}'. Path does not exist.", .0.display())]
    NoFile(PathBuf),
    #[error("Wallet \"{0}\" is already loaded.")]
    AlreadyLoaded(String),
    #[error("Requested wallet does not exist or is not loaded")]
    NotLoaded,
    #[error(
        "No wallet is loaded. Load a wallet using loadwallet or create a new one with createwallet. (Note: A default wallet is no longer automatically created)"
    )]
    NoneLoaded,
    #[error(
        "Multiple wallets are loaded. Please select which wallet to use by requesting the RPC through the /wallet/<walletname> URI path."
    )]
    NotSpecified,
    #[error("Error: This wallet has no available keys")]
    NoKeys,
    #[error("Error: No {0} addresses available.")]
    NoAddresses(AddressType),
    #[error("Error: Keypool ran out, please call keypoolrefill first")]
    KeypoolRanOut,
    #[error("Error: Please enter the wallet passphrase with walletpassphrase first.")]
    Locked,
    #[error("Error: Private keys are disabled for this wallet")]
    WatchOnly,
    #[error(transparent)]
    Descriptor(#[from] DescriptorError),
    #[error(transparent)]
    Import(#[from] ImportError),
    #[error(transparent)]
    Funding(#[from] FundingError),
    #[error("Signing transaction failed")]
    Unsigned,
    #[error("Transaction rejected by the mempool: {0}")]
    Rejected(#[from] Reject),
    #[error("Invalid or non-wallet transaction id")]
    UnknownTransaction,
    #[error("Transaction not eligible for abandonment")]
    NotAbandonable,
    #[error("Wallet file verification failed. {} is in use by another process.", .0.display())]
    InUse(PathBuf),
    #[error(
        "Rescan aborted: the node is shutting down. It goes on when the wallet is next loaded."
    )]
    Interrupted,
    #[error(transparent)]
    Store(StoreError),
}

impl From<StoreError> for WalletError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Interrupted => Self::Interrupted,
            other => Self::Store(other),
        }
    }
}

/// Why a descriptor cannot be imported.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("Cannot import private keys to a wallet with private keys disabled")]
    UnwantedSecrets,
    #[error("Cannot import descriptor without private keys to a wallet with private keys enabled")]
    NoSecrets,
    #[error("Range should not be specified for an un-ranged descriptor")]
    NeedlessRange,
    #[error("new range must be within 1,000,000 of the current range = [{0},{1}]")]
    DistantRange(u32, u32),
    #[error("next_index is out of range")]
    NextIndex,
    #[error("Active descriptors must be ranged")]
    ActiveUnranged,
    #[error("Ranged descriptors should not have a label")]
    RangedLabel,
    #[error("Internal addresses should not have a label")]
    InternalLabel,
}

/// Why a transaction cannot be paid for.
#[derive(Debug, thiserror::Error)]
pub enum FundingError {
    #[error("Transaction must have at least one recipient")]
    NoRecipients,
    #[error("Transaction amount too small")]
    Dust,
    #[error("Insufficient funds")]
    Insufficient,
    #[error("The total exceeds your balance when the transaction fee is included.")]
    InsufficientForFee,
    #[error(
        "Unconfirmed UTXOs are available, but spending them creates a chain of transactions that will be rejected by the mempool"
    )]
    ChainTooLong,
    #[error("too many unconfirmed transactions in cluster")]
    ClusterTooLarge,
    #[error(
        "The preselected coins total amount does not cover the transaction target. Please allow other inputs to be automatically selected or include more coins manually"
    )]
    PresetTooSmall,
    #[error("Not found pre-selected input {0}")]
    UnknownInput(OutPoint),
    #[error("Not solvable pre-selected input {0}")]
    UnsolvableInput(OutPoint),
    #[error("Input {0} is listed twice")]
    RepeatedInput(OutPoint),
    #[error("The transaction amount is too small to pay the fee")]
    FeeAboveAmount,
    #[error("The transaction amount is too small to send after the fee has been deducted")]
    DustAfterFee,
    #[error("Transaction too large")]
    TooLarge,
    #[error("Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)")]
    FeeTooHigh,
    #[error("Fee rate ({}) is lower than the minimum fee rate setting ({})", per_vbyte(*given), per_vbyte(*least))]
    RateTooLow { given: FeeRate, least: FeeRate },
    #[error("Transaction needs a change address, but we can't generate it.")]
    NoChangeAddress,
}

fn per_vbyte(rate: FeeRate) -> String {
    let thousandths = rate.per_kvb().to_sat();
    format!("{}.{:03} sat/vB", thousandths / 1000, thousandths % 1000)
}
