//! JSON-RPC 1.0 and 2.0 as Core speaks them: a request's bytes in, a status and a reply out.

use axum::http::StatusCode;
use bitcoin::address::{Address, NetworkUnchecked};
use serde::Serialize;
use serde_json::Value;

use super::error::{Code, RpcError, RpcResult};
use super::method::Json;
use super::survey::{RepeatedKey, count_values};

/// With these two, the memory for a request and its refusals stays in the hundreds of megabytes.
const MAX_VALUES: usize = 1_000_000;
const MAX_BATCH: usize = 100_000;

/// A status, with the reply unless there is none to give.
type Answer = (StatusCode, Option<Replies>);

const FORBIDDEN: Answer = (StatusCode::FORBIDDEN, None);

/// The body of a response.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Replies {
    One(Reply),
    Batch(Vec<Reply>),
}

#[derive(Serialize)]
pub struct Reply {
    #[serde(skip_serializing_if = "Option::is_none")]
    jsonrpc: Option<&'static str>,
    #[serde(flatten)]
    outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<Value>,
}

/// Version 1.0 has both members, one of them null. Version 2.0 has only one.
#[derive(Serialize)]
#[serde(untagged)]
enum Outcome {
    Both {
        result: Option<Json>,
        error: Option<RpcError>,
    },
    Result {
        result: Json,
    },
    Error {
        error: RpcError,
    },
}

/// Answers the request or batch in `body`, running each method through `call`. Unless the caller
/// `may_call` every one of them, none runs.
pub fn answer(
    body: &[u8],
    may_call: impl Fn(&str) -> bool,
    call: impl Fn(&str, Value) -> RpcResult<Json>,
) -> Answer {
    if count_values(body) > MAX_VALUES {
        return too_large(format!("A request may have at most {MAX_VALUES} values"));
    }
    // serde_json stops at 128 levels of nesting.
    let answer = if body.trim_ascii_start().starts_with(b"[") {
        answer_batch(body, may_call, call)
    } else {
        answer_one(body, may_call, call)
    };
    answer.unwrap_or_else(|_| unreadable("Parse error"))
}

fn answer_batch(
    body: &[u8],
    may_call: impl Fn(&str) -> bool,
    call: impl Fn(&str, Value) -> RpcResult<Json>,
) -> serde_json::Result<Answer> {
    let repeats: Vec<RepeatedKey> = serde_json::from_slice(body)?;
    if repeats.len() > MAX_BATCH {
        return Ok(too_large(format!(
            "A batch may have at most {MAX_BATCH} calls"
        )));
    }
    let requests: Vec<Value> = serde_json::from_slice(body)?;
    if !requests.iter().filter_map(method_of).all(may_call) {
        return Ok(FORBIDDEN);
    }
    let replies: Vec<_> = (requests.into_iter().zip(&repeats))
        .filter_map(|(request, repeat)| match serve(request, repeat, &call) {
            (envelope, _) if envelope.is_notification() => None,
            (envelope, outcome) => Some(envelope.reply(outcome)),
        })
        .collect();
    Ok(if replies.is_empty() && !repeats.is_empty() {
        (StatusCode::NO_CONTENT, None)
    } else {
        (StatusCode::OK, Some(Replies::Batch(replies)))
    })
}

fn answer_one(
    body: &[u8],
    may_call: impl Fn(&str) -> bool,
    call: impl Fn(&str, Value) -> RpcResult<Json>,
) -> serde_json::Result<Answer> {
    let repeat = serde_json::from_slice(body)?;
    let request: Value = serde_json::from_slice(body)?;
    if !request.is_object() {
        return Ok(unreadable("Top-level object parse error"));
    }
    if !method_of(&request).is_none_or(may_call) {
        return Ok(FORBIDDEN);
    }
    let (envelope, outcome) = serve(request, &repeat, call);
    let status = match outcome.as_ref().map_err(|error| error.code) {
        Err(Code::InvalidRequest) => StatusCode::BAD_REQUEST,
        _ if envelope.is_notification() => return Ok((StatusCode::NO_CONTENT, None)),
        Err(Code::MethodNotFound) if !envelope.is_v2 => StatusCode::NOT_FOUND,
        Err(_) if !envelope.is_v2 => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::OK,
    };
    Ok((status, Some(Replies::One(envelope.reply(outcome)))))
}

fn method_of(request: &Value) -> Option<&str> {
    request.get("method")?.as_str()
}

fn repeated(key: &str) -> RpcError {
    Code::InvalidParameter.with(match key.parse::<Address<NetworkUnchecked>>() {
        Ok(_) => format!("Invalid parameter, duplicated address: {key}"),
        Err(_) => format!("Invalid parameter, duplicate key: {key}"),
    })
}

fn unreadable(message: &str) -> Answer {
    let reply = Envelope::UNREAD.reply(Err(Code::Parse.with(message)));
    (StatusCode::INTERNAL_SERVER_ERROR, Some(Replies::One(reply)))
}

fn too_large(message: String) -> Answer {
    let reply = Envelope::UNREAD.reply(Err(Code::InvalidRequest.with(message)));
    (StatusCode::PAYLOAD_TOO_LARGE, Some(Replies::One(reply)))
}

fn serve(
    request: Value,
    repeat: &RepeatedKey,
    call: impl Fn(&str, Value) -> RpcResult<Json>,
) -> (Envelope, RpcResult<Json>) {
    let mut envelope = Envelope::UNREAD;
    let outcome = envelope
        .open(request)
        .and_then(|(method, params)| match &repeat.0 {
            Some(key) => Err(repeated(key)),
            None => call(&method, params),
        });
    (envelope, outcome)
}

/// What a reply repeats of its request.
struct Envelope {
    id: Option<Value>,
    is_v2: bool,
}

impl Envelope {
    const UNREAD: Self = Self {
        id: Some(Value::Null),
        is_v2: false,
    };

    /// Takes the id and the version from `request`, and returns its method and parameters.
    fn open(&mut self, request: Value) -> Result<(String, Value), RpcError> {
        let invalid = |message| Err(Code::InvalidRequest.with(message));
        let Value::Object(mut request) = request else {
            return invalid("Invalid Request object");
        };
        self.id = request.remove("id");
        let mut take = |key| request.remove(key).unwrap_or_default();
        self.is_v2 = match take("jsonrpc") {
            Value::Null => false,
            Value::String(version) if version == "1.0" || version == "2.0" => version == "2.0",
            Value::String(_) => return invalid("JSON-RPC version not supported"),
            _ => return invalid("jsonrpc field must be a string"),
        };
        match (take("method"), take("params")) {
            (
                Value::String(method),
                params @ (Value::Null | Value::Array(_) | Value::Object(_)),
            ) => Ok((method, params)),
            (Value::String(_), _) => invalid("Params must be an array or object"),
            (Value::Null, _) => invalid("Missing method"),
            _ => invalid("Method must be a string"),
        }
    }

    fn is_notification(&self) -> bool {
        self.is_v2 && self.id.is_none()
    }

    fn reply(self, outcome: RpcResult<Json>) -> Reply {
        let outcome = match outcome {
            Ok(result) if self.is_v2 => Outcome::Result { result },
            Err(error) if self.is_v2 => Outcome::Error { error },
            Ok(result) => Outcome::Both {
                result: Some(result),
                error: None,
            },
            Err(error) => Outcome::Both {
                result: None,
                error: Some(error),
            },
        };
        Reply {
            jsonrpc: self.is_v2.then_some("2.0"),
            outcome,
            id: self.id,
        }
    }
}
