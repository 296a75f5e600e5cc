//! The wallet's methods.

mod address_info;
mod addresses;
mod bumping;
mod coins;
mod descriptors;
mod encryption;
mod entries;
mod files;
mod funding;
mod groupings;
mod hd_keys;
mod info;
mod pruned;
mod received;
mod send;
mod sending;
mod signing;
mod transactions;

use std::sync::Arc;

use crate::api::rpc::prelude::*;
use crate::wallet::{BackupError, EncryptionError, ImportError, Wallet, WalletError};

pub const TABLES: &[&[Method]] = &[
    files::METHODS,
    info::METHODS,
    addresses::METHODS,
    address_info::METHODS,
    descriptors::METHODS,
    coins::METHODS,
    transactions::METHODS,
    received::METHODS,
    groupings::METHODS,
    hd_keys::METHODS,
    pruned::METHODS,
    sending::METHODS,
    funding::METHODS,
    signing::METHODS,
    send::METHODS,
    bumping::METHODS,
    encryption::METHODS,
];

/// The wallet that the request's path names, or the only one that is loaded.
fn wallet(ctx: &Context) -> RpcResult<Arc<Wallet>> {
    Ok(ctx.node.wallets.get(ctx.wallet.as_deref())?)
}

fn invalid(why: impl ToString) -> RpcError {
    Code::InvalidParameter.with(why)
}

/// A number of confirmations, where a negative one is as good as none.
fn confirmations(params: &Params, name: &str, default: i32) -> RpcResult<u32> {
    Ok(params.get_or(name, default)?.max(0).cast_unsigned())
}

/// Whether to leave out the coins of addresses that were spent from. By default, the wallet's flag.
fn avoid_reuse(wallet: &Wallet, params: &Params) -> RpcResult<bool> {
    let is_able = wallet.lock()?.keys.avoids_reuse();
    match params.get_or("avoid_reuse", is_able)? {
        true if !is_able => {
            Err(Code::Wallet.with("wallet does not have the \"avoid reuse\" feature enabled"))
        }
        wanted => Ok(wanted),
    }
}

/// The name of a label.
struct Label(String);

impl FromJson for Label {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        match String::from_json(value, name)? {
            all if all == "*" => Err(Code::WalletInvalidLabelName.with("Invalid label name")),
            label => Ok(Self(label)),
        }
    }
}

impl From<WalletError> for RpcError {
    fn from(error: WalletError) -> Self {
        use WalletError::*;
        let code = match error {
            NoFile(_) | NotLoaded | NoneLoaded => Code::WalletNotFound,
            NotSpecified => Code::WalletNotSpecified,
            AlreadyLoaded(_) => Code::WalletAlreadyLoaded,
            NoAddresses(_) | KeypoolRanOut => Code::WalletKeypoolRanOut,
            Locked => Code::WalletUnlockNeeded,
            Descriptor(_) | UnknownTransaction | NotAbandonable => Code::InvalidAddressOrKey,
            Import(ImportError::UnwantedSecrets | ImportError::NoSecrets) => Code::Wallet,
            Name { .. } | Import(_) => Code::InvalidParameter,
            Funding(error) => return error.into(),
            Encryption(EncryptionError::NoSecrets) => Code::WalletEncryptionFailed,
            Encryption(EncryptionError::Encrypted | EncryptionError::NotEncrypted) => {
                Code::WalletWrongEncryptionState
            }
            Encryption(EncryptionError::WrongPassphrase) => Code::WalletPassphraseIncorrect,
            Encryption(EncryptionError::EmptyPassphrase) | Backup(BackupError::Missing) => {
                Code::InvalidParameter
            }
            Backup(BackupError::Unreadable(_)) => Code::WalletNotFound,
            Backup(BackupError::Exists(_)) => Code::WalletAlreadyExists,
            Encryption(_) | Backup(_) => Code::Wallet,
            Interrupted => Code::Misc,
            Exists(_) | InUse(_) | NoKeys | WatchOnly | Unsigned | Rejected(_) | Store(_) => {
                Code::Wallet
            }
        };
        code.with(error)
    }
}
