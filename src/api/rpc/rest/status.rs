//! The answers of RPCs, which come only as JSON.

use serde_json::json;

use super::wire::{self, Answer, Request, bad_request, bad_uri};
use crate::api::rpc::Context;
use crate::api::rpc::methods::blocks::known_header;

pub fn chain(ctx: &Context, request: &Request) -> Answer {
    request.require_json()?;
    wire::json(&ctx.call("getblockchaininfo", json!([]))?)
}

pub fn deployments(ctx: &Context, request: &Request) -> Answer {
    request.require_json()?;
    let block = Some(request.path).filter(|name| !name.is_empty());
    if let Some(name) = block {
        known_header(ctx, wire::hash(name)?).map_err(bad_request)?;
    }
    wire::json(&ctx.call("getdeploymentinfo", json!([block]))?)
}

pub fn mempool(ctx: &Context, request: &Request) -> Answer {
    if !["info", "contents"].contains(&request.path) {
        return Err(bad_uri("mempool/<info|contents>.json"));
    }
    request.require_json()?;
    if request.path == "info" {
        return wire::json(&ctx.call("getmempoolinfo", json!([]))?);
    }
    let switch = |name, default| {
        let given = request.parameter(name);
        given.map_or(Ok(default), |text| text.parse()).map_err(|_| {
            bad_request(format!(
                r#"The "{name}" query parameter must be either "true" or "false"."#
            ))
        })
    };
    match [switch("verbose", true)?, switch("mempool_sequence", false)?] {
        [true, true] => Err(bad_request(
            r#"Verbose results cannot contain mempool sequence values. (hint: set "verbose=false")"#,
        )),
        params => wire::json(&ctx.call("getrawmempool", json!(params))?),
    }
}
