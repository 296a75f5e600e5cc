//! Fee estimates, and the parameters that ask for one.

use crate::api::rpc::prelude::*;

const MAX_CONFIRMATION_TARGET: u32 = 1008;

pub const METHODS: &[Method] = &[Method {
    name: "estimatesmartfee",
    params: &[
        required("conf_target", Kind::Number),
        optional("estimate_mode", Kind::String),
    ],
    about: "The fee rate, in BTC/kvB, that has lately been enough to confirm within \
                conf_target blocks.",
    run: &estimatesmartfee,
}];

/// A number of blocks within which a transaction should confirm.
pub fn confirmation_target(blocks: i32) -> RpcResult<u32> {
    let target = u32::try_from(blocks)
        .ok()
        .filter(|n| (1..=MAX_CONFIRMATION_TARGET).contains(n));
    target.ok_or_else(|| {
        let why = format!("Invalid conf_target, must be between 1 and {MAX_CONFIRMATION_TARGET}");
        Code::InvalidParameter.with(why)
    })
}

/// Whether an `estimate_mode` asks for the conservative estimate.
pub fn is_conservative(mode: Option<&str>) -> RpcResult<bool> {
    match mode.map(str::to_lowercase).as_deref() {
        None | Some("unset" | "economical") => Ok(false),
        Some("conservative") => Ok(true),
        Some(_) => Err(Code::InvalidParameter.with(
            r#"Invalid estimate_mode parameter, must be one of: "unset", "economical", "conservative""#,
        )),
    }
}

#[derive(Serialize)]
struct FeeEstimate {
    #[serde(skip_serializing_if = "Option::is_none")]
    feerate: Option<Btc>,
    #[serde(skip_serializing_if = "Option::is_none")]
    errors: Option<[&'static str; 1]>,
    blocks: u32,
}

fn estimatesmartfee(ctx: &Context, params: Params) -> RpcResult<FeeEstimate> {
    let target = confirmation_target(params.get("conf_target")?)?;
    let conservative = is_conservative(params.get::<Option<String>>("estimate_mode")?.as_deref())?;
    let estimate =
        ctx.engine
            .mempool
            .lock()
            .estimate_fee(target, conservative, ctx.engine.clock.now());
    let errors = ["Insufficient data or no feerate found"];
    Ok(FeeEstimate {
        feerate: estimate.rate.map(|rate| rate.per_kvb().into()),
        errors: estimate.rate.is_none().then_some(errors),
        blocks: estimate.blocks,
    })
}
