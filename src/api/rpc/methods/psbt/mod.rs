//! Partially signed transactions, with no wallet.

mod analysis;
mod decoded;
mod update;

use bitcoin::{OutPoint, TxIn};

use super::rawtransaction::{PARTS, unsigned};
use crate::api::rpc::json;
use crate::api::rpc::method::Param;
use crate::api::rpc::prelude::*;
use crate::formats::psbt::Psbt;
use crate::formats::sign::SighashMismatch;

const VERSION: Param = optional("psbt_version", Kind::Number);

pub const METHODS: &[Method] = &[
    Method {
        name: "analyzepsbt",
        params: &[required("psbt", Kind::String)],
        about: "What each input of a PSBT lacks, who acts next, and the fee and size to expect.",
        run: &analysis::analyzepsbt,
    },
    Method {
        name: "combinepsbt",
        params: &[required("txs", Kind::Array)],
        about: "One PSBT with all that several PSBTs of the same transaction have.",
        run: &combinepsbt,
    },
    Method {
        name: "converttopsbt",
        params: &[
            required("hexstring", Kind::String),
            optional("permitsigdata", Kind::Bool),
            optional("iswitness", Kind::Bool),
            VERSION,
        ],
        about: "A blank PSBT of a transaction in hex. permitsigdata lets it drop signatures.",
        run: &converttopsbt,
    },
    Method {
        name: "createpsbt",
        params: &[PARTS[0], PARTS[1], PARTS[2], PARTS[3], PARTS[4], VERSION],
        about: "A blank PSBT, from the parameters of createrawtransaction.",
        run: &createpsbt,
    },
    Method {
        name: "decodepsbt",
        params: &[required("psbt", Kind::String)],
        about: "The fields of a PSBT.",
        run: &decoded::decodepsbt,
    },
    Method {
        name: "descriptorprocesspsbt",
        params: &[
            required("psbt", Kind::String),
            required("descriptors", Kind::Array),
            optional("sighashtype", Kind::String),
            optional("bip32derivs", Kind::Bool),
            optional("finalize", Kind::Bool),
        ],
        about: "Does what utxoupdatepsbt does, and signs with the descriptors' private keys. Once \
                the PSBT is complete, the answer also has the transaction in hex.",
        run: &update::descriptorprocesspsbt,
    },
    Method {
        name: "finalizepsbt",
        params: &[
            required("psbt", Kind::String),
            optional("extract", Kind::Bool),
        ],
        about: "Makes final the inputs that have signatures enough. If that is all of them, the \
                answer is the transaction in hex, unless extract=false.",
        run: &finalizepsbt,
    },
    Method {
        name: "joinpsbts",
        params: &[required("txs", Kind::Array)],
        about: "One unsigned PSBT with the inputs and outputs of several, in a random order.",
        run: &joinpsbts,
    },
    Method {
        name: "utxoupdatepsbt",
        params: &[
            required("psbt", Kind::String),
            optional("descriptors", Kind::Array),
        ],
        about: "Adds what a PSBT's inputs spend, from the mempool, -txindex and the coin set, and \
                the scripts and key origins of descriptors, each a string or {\"desc\", \"range\"}.",
        run: &update::utxoupdatepsbt,
    },
];

impl From<SighashMismatch> for RpcError {
    fn from(error: SighashMismatch) -> Self {
        Code::Deserialization.with(error)
    }
}

/// The answer of the methods that sign a PSBT.
#[derive(Serialize)]
pub struct ProcessedPsbt {
    psbt: String,
    complete: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    hex: Option<Hex>,
}

impl ProcessedPsbt {
    pub fn of(psbt: &Psbt) -> Self {
        let hex = psbt.complete().as_ref().map(json::transaction_hex);
        Self {
            psbt: psbt.encode(),
            complete: hex.is_some(),
            hex,
        }
    }
}

fn check_version(params: &Params) -> RpcResult<()> {
    match params.get_or("psbt_version", 0_u32)? {
        0 => Ok(()),
        _ => Err(Code::InvalidParameter.with("The PSBT version can only be 0")),
    }
}

fn createpsbt(_: &Context, params: Params) -> RpcResult<String> {
    check_version(&params)?;
    Ok(Psbt::new(unsigned(&params, params.get("replaceable")?)?).encode())
}

fn converttopsbt(_: &Context, params: Params) -> RpcResult<String> {
    check_version(&params)?;
    let hex: String = params.get("hexstring")?;
    let tx = decode_transaction(&hex, params.get("iswitness")?)?;
    let is_signed = |input: &TxIn| !input.script_sig.is_empty() || !input.witness.is_empty();
    if tx.input.iter().any(is_signed) && !params.get_or("permitsigdata", false)? {
        let why = "Inputs must not have scriptSigs and scriptWitnesses";
        return Err(Code::Deserialization.with(why));
    }
    Ok(Psbt::new(tx).encode())
}

fn combinepsbt(_: &Context, params: Params) -> RpcResult<String> {
    let invalid = |why| Code::InvalidParameter.with(why);
    let mut copies = params.get::<Vec<Psbt>>("txs")?.into_iter();
    let first = (copies.next()).ok_or_else(|| invalid("Parameter 'txs' cannot be empty"))?;
    let combined = copies.try_fold(first, |combined, copy| combined.combine(&copy));
    let combined = combined.ok_or_else(|| invalid("PSBTs not compatible (different transactions)"));
    Ok(combined?.encode())
}

fn joinpsbts(_: &Context, params: Params) -> RpcResult<String> {
    if params.get::<Vec<Value>>("txs")?.len() < 2 {
        let why = "At least two PSBTs are required to join PSBTs.";
        return Err(Code::InvalidParameter.with(why));
    }
    let shared = |coin: OutPoint| {
        Code::InvalidParameter.with(format!("Input {coin} exists in multiple PSBTs"))
    };
    let joined = Psbt::join(params.get("txs")?, &mut rand::thread_rng());
    Ok(joined.map_err(shared)?.encode())
}

#[derive(Serialize)]
#[serde(untagged)]
enum Finalised {
    Extracted { hex: Hex, complete: bool },
    Partial { psbt: String, complete: bool },
}

fn finalizepsbt(_: &Context, params: Params) -> RpcResult<Finalised> {
    let mut psbt: Psbt = params.get("psbt")?;
    psbt.finalise();
    Ok(match (psbt.complete(), params.get_or("extract", true)?) {
        (Some(tx), true) => Finalised::Extracted {
            hex: json::transaction_hex(&tx),
            complete: true,
        },
        (tx, _) => Finalised::Partial {
            psbt: psbt.encode(),
            complete: tx.is_some(),
        },
    })
}
