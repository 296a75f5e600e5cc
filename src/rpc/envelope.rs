//! JSON-RPC 1.0 and 2.0 as Core speaks them: a request's bytes in, a status and a reply out.

use std::collections::HashSet;
use std::fmt;

use axum::http::StatusCode;
use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::error::{Code, RpcError, RpcResult};

/// Answers the request or batch in `body`, running each method through `call`.
pub fn answer(body: &[u8], call: impl Fn(&str, Value) -> RpcResult) -> (StatusCode, Option<Value>) {
    let unreadable = |message| {
        let reply = Envelope::UNREAD.reply(Err(Code::Parse.with(message)));
        (StatusCode::INTERNAL_SERVER_ERROR, Some(reply))
    };
    // serde_json stops at 128 levels of nesting.
    match serde_json::from_slice(body) {
        Ok(Value::Array(requests)) => {
            let repeats: Vec<RepeatedKey> = serde_json::from_slice(body).unwrap_or_default();
            let replies: Vec<_> = (requests.into_iter().zip(&repeats))
                .filter_map(|(request, repeat)| match serve(request, repeat, &call) {
                    (envelope, _) if envelope.is_notification() => None,
                    (envelope, outcome) => Some(envelope.reply(outcome)),
                })
                .collect();
            if replies.is_empty() && !repeats.is_empty() {
                return (StatusCode::NO_CONTENT, None);
            }
            (StatusCode::OK, Some(replies.into()))
        }
        Ok(request @ Value::Object(_)) => {
            let repeat = serde_json::from_slice(body).unwrap_or(RepeatedKey(None));
            let (envelope, outcome) = serve(request, &repeat, &call);
            let status = match outcome.as_ref().map_err(|error| error.code) {
                Err(Code::InvalidRequest) => StatusCode::BAD_REQUEST,
                _ if envelope.is_notification() => return (StatusCode::NO_CONTENT, None),
                Err(Code::MethodNotFound) if !envelope.is_v2 => StatusCode::NOT_FOUND,
                Err(_) if !envelope.is_v2 => StatusCode::INTERNAL_SERVER_ERROR,
                _ => StatusCode::OK,
            };
            (status, Some(envelope.reply(outcome)))
        }
        Ok(_) => unreadable("Top-level object parse error"),
        Err(_) => unreadable("Parse error"),
    }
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

/// The first key that an object in some JSON has twice. A [`Value`] would keep only the last of
/// the two, and so silently drop a payment from `{"address": 1, "address": 2}`.
struct RepeatedKey(Option<String>);

impl<'de> Deserialize<'de> for RepeatedKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(None))
    }
}

macro_rules! scalars {
    ($($visit:ident($($scalar:ty)?))*) => {$(
        fn $visit<E>(self $(, _: $scalar)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for RepeatedKey {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars!(visit_unit() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(Self(inner)) = items.next_element()? {
            self.0 = self.0.or(inner);
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        let mut keys = HashSet::new();
        while let Some((key, Self(inner))) = members.next_entry::<String, _>()? {
            self.0 = self.0.or(keys.replace(key)).or(inner);
        }
        Ok(self)
    }
}
