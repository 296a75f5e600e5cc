//! What can go wrong in a wallet. Where clients match on Core's wording, it is kept.

use std::path::PathBuf;

use super::{AddressType, FundingError};
use crate::base::disk::StoreError;
use crate::formats::descriptor::DescriptorError;
use crate::mempool::Reject;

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
    Encryption(#[from] EncryptionError),
    #[error(transparent)]
    Backup(#[from] BackupError),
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

/// Why a wallet cannot be encrypted or unlocked.
#[derive(Debug, thiserror::Error)]
pub enum EncryptionError {
    #[error("Error: wallet does not contain private keys, nothing to encrypt.")]
    NoSecrets,
    #[error("Error: running with an encrypted wallet, but encryptwallet was called.")]
    Encrypted,
    #[error("Error: running with an unencrypted wallet")]
    NotEncrypted,
    #[error("passphrase cannot be empty")]
    EmptyPassphrase,
    #[error("Error: The wallet passphrase entered was incorrect.")]
    WrongPassphrase,
    #[error(
        "Error: the costs or the salt that the wallet names for its passphrase cannot be used."
    )]
    Stretching,
}

/// Why a backup cannot be made or restored.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("Error: Wallet backup failed! {0}")]
    Failed(StoreError),
    #[error("Error: Wallet backup failed! {} is in a wallet's directory, or no plain file.", .0.display())]
    Destination(PathBuf),
    #[error("Backup file does not exist")]
    Missing,
    #[error("Wallet file verification failed. {} is not a whole securePrune backup of format 1.", .0.display())]
    Unreadable(PathBuf),
    #[error("Failed to restore wallet. Database file exists in '{}'.", .0.display())]
    Exists(PathBuf),
}
