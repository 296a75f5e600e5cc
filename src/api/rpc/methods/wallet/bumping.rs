//! Replacing a payment with one that pays a higher fee.

use bitcoin::Txid;

use super::funding::psbt_of;
use super::funding::{member_or, options, read_fee};
use super::{invalid, wallet};
use crate::api::rpc::methods::rawtransaction::outputs;
use crate::api::rpc::prelude::*;
use crate::wallet::spend::{Bump, Replacement};

const OPTIONS: &[&str] = &[
    "conf_target",
    "confTarget",
    "estimate_mode",
    "fee_rate",
    "replaceable",
    "outputs",
    "original_change_index",
];

pub const METHODS: &[Method] = &[
    Method {
        name: "bumpfee",
        params: &[
            required("txid", Kind::String),
            optional("options", Kind::Options(OPTIONS)),
        ],
        about: "Replaces an unconfirmed payment with one that pays more: at fee_rate (sat/vB), or \
                at least 5 sat/vB above the old rate. The change pays, or else more coins do.",
        run: &bumpfee,
    },
    Method {
        name: "psbtbumpfee",
        params: &[
            required("txid", Kind::String),
            optional("options", Kind::Options(OPTIONS)),
        ],
        about: "As bumpfee, but answers with an unsigned PSBT. The payment may have inputs that \
                are not the wallet's.",
        run: &psbtbumpfee,
    },
];

#[derive(Serialize)]
struct Bumped {
    #[serde(flatten)]
    outcome: Outcome,
    origfee: Btc,
    fee: Btc,
    /// Core's clients expect it. Here any fault fails the call.
    errors: [String; 0],
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Txid(Txid),
    Psbt(String),
}

impl Bumped {
    fn new(outcome: Outcome, replacement: &Replacement) -> Self {
        Self {
            outcome,
            origfee: replacement.old_fee.into(),
            fee: replacement.fee.into(),
            errors: [],
        }
    }
}

fn bumpfee(ctx: &Context, params: Params) -> RpcResult<Bumped> {
    let (txid, replacement) = wallet(ctx)?.bump(&read_bump(&params)?)?;
    Ok(Bumped::new(Outcome::Txid(txid), &replacement))
}

fn psbtbumpfee(ctx: &Context, params: Params) -> RpcResult<Bumped> {
    let (wallet, bump) = (wallet(ctx)?, read_bump(&params)?);
    let mut state = wallet.lock()?;
    let replacement = wallet.replacement(&mut state, &bump, true)?;
    let (psbt, _) = psbt_of(&wallet, &state, &replacement.tx, false, true)?;
    Ok(Bumped::new(Outcome::Psbt(psbt), &replacement))
}

fn read_bump(params: &Params) -> RpcResult<Bump> {
    let mut given = options(params, "options", OPTIONS)?;
    if let Some(target) = given.remove("confTarget")
        && given.insert("conf_target".into(), target).is_some()
    {
        return Err(invalid(
            "confTarget and conf_target options should not both be set",
        ));
    }
    let replaced = field::<Option<Value>>(&given, "outputs")?;
    let outputs = replaced.as_ref().map(outputs).transpose()?;
    if outputs.as_ref().is_some_and(Vec::is_empty) {
        return Err(invalid(
            "Invalid parameter, output argument cannot be an empty array",
        ));
    }
    Ok(Bump {
        txid: params.get("txid")?,
        fee: read_fee(&given)?,
        replaceable: member_or(&given, "replaceable", true)?,
        outputs,
        change_index: field(&given, "original_change_index")?,
    })
}
