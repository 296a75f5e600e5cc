//! The older forms of answers, which `-deprecatedrpc` brings back.

use serde_json::value::to_raw_value;
use serde_json::{Map, Value};

use super::error::{Code, RpcResult};
use super::method::Json;

const WITH_WARNINGS: [&str; 3] = ["getblockchaininfo", "getmininginfo", "getnetworkinfo"];

/// Before Core 28, `warnings` was the latest warning alone, or else an empty string.
pub fn with_one_warning(method: &str, answer: Json) -> RpcResult<Json> {
    if !WITH_WARNINGS.contains(&method) {
        return Ok(answer);
    }
    let rewrite = || {
        let mut fields: Map<String, Value> = serde_json::from_str(answer.get())?;
        if let Some(warnings) = fields.get_mut("warnings") {
            let latest = warnings.as_array_mut().and_then(Vec::pop);
            *warnings = latest.unwrap_or_else(|| "".into());
        }
        to_raw_value(&fields)
    };
    rewrite().map_err(|cause| Code::Internal.with(cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_warning_stands_alone_and_the_rest_is_untouched() {
        let answer = r#"{"relayfee":0.00000100,"warnings":["old","new"],"a":1}"#;
        let answer = serde_json::from_str(answer).unwrap();
        assert_eq!(
            with_one_warning("getnetworkinfo", answer).unwrap().get(),
            r#"{"relayfee":0.00000100,"warnings":"new","a":1}"#
        );
    }
}
