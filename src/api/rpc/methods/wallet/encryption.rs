//! Encrypting, locking and unlocking a wallet.

use zeroize::Zeroizing;

use super::{invalid, wallet};
use crate::api::rpc::prelude::*;
use crate::wallet::{EncryptionError, State, WalletError};

/// The longest time for which a wallet is unlocked, as in Core: about three years.
const MAX_TIMEOUT: u32 = 100_000_000;

pub const METHODS: &[Method] = &[
    Method {
        name: "encryptwallet",
        params: &[required("passphrase", Kind::String)],
        about: "Encrypts the wallet's private keys and locks it. Unless it is blank it also gets a \
                new seed, so make a new backup.",
        run: &encryptwallet,
    },
    Method {
        name: "walletpassphrase",
        params: &[
            required("passphrase", Kind::String),
            required("timeout", Kind::Number),
        ],
        about: "Unlocks an encrypted wallet for a number of seconds from now.",
        run: &walletpassphrase,
    },
    Method {
        name: "walletlock",
        params: &[],
        about: "Locks an encrypted wallet, so that it cannot sign.",
        run: &walletlock,
    },
    Method {
        name: "walletpassphrasechange",
        params: &[
            required("oldpassphrase", Kind::String),
            required("newpassphrase", Kind::String),
        ],
        about: "Changes the passphrase of an encrypted wallet. Earlier backups keep the old one.",
        run: &walletpassphrasechange,
    },
];

fn passphrase(params: &Params, name: &str) -> RpcResult<Zeroizing<String>> {
    params.get(name).map(Zeroizing::new)
}

fn check_encrypted(state: &State, method: &str) -> RpcResult<()> {
    if state.keys.is_encrypted() {
        return Ok(());
    }
    let why = format!(
        "{}, but {method} was called.",
        EncryptionError::NotEncrypted
    );
    Err(Code::WalletWrongEncryptionState.with(why))
}

/// Points out a zero byte in the wrong passphrase `given`, since its user cannot see one.
fn explain(error: WalletError, given: &str, which: &str) -> RpcError {
    match error {
        WalletError::Encryption(EncryptionError::WrongPassphrase) if given.contains('\0') => {
            Code::WalletPassphraseIncorrect.with(format!(
                "Error: The {which} entered is incorrect. It contains a null character (ie - a zero byte)."
            ))
        }
        other => other.into(),
    }
}

fn encryptwallet(ctx: &Context, params: Params) -> RpcResult<&'static str> {
    let (wallet, passphrase) = (wallet(ctx)?, passphrase(&params, "passphrase")?);
    let keys = &mut wallet.lock()?.keys;
    let descriptors = keys.keychains().len();
    keys.encrypt(&passphrase, ctx.engine.clock.now())?;
    Ok(if keys.keychains().len() > descriptors {
        "wallet encrypted; The keypool has been flushed and a new HD seed was generated. You need to make a new backup with the backupwallet RPC."
    } else {
        "wallet encrypted; You need to make a new backup with the backupwallet RPC."
    })
}

fn walletpassphrase(ctx: &Context, params: Params) -> RpcResult<()> {
    let (wallet, given) = (wallet(ctx)?, passphrase(&params, "passphrase")?);
    let mut state = wallet.lock()?;
    check_encrypted(&state, "walletpassphrase")?;
    let seconds = u32::try_from(params.get::<i64>("timeout")?.min(MAX_TIMEOUT.into()));
    let seconds = seconds.map_err(|_| invalid("Timeout cannot be negative."))?;
    (wallet.unlock(&mut state, &given, seconds))
        .map_err(|e| explain(e, &given, "wallet passphrase"))
}

fn walletlock(ctx: &Context, _: Params) -> RpcResult<()> {
    let wallet = wallet(ctx)?;
    let mut state = wallet.lock()?;
    check_encrypted(&state, "walletlock")?;
    state.keys.lock();
    Ok(())
}

fn walletpassphrasechange(ctx: &Context, params: Params) -> RpcResult<()> {
    let wallet = wallet(ctx)?;
    let old = passphrase(&params, "oldpassphrase")?;
    let new = passphrase(&params, "newpassphrase")?;
    let mut state = wallet.lock()?;
    check_encrypted(&state, "walletpassphrasechange")?;
    (state.keys.change_passphrase(&old, &new))
        .map_err(|e| explain(e, &old, "old wallet passphrase"))
}
