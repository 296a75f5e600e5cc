//! JSON-RPC and REST over HTTP, as Bitcoin Core does it.

mod auth;
mod context;
mod deprecated;
mod envelope;
mod error;
mod http;
pub mod json;
mod listen;
mod method;
pub mod methods;
mod rest;
mod survey;
mod value;

pub use self::context::Context;
pub use self::http::Server;
use self::http::ServerError;

/// What a file of methods needs.
pub mod prelude {
    pub use serde::Serialize;
    pub use serde_json::{Map, Value};

    pub use super::Context;
    pub use super::error::{Code, RpcError, RpcResult};
    pub use super::method::{Kind, Method, Params, optional, required};
    pub use super::value::{FromJson, decode_transaction, field, parse_address};
    pub use crate::consensus::Height;
    pub use crate::formats::amount::{Btc, fixed_point};
    pub use crate::formats::json::{EmptyObject, Float, Hex, Object, as_text};
}
