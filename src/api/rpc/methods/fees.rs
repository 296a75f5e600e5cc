//! Fee estimates, and the parameters that ask for one.

use crate::api::rpc::prelude::*;
use crate::api::rpc::value::wrong_type;
use crate::mempool::{Band, HORIZONS, Horizon, RawEstimate};

const MAX_CONFIRMATION_TARGET: u32 = 1008;

pub const METHODS: &[Method] = &[
    Method {
        name: "estimatesmartfee",
        params: &[
            required("conf_target", Kind::Number),
            optional("estimate_mode", Kind::String),
        ],
        about: "The fee rate, in BTC/kvB, that has lately been enough to confirm within \
                conf_target blocks.",
        run: &estimatesmartfee,
    },
    Method {
        name: "estimaterawfee",
        params: &[
            required("conf_target", Kind::Number),
            optional("threshold", Kind::Number),
        ],
        about: "The least fee rate at which the share threshold (0.95) of transactions has confirmed \
                within conf_target blocks, with the counts behind it, over up to three horizons.",
        run: &estimaterawfee,
    },
];

/// A number that need not be whole.
pub(super) fn real(params: &Params, name: &str) -> RpcResult<Option<f64>> {
    let read = |value: Value| value.as_f64().ok_or_else(|| wrong_type(&value, "number"));
    params.get::<Option<Value>>(name)?.map(read).transpose()
}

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

#[derive(Serialize)]
struct HorizonInfo {
    #[serde(skip_serializing_if = "Option::is_none")]
    feerate: Option<Btc>,
    decay: Float,
    scale: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pass: Option<BandInfo>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fail: Option<BandInfo>,
    #[serde(skip_serializing_if = "Option::is_none")]
    errors: Option<[&'static str; 1]>,
}

/// The range is in satoshis for 1,000 virtual bytes.
#[derive(Serialize)]
struct BandInfo {
    startrange: u64,
    endrange: Float,
    withintarget: Float,
    totalconfirmed: Float,
    inmempool: Float,
    leftmempool: Float,
}

impl From<Band> for BandInfo {
    fn from(band: Band) -> Self {
        let rounded = |count: f64| Float((count * 100.0).round() / 100.0);
        Self {
            startrange: band.lowest.per_kvb().to_sat(),
            endrange: Float(band.highest.per_kvb().to_sat() as f64),
            withintarget: rounded(band.in_time),
            totalconfirmed: rounded(band.confirmed),
            inmempool: rounded(band.waiting),
            leftmempool: rounded(band.left),
        }
    }
}

impl BandInfo {
    /// Nothing has been seen, at any fee rate.
    fn empty() -> Self {
        Self {
            endrange: Float(1e99),
            ..Band::default().into()
        }
    }
}

fn estimaterawfee(ctx: &Context, params: Params) -> RpcResult<Object<&'static str, HorizonInfo>> {
    let target = confirmation_target(params.get("conf_target")?)?;
    let threshold = real(&params, "threshold")?.unwrap_or(0.95);
    if !(0.0..=1.0).contains(&threshold) {
        return Err(Code::InvalidParameter.with("Invalid threshold"));
    }
    let mempool = ctx.engine.mempool.lock();
    let describe = |horizon: &Horizon| {
        let RawEstimate { pass, fail } = mempool.estimate_raw_fee(target, threshold, horizon);
        let errors = ["Insufficient data or no feerate found which meets threshold"];
        let info = HorizonInfo {
            feerate: pass.map(|(rate, _)| rate.per_kvb().into()),
            decay: Float(horizon.decay),
            scale: horizon.scale,
            pass: pass.map(|(_, band)| band.into()),
            fail: (fail.map(Into::into)).or_else(|| pass.is_none().then(BandInfo::empty)),
            errors: pass.is_none().then_some(errors),
        };
        (horizon.name, info)
    };
    let reaching = HORIZONS.iter().filter(|it| target <= it.max_target);
    Ok(Object(reaching.map(describe).collect()))
}
