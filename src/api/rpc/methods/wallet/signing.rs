//! Signing raw transactions and PSBTs with the wallet's keys.

use bitcoin::{TapSighashType, Transaction, TxOut};

use super::wallet;
use crate::api::rpc::methods::psbt::ProcessedPsbt;
use crate::api::rpc::methods::signing::{Prevouts, SignedTx, sighash_type};
use crate::api::rpc::prelude::*;
use crate::formats::psbt::{self, Psbt, input};
use crate::formats::sign::{Nonces, Steps};
use crate::wallet::{State, Wallet};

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

fn signrawtransactionwithwallet(ctx: &Context, params: Params) -> RpcResult<SignedTx> {
    let wallet = wallet(ctx)?;
    let tx: Transaction = params.get("hexstring")?;
    let state = wallet.lock()?;
    state.keys.check_unlocked()?;
    let prevouts = Prevouts::read(&params, &tx, known_outputs(&wallet, &state, &tx)?)?;
    prevouts.sign(tx, &state.keys, sighash_type(&params)?)
}

/// The output that each input spends, where the wallet or the node has it.
fn known_outputs(
    wallet: &Wallet,
    state: &State,
    tx: &Transaction,
) -> RpcResult<Vec<Option<TxOut>>> {
    let outpoints = tx.input.iter().map(|input| input.previous_output);
    let outputs = outpoints.map(|outpoint| Ok(wallet.spent_output(state, outpoint)?));
    outputs.collect()
}

fn walletprocesspsbt(ctx: &Context, params: Params) -> RpcResult<ProcessedPsbt> {
    let wallet = wallet(ctx)?;
    let mut psbt: Psbt = params.get("psbt")?;
    let sighash = sighash_type(&params)?;
    let sign = params
        .get_or("sign", true)?
        .then_some((sighash, &*ctx.nonces));
    let state = wallet.lock()?;
    if sign.is_some() {
        state.keys.check_unlocked()?;
    }
    let steps = Steps {
        sign,
        origins: params.get_or("bip32derivs", true)?,
        finalise: params.get_or("finalize", true)?,
        vouched: &add_utxos(&wallet, &state, &mut psbt)?,
    };
    psbt.process(&state.keys, steps)?;
    drop(state);
    Ok(ProcessedPsbt::of(&psbt))
}

/// A PSBT of `tx` with all that the wallet knows, in base64. If it is to `sign`, and its signatures
/// are enough, there is also the finished transaction.
pub(super) fn psbt_of(
    wallet: &Wallet,
    state: &State,
    tx: &Transaction,
    sign: bool,
    bip32derivs: bool,
) -> RpcResult<(String, Option<Transaction>)> {
    let (mut psbt, nonces) = (Psbt::new(tx.clone()), Nonces::default());
    let steps = Steps {
        sign: sign.then_some((TapSighashType::Default, &nonces)),
        origins: bip32derivs,
        finalise: sign,
        vouched: &add_utxos(wallet, state, &mut psbt)?,
    };
    psbt.process(&state.keys, steps)?;
    // These nonces are not kept, so MuSig2's first round is left to `walletprocesspsbt`.
    for fields in &mut psbt.inputs {
        fields.retain(|kind| kind != input::MUSIG_NONCE);
    }
    Ok((psbt.encode(), sign.then(|| psbt.complete()).flatten()))
}

/// Says what each input spends: by the whole transaction where the wallet has it and a signer may
/// want it, and by the output alone for segwit or where that transaction is pruned. Returns for
/// which inputs it could.
fn add_utxos(wallet: &Wallet, state: &State, psbt: &mut Psbt) -> RpcResult<Vec<bool>> {
    let known = known_outputs(wallet, state, &psbt.tx)?;
    for ((fields, txin), output) in psbt.inputs.iter_mut().zip(&psbt.tx.input).zip(&known) {
        let Some(output) = output else {
            continue;
        };
        let script = &output.script_pubkey;
        let parent = state.ledger.get(&txin.previous_output.txid);
        if let Some(parent) = parent.filter(|_| !script.is_p2tr()) {
            psbt::set_parent(fields, &parent.tx);
        }
        if script.is_witness_program() || fields.get(input::NON_WITNESS_UTXO).is_none() {
            psbt::set_witness_utxo(fields, output);
        }
    }
    Ok(known.iter().map(Option::is_some).collect())
}
