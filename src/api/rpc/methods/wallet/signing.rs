//! Signing raw transactions and PSBTs with the wallet's keys.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bitcoin::psbt::PsbtSighashType;
use bitcoin::{Amount, OutPoint, Psbt, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid};

use super::{invalid, wallet};
use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::wallet::{State, Wallet, check_signed};

pub const METHODS: &[Method] = &[
    Method {
        name: "signrawtransactionwithwallet",
        params: &[
            required("hexstring", Kind::String),
            optional("prevtxs", Kind::Array),
            optional("sighashtype", Kind::String),
        ],
        about: "Adds the signatures that the wallet can make. prevtxs gives outputs that the \
                node does not know, each as {\"txid\", \"vout\", \"scriptPubKey\", \"amount\"}.",
        run: &signrawtransactionwithwallet,
    },
    Method {
        name: "walletprocesspsbt",
        params: &[
            required("psbt", Kind::String),
            optional("sign", Kind::Bool),
            optional("sighashtype", Kind::String),
            optional("bip32derivs", Kind::Bool),
            optional("finalize", Kind::Bool),
        ],
        about: "Adds the wallet's data and signatures to a PSBT. Once that is complete, the answer \
                also has the transaction in hex.",
        run: &walletprocesspsbt,
    },
];

/// `None` for each script type's default.
fn sighash_type(params: &Params) -> RpcResult<Option<PsbtSighashType>> {
    let name = params.get_or("sighashtype", String::from("DEFAULT"))?;
    let (base, anyone_can_pay) = name
        .strip_suffix("|ANYONECANPAY")
        .map_or((&*name, 0), |base| (base, 0x80));
    let base = match base {
        "DEFAULT" if anyone_can_pay == 0 => return Ok(None),
        "ALL" => 1,
        "NONE" => 2,
        "SINGLE" => 3,
        _ => {
            return Err(invalid(format!(
                "'{name}' is not a valid sighash parameter."
            )));
        }
    };
    Ok(Some(PsbtSighashType::from_u32(base | anyone_can_pay)))
}

#[derive(Serialize)]
struct SignedTx {
    hex: Hex,
    complete: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<InputError>,
}

#[derive(Serialize)]
struct InputError {
    txid: Txid,
    vout: u32,
    witness: Vec<Hex>,
    #[serde(rename = "scriptSig")]
    script_sig: ScriptBuf,
    sequence: Sequence,
    error: String,
}

fn signrawtransactionwithwallet(ctx: &Context, params: Params) -> RpcResult<SignedTx> {
    let wallet = wallet(ctx)?;
    let mut tx: Transaction = params.get("hexstring")?;
    let given = params.get_or::<Vec<Value>>("prevtxs", Vec::new())?;
    let given = given
        .iter()
        .map(|given| Ok((OutPoint::from_json(given, "prevtxs")?, given)));
    let given: HashMap<OutPoint, &Value> = given.collect::<RpcResult<_>>()?;

    let state = wallet.lock()?;
    let spent = tx.input.iter().map(|input| {
        let known = wallet.spent_output(&state, input.previous_output)?;
        given
            .get(&input.previous_output)
            .map_or(Ok(known.clone()), |given| {
                previous_output(given, known).map(Some)
            })
    });
    let spent: Vec<Option<TxOut>> = spent.collect::<RpcResult<_>>()?;
    state.keys.sign(&mut tx, &spent, sighash_type(&params)?);
    drop(state);

    // What the wallet leaves alone may be signed already, or need no signature.
    let errors: Vec<_> = (tx.input.iter().zip(check_signed(&tx, &spent)))
        .filter_map(|(input, verdict)| Some(input_error(input, verdict.err()?.to_string())))
        .collect();
    Ok(SignedTx {
        hex: json::transaction_hex(&tx),
        complete: errors.is_empty(),
        errors,
    })
}

/// An entry of `prevtxs`, which may not contradict what is `known`.
fn previous_output(given: &Value, known: Option<TxOut>) -> RpcResult<TxOut> {
    let Hex(script) = Hex::from_json(&given["scriptPubKey"], "scriptPubKey")?;
    let script_pubkey = ScriptBuf::from(script);
    if known
        .as_ref()
        .is_some_and(|known| known.script_pubkey != script_pubkey)
    {
        return Err(Code::Deserialization.with("Previous output scriptPubKey mismatch"));
    }
    let value =
        Option::<Amount>::from_json(&given["amount"], "amount")?.or(known.map(|known| known.value));
    // Only a segwit signature covers the amount.
    let is_legacy = !script_pubkey.is_witness_program() && !script_pubkey.is_p2sh();
    let value = value.or(is_legacy.then_some(Amount::ZERO));
    let value =
        value.ok_or_else(|| Code::Type.with(format!("Missing amount for {script_pubkey:x}")))?;
    Ok(TxOut {
        value,
        script_pubkey,
    })
}

fn input_error(input: &TxIn, why: String) -> InputError {
    InputError {
        txid: input.previous_output.txid,
        vout: input.previous_output.vout,
        witness: json::witness(input),
        script_sig: input.script_sig.clone(),
        sequence: input.sequence,
        error: why,
    }
}

#[derive(Serialize)]
struct ProcessedPsbt {
    psbt: String,
    complete: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    hex: Option<Hex>,
}

fn walletprocesspsbt(ctx: &Context, params: Params) -> RpcResult<ProcessedPsbt> {
    let wallet = wallet(ctx)?;
    let mut psbt = decode_psbt(&params.get::<String>("psbt")?)?;
    let state = wallet.lock()?;
    add_utxos(&wallet, &state, &mut psbt)?;
    state.keys.describe(&mut psbt);
    if params.get_or("sign", true)? {
        // A PSBT may not talk the wallet into a weaker signature than its caller asked for.
        let sighash = sighash_type(&params)?;
        let is_allowed =
            |asked: PsbtSighashType| sighash.map_or(asked.to_u32() <= 1, |given| given == asked);
        if !psbt
            .inputs
            .iter()
            .filter_map(|input| input.sighash_type)
            .all(is_allowed)
        {
            return Err(Code::Deserialization
                .with("Specified sighash value does not match value stored in PSBT"));
        }
        state.keys.sign_psbt(&mut psbt, sighash);
    }
    if params.get_or("finalize", true)? {
        state.keys.finalise(&mut psbt);
    }
    drop(state);

    let spent: Vec<_> = (0..psbt.inputs.len())
        .map(|position| psbt.spend_utxo(position).ok().cloned())
        .collect();
    let tx = psbt.clone().extract_tx_unchecked_fee_rate();
    let complete = check_signed(&tx, &spent).iter().all(Result::is_ok);
    Ok(ProcessedPsbt {
        psbt: encode_psbt(psbt, &params)?,
        complete,
        hex: complete.then(|| json::transaction_hex(&tx)),
    })
}

fn decode_psbt(text: &str) -> RpcResult<Psbt> {
    let failed =
        |why: &dyn std::fmt::Display| Code::Deserialization.with(format!("TX decode failed {why}"));
    let bytes = BASE64.decode(text).map_err(|_| failed(&"invalid base64"))?;
    let psbt = Psbt::deserialize(&bytes).map_err(|error| failed(&error))?;
    for (input, txin) in psbt.inputs.iter().zip(&psbt.unsigned_tx.input) {
        let OutPoint { txid, vout } = txin.previous_output;
        let fits = |parent: &Transaction| {
            parent.compute_txid() == txid && (vout as usize) < parent.output.len()
        };
        if !input.non_witness_utxo.as_ref().is_none_or(fits) {
            return Err(failed(&"Non-witness UTXO does not match outpoint"));
        }
    }
    Ok(psbt)
}

/// In base64, and without key origins if `bip32derivs` is false.
pub(super) fn encode_psbt(mut psbt: Psbt, params: &Params) -> RpcResult<String> {
    if !params.get_or("bip32derivs", true)? {
        let inputs = psbt
            .inputs
            .iter_mut()
            .map(|i| (&mut i.bip32_derivation, &mut i.tap_key_origins));
        let outputs = psbt
            .outputs
            .iter_mut()
            .map(|o| (&mut o.bip32_derivation, &mut o.tap_key_origins));
        for (origins, taproot_origins) in inputs.chain(outputs) {
            origins.clear();
            taproot_origins.clear();
        }
    }
    Ok(BASE64.encode(psbt.serialize()))
}

/// Says what each input spends: by the whole transaction where the wallet has it and a signer may
/// want it, and by the output alone for segwit or where that transaction is pruned.
pub(super) fn add_utxos(wallet: &Wallet, state: &State, psbt: &mut Psbt) -> RpcResult<()> {
    for (input, txin) in psbt.inputs.iter_mut().zip(&psbt.unsigned_tx.input) {
        let Some(output) = wallet.spent_output(state, txin.previous_output)? else {
            continue;
        };
        let script = &output.script_pubkey;
        if !script.is_p2tr() && input.non_witness_utxo.is_none() {
            input.non_witness_utxo = state
                .ledger
                .get(&txin.previous_output.txid)
                .map(|parent| (*parent.tx).clone());
        }
        let template = state
            .keys
            .owner(script)
            .and_then(|owner| owner.keychain.descriptor.template());
        let is_segwit = template.map_or(script.is_witness_program(), |t| {
            t.desc_type().segwit_version().is_some()
        });
        if is_segwit || input.non_witness_utxo.is_none() {
            input.witness_utxo = Some(output);
        }
    }
    Ok(())
}
