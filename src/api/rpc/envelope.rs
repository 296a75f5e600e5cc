//! JSON-RPC 1.0 and 2.0 as Core speaks them: a request's bytes in, a status and a reply out.

use axum::http::StatusCode;
use serde_json::{Map, Value};

use super::error::{Code, RpcError, RpcResult};
use super::survey::{RepeatedKey, count_values};

/// With these two, the memory for a request and its refusals stays in the hundreds of megabytes.
const MAX_VALUES: usize = 1_000_000;
const MAX_BATCH: usize = 100_000;

/// A status, with the reply unless there is none to give.
type Answer = (StatusCode, Option<Value>);

/// Answers the request or batch in `body`, running each method through `call`.
pub fn answer(body: &[u8], call: impl Fn(&str, Value) -> RpcResult) -> Answer {
    if count_values(body) > MAX_VALUES {
        return too_large(format!("A request may have at most {MAX_VALUES} values"));
    }
    // serde_json stops at 128 levels of nesting.
    let answer = if body.trim_ascii_start().starts_with(b"[") {
        answer_batch(body, call)
    } else {
        answer_one(body, call)
    };
    answer.unwrap_or_else(|_| unreadable("Parse error"))
}

fn answer_batch(
    body: &[u8],
    call: impl Fn(&str, Value) -> RpcResult,
) -> serde_json::Result<Answer> {
    let repeats: Vec<RepeatedKey> = serde_json::from_slice(body)?;
    if repeats.len() > MAX_BATCH {
        return Ok(too_large(format!(
            "A batch may have at most {MAX_BATCH} calls"
        )));
    }
    let requests: Vec<Value> = serde_json::from_slice(body)?;
    let replies: Vec<_> = (requests.into_iter().zip(&repeats))
        .filter_map(|(request, repeat)| match serve(request, repeat, &call) {
            (envelope, _) if envelope.is_notification() => None,
            (envelope, outcome) => Some(envelope.reply(outcome)),
        })
        .collect();
    Ok(if replies.is_empty() && !repeats.is_empty() {
        (StatusCode::NO_CONTENT, None)
    } else {
        (StatusCode::OK, Some(replies.into()))
    })
}

fn answer_one(body: &[u8], call: impl Fn(&str, Value) -> RpcResult) -> serde_json::Result<Answer> {
    let repeat = serde_json::from_slice(body)?;
    let request: Value = serde_json::from_slice(body)?;
    if !request.is_object() {
        return Ok(unreadable("Top-level object parse error"));
    }
    let (envelope, outcome) = serve(request, &repeat, call);
    let status = match outcome.as_ref().map_err(|error| error.code) {
        Err(Code::InvalidRequest) => StatusCode::BAD_REQUEST,
        _ if envelope.is_notification() => return Ok((StatusCode::NO_CONTENT, None)),
        Err(Code::MethodNotFound) if !envelope.is_v2 => StatusCode::NOT_FOUND,
        Err(_) if !envelope.is_v2 => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::OK,
    };
    Ok((status, Some(envelope.reply(outcome))))
}

fn unreadable(message: &str) -> Answer {
    let reply = Envelope::UNREAD.reply(Err(Code::Parse.with(message)));
    (StatusCode::INTERNAL_SERVER_ERROR, Some(reply))
}

fn too_large(message: String) -> Answer {
    let reply = Envelope::UNREAD.reply(Err(Code::InvalidRequest.with(message)));
    (StatusCode::PAYLOAD_TOO_LARGE, Some(reply))
}

fn serve(
    request: Value,
    repeat: &RepeatedKey,
    call: impl Fn(&str, Value) -> RpcResult,
) -> (Envelope, RpcResult) {
    let mut envelope = Envelope::UNREAD;
    let outcome = envelope
        .open(request)
        .and_then(|(method, params)| match &repeat.0 {
            Some(key) => {
                Err(Code::InvalidParameter.with(format!("Invalid parameter, duplicate key: {key}")))
            }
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

    fn reply(self, outcome: RpcResult) -> Value {
        let mut reply = Map::new();
        if self.is_v2 {
            reply.insert("jsonrpc".into(), "2.0".into());
        } else {
            reply.extend(["result", "error"].map(|key| (key.into(), Value::Null)));
        }
        match outcome {
            Ok(result) => reply.insert("result".into(), result),
            Err(error) => reply.insert("error".into(), error.to_json()),
        };
        reply.extend(self.id.map(|id| ("id".into(), id)));
        reply.into()
    }
}
