//! The RPC login that a network's containers share.

use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};

const USER: &str = "regtest";

#[derive(Clone)]
pub(crate) struct Login {
    pub user: String,
    pub password: String,
}

impl Login {
    pub(crate) fn generate() -> Self {
        Self::with_password(hex::encode(rand::random::<[u8; 24]>()))
    }

    pub(crate) fn with_password(password: String) -> Self {
        let user = USER.into();
        Self { user, password }
    }

    /// As in a `.cookie` file.
    pub(crate) fn cookie(&self) -> String {
        format!("{}:{}", self.user, self.password)
    }

    /// The flag that lets this user in, and shows only a hash of the password.
    pub(crate) fn by_hash(&self) -> String {
        // The salt is derived, so that a node's description changes only with its settings.
        let salt = hex::encode(&sha256::Hash::hash(self.cookie().as_bytes())[..16]);
        let mut engine = HmacEngine::<sha256::Hash>::new(salt.as_bytes());
        engine.input(self.password.as_bytes());
        format!(
            "-rpcauth={}:{salt}${}",
            self.user,
            Hmac::from_engine(engine)
        )
    }
}

impl std::fmt::Debug for Login {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Login({})", self.user)
    }
}
