//! A blocking client for Bitcoin Core's JSON-RPC.

use std::fmt::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::consensus::encode::{Decodable, deserialize_hex, serialize_hex};
use bitcoin::{Address, Block, BlockHash, Transaction, Txid};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Commitment, Error, Result, interrupt};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// As in `bitcoin-cli`.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(900);
const MAX_ANSWER_BYTES: u64 = 1 << 30;

/// How a client proves itself to a node.
#[derive(Clone)]
#[non_exhaustive]
pub enum Auth {
    /// The path of the node's `.cookie`. It is read for each call, so it outlasts restarts.
    Cookie(PathBuf),
    /// A user name and a password.
    Password(String, String),
}

impl Auth {
    fn header(&self) -> Result<String> {
        let secret = match self {
            Self::Cookie(path) => {
                let cookie = std::fs::read(path).map_err(Error::file("read the cookie", path))?;
                cookie.trim_ascii().to_vec()
            }
            Self::Password(user, password) => format!("{user}:{password}").into_bytes(),
        };
        Ok(format!("Basic {}", BASE64_STANDARD.encode(secret)))
    }
}

/// A client of one node. Clones share its open connections. It never goes through a proxy.
#[derive(Clone)]
pub struct Rpc {
    agent: ureq::Agent,
    url: String,
    path: String,
    auth: Auth,
    timeout: Option<Duration>,
}

#[derive(Deserialize)]
struct Reply {
    #[serde(default)]
    result: Value,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Refusal {
    code: i64,
    message: String,
}

impl Rpc {
    /// A client for `url`, such as `http://127.0.0.1:18443`. It connects at the first call.
    pub fn new(url: impl Into<String>, auth: Auth) -> Self {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .build();
        Self {
            agent: config.new_agent(),
            url: url.into().trim_end_matches('/').to_owned(),
            path: "/".to_owned(),
            auth,
            timeout: Some(ANSWER_TIMEOUT),
        }
    }

    /// A client whose calls go to the named wallet.
    pub fn wallet(&self, name: &str) -> Self {
        let mut path = "/wallet/".to_owned();
        for byte in name.bytes() {
            if byte.is_ascii_alphanumeric() || b"-_~".contains(&byte) {
                path.push(byte.into());
            } else {
                write!(path, "%{byte:02X}").expect("a string takes any text");
            }
        }
        Self {
            path,
            ..self.clone()
        }
    }

    /// A client that waits this long for an answer, or for ever. The default is 15 minutes.
    pub fn with_timeout(&self, timeout: Option<Duration>) -> Self {
        Self {
            timeout,
            ..self.clone()
        }
    }

    /// The node's address, with no wallet path.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Calls `method` with an array of positional parameters or an object of named ones.
    ///
    /// A refusal is an [`Error::Rpc`], with the node's code and message.
    pub fn call(&self, method: &str, params: Value) -> Result<Value> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let (status, body) = self.post(&request.to_string())?;
        if status == 401 {
            return Err(Error::Unauthorized {
                url: self.url.clone(),
            });
        }
        match serde_json::from_slice(&body) {
            Ok(Reply {
                error: Some(Refusal { code, message }),
                ..
            }) => Err(Error::Rpc {
                method: method.to_owned(),
                code,
                message,
            }),
            Ok(Reply { result, .. }) if status == 200 => Ok(result),
            _ => {
                let start = String::from_utf8_lossy(&body[..body.len().min(200)]);
                Err(Error::answer(
                    method,
                    format!("HTTP status {status}, {:?}", start.trim()),
                ))
            }
        }
    }

    /// As [`Rpc::call`], and reads the result as a `T`.
    pub fn call_as<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        serde_json::from_value(self.call(method, params)?).map_err(|e| Error::answer(method, e))
    }

    /// Sends `body` as it is, and returns the HTTP status and body. Batches go this way.
    pub fn post(&self, body: &str) -> Result<(u16, Vec<u8>)> {
        interrupt::check()?;
        let answer = self
            .agent
            .post(format!("{}{}", self.url, self.path))
            .config()
            .timeout_recv_response(self.timeout)
            .timeout_recv_body(self.timeout)
            .build()
            .header("Authorization", self.auth.header()?)
            .content_type("application/json")
            .send(body)
            .and_then(|mut response| {
                let body = response
                    .body_mut()
                    .with_config()
                    .limit(MAX_ANSWER_BYTES)
                    .read_to_vec()?;
                Ok((response.status().as_u16(), body))
            });
        answer.or_else(|cause| {
            interrupt::check()?;
            let cause = match cause {
                ureq::Error::Io(cause) => cause.to_string(),
                other => other.to_string(),
            };
            Err(Error::Unreachable {
                url: self.url.clone(),
                cause,
            })
        })
    }

    /// Calls a method that answers with consensus bytes in hex.
    pub(crate) fn call_decoded<T: Decodable>(&self, method: &str, params: Value) -> Result<T> {
        let hex: String = self.call_as(method, params)?;
        deserialize_hex(&hex).map_err(|e| Error::answer(method, e))
    }

    /// Calls a method that answers with an object, and reads one of its fields.
    pub(crate) fn call_field<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
        field: &str,
    ) -> Result<T> {
        T::deserialize(&self.call(method, params)?[field])
            .map_err(|e| Error::answer(method, format!("{field}: {e}")))
    }
}

/// The calls that nearly every test makes.
impl Rpc {
    /// The height of the tip.
    pub fn height(&self) -> Result<u32> {
        self.call_as("getblockcount", json!([]))
    }

    /// The hash of the tip.
    pub fn tip(&self) -> Result<BlockHash> {
        self.call_as("getbestblockhash", json!([]))
    }

    /// The hash of the active chain's block at `height`.
    pub fn block_hash(&self, height: u32) -> Result<BlockHash> {
        self.call_as("getblockhash", json!([height]))
    }

    /// A block in Bitcoin's form.
    pub fn block(&self, hash: BlockHash) -> Result<Block> {
        self.call_decoded("getblock", json!([hash, 0]))
    }

    /// The height of the first block held; 0 where nothing is pruned.
    pub fn prune_height(&self) -> Result<u32> {
        let height: Option<u32> = self.call_field("getblockchaininfo", json!([]), "pruneheight")?;
        Ok(height.unwrap_or(0))
    }

    /// The form of the node's chain. Bitcoin Core names none.
    pub fn commitment(&self) -> Result<Option<Commitment>> {
        self.call_field("getblockchaininfo", json!([]), "commitment")
    }

    /// Whether the node has this block's body, on any branch.
    pub(crate) fn holds(&self, hash: BlockHash) -> Result<bool> {
        match self.call("getblock", json!([hash, 0])) {
            Err(refusal) if refusal.code().is_some() => Ok(false),
            answer => answer.map(|_| true),
        }
    }

    /// Whether this node, which keeps every block, has those that `peer` has pruned.
    pub(crate) fn can_follow(&self, peer: &Self) -> Result<bool> {
        match peer.prune_height()? {
            0 | 1 => Ok(true),
            first => self.holds(peer.block_hash(first - 1)?),
        }
    }

    /// The MuHash of the coin set, which is equal wherever the coins are.
    pub fn muhash(&self) -> Result<String> {
        self.call_field("gettxoutsetinfo", json!(["muhash"]), "muhash")
    }

    /// The transactions in the mempool.
    pub fn mempool(&self) -> Result<Vec<Txid>> {
        self.call_as("getrawmempool", json!([]))
    }

    /// Hands a transaction to the mempool, whatever its fee rate.
    pub fn send(&self, transaction: &Transaction) -> Result<Txid> {
        self.call_as("sendrawtransaction", json!([serialize_hex(transaction), 0]))
    }

    /// Mines blocks from the mempool, and pays their rewards to `address`.
    pub fn mine_to(&self, blocks: u32, address: &Address) -> Result<Vec<BlockHash>> {
        self.call_as("generatetoaddress", json!([blocks, address]))
    }

    /// Mines one block of exactly these transactions.
    pub fn mine_block(&self, address: &Address, transactions: &[Transaction]) -> Result<BlockHash> {
        let transactions: Vec<_> = transactions.iter().map(serialize_hex).collect();
        self.call_field("generateblock", json!([address, transactions]), "hash")
    }
}

impl fmt::Debug for Rpc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rpc({}{})", self.url, self.path)
    }
}
