//! Who may call: the password, the cookie and `-rpcauth` users.

use std::fs::{self, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use subtle::ConstantTimeEq;

use super::ServerError;
use crate::config::{HashedUser, Login, RpcConfig};

const COOKIE_USER: &str = "__cookie__";

pub struct Users(Vec<HashedUser>);

impl Users {
    /// Also writes the cookie, where one is used.
    pub fn new(config: &RpcConfig) -> Result<(Self, Option<Cookie>), ServerError> {
        let mut users = Self(config.users.clone());
        let mut cookie = None;
        match &config.login {
            Login::Password { user, password } => users.add(user, password),
            Login::Cookie(path) => {
                let password = random_hex();
                let failed = |cause| ServerError::Cookie {
                    path: path.clone(),
                    cause,
                };
                cookie = Some(Cookie::write(path, &password, config.cookie_mode).map_err(failed)?);
                users.add(COOKIE_USER, &password);
            }
            Login::Nobody => {}
        }
        Ok((users, cookie))
    }

    fn add(&mut self, name: &str, password: &str) {
        let salt = random_hex();
        self.0.push(HashedUser {
            name: name.into(),
            hash: hmac(&salt, password),
            salt,
        });
    }

    /// The user that `header`, an `Authorization` value, names with the right password.
    pub fn admit(&self, header: &[u8]) -> Option<String> {
        let login = (header.strip_prefix(b"Basic "))
            .and_then(|encoded| BASE64_STANDARD.decode(encoded.trim_ascii()).ok())
            .and_then(|bytes| String::from_utf8(bytes).ok());
        let (name, password) = login.as_deref()?.split_once(':')?;
        let is_known = self.0.iter().any(|user| {
            let name_matches = user.name.as_bytes().ct_eq(name.as_bytes());
            (name_matches & user.hash[..].ct_eq(&hmac(&user.salt, password)[..])).into()
        });
        is_known.then(|| name.to_owned())
    }
}

fn random_hex() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

fn hmac(salt: &str, password: &str) -> Hmac<sha256::Hash> {
    let mut engine = HmacEngine::<sha256::Hash>::new(salt.as_bytes());
    engine.input(password.as_bytes());
    Hmac::from_engine(engine)
}

/// The cookie file, which is removed with this value.
pub struct Cookie(PathBuf);

impl Cookie {
    /// The file appears whole, and is never readable by more than `mode` allows.
    fn write(path: &Path, password: &str, mode: u32) -> io::Result<Self> {
        let mut draft = path.as_os_str().to_owned();
        draft.push(".tmp");
        // A crash may have left one. If it cannot be removed, creating it fails and says why.
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        write!(file, "{COOKIE_USER}:{password}")?;
        file.set_permissions(Permissions::from_mode(mode))?;
        fs::rename(&draft, path)?;
        Ok(Self(path.to_owned()))
    }
}

impl Drop for Cookie {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_file(&self.0) {
            tracing::warn!("Cannot remove {}: {error}", self.0.display());
        }
    }
}
