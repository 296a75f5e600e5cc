//! Signing with keys that the caller gives.

mod prevouts;

use bitcoin::{PrivateKey, TapSighashType, Transaction, TxOut};

pub use self::prevouts::{Prevouts, SignedTx};
use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::formats::message;
use crate::formats::psbt::Psbt;
use crate::formats::script::SIGHASH_TYPES;
use crate::formats::sign::{Listed, combine_transactions};

pub const METHODS: &[Method] = &[
    Method {
        name: "combinerawtransaction",
        params: &[required("txs", Kind::Array)],
        about: "One transaction with the signatures of several copies of it, all in hex.",
        run: &combinerawtransaction,
    },
    Method {
        name: "signmessagewithprivkey",
        params: &[
            required("privkey", Kind::String),
            required("message", Kind::String),
        ],
        about: "This key's signature of a message, in base64.",
        run: &signmessagewithprivkey,
    },
    Method {
        name: "signrawtransactionwithkey",
        params: &[
            required("hexstring", Kind::String),
            required("privkeys", Kind::Array),
            optional("prevtxs", Kind::Array),
            optional("sighashtype", Kind::String),
        ],
        about: "Adds the signatures that these keys can make. prevtxs gives the outputs that the \
                node does not know or that hide a script, each as {\"txid\", \"vout\", \
                \"scriptPubKey\", \"amount\", \"redeemScript\", \"witnessScript\"}.",
        run: &signrawtransactionwithkey,
    },
    Method {
        name: "verifymessage",
        params: &[
            required("address", Kind::String),
            required("signature", Kind::String),
            required("message", Kind::String),
        ],
        about: "Whether the key of a P2PKH address has signed this message.",
        run: &verifymessage,
    },
];

/// The parameter `sighashtype`. The default is `ALL` for inputs that are not taproot.
pub fn sighash_type(params: &Params) -> RpcResult<TapSighashType> {
    let name = params.get_or("sighashtype", String::from("DEFAULT"))?;
    let known = SIGHASH_TYPES.iter().find(|(_, known)| *known == name);
    let kind = known.and_then(|(byte, _)| TapSighashType::from_consensus_u8(*byte).ok());
    let why = || format!("'{name}' is not a valid sighash parameter.");
    kind.ok_or_else(|| Code::InvalidParameter.with(why()))
}

/// The output that each input spends, where the mempool or the coin set has it.
pub fn spent_outputs(ctx: &Context, tx: &Transaction) -> RpcResult<Vec<Option<TxOut>>> {
    let outpoints = tx.input.iter().map(|input| input.previous_output);
    let outputs = outpoints.map(|outpoint| {
        let unconfirmed = ctx.engine.mempool.lock().coin(&outpoint);
        let coin = unconfirmed.map_or_else(|| ctx.engine.chain.coin(outpoint), |c| Ok(Some(c)))?;
        Ok(coin.map(|coin| coin.output))
    });
    outputs.collect()
}

fn signrawtransactionwithkey(ctx: &Context, params: Params) -> RpcResult<SignedTx> {
    let tx: Transaction = params.get("hexstring")?;
    let mut keyring = Listed::default();
    (keyring.secrets).extend(params.get::<Vec<PrivateKey>>("privkeys")?);
    let prevouts = Prevouts::read(&params, &tx, spent_outputs(ctx, &tx)?)?;
    keyring.scripts = prevouts.scripts()?;
    prevouts.sign(tx, &keyring, sighash_type(&params)?)
}

fn combinerawtransaction(ctx: &Context, params: Params) -> RpcResult<Hex> {
    let texts: Vec<String> = params.get("txs")?;
    let copies = texts.iter().enumerate().map(|(position, text)| {
        decode_transaction(text, Some(true)).map_err(|_| {
            Code::Deserialization.with(format!(
                "TX decode failed for tx {position}. Make sure the tx has at least one input."
            ))
        })
    });
    let copies = copies.collect::<RpcResult<Vec<_>>>()?;
    let [first, others @ ..] = copies.as_slice() else {
        return Err(Code::Deserialization.with("Missing transactions"));
    };
    let unsigned = |tx: &Transaction| Psbt::new(tx.clone()).tx;
    let expected = unsigned(first);
    if let Some(position) = others.iter().position(|tx| unsigned(tx) != expected) {
        return Err(Code::InvalidParameter.with(format!(
            "Transaction number {} not compatible with first transaction",
            position + 2
        )));
    }
    let spent = spent_outputs(ctx, first)?;
    if spent.contains(&None) {
        return Err(Code::Verify.with("Input not found or already spent"));
    }
    let combined = combine_transactions(first, others, &spent);
    Ok(json::transaction_hex(&combined))
}

fn signmessagewithprivkey(_: &Context, params: Params) -> RpcResult<String> {
    let text: String = params.get("message")?;
    Ok(message::sign(&params.get("privkey")?, &text))
}

fn verifymessage(_: &Context, params: Params) -> RpcResult<bool> {
    let [address, signature, text] =
        ["address", "signature", "message"].map(|name| params.get::<String>(name));
    let address = parse_address(&address?);
    let address = address.ok_or_else(|| Code::InvalidAddressOrKey.with("Invalid address"))?;
    let signer = address.pubkey_hash();
    let signer = signer.ok_or_else(|| Code::Type.with("Address does not refer to key"))?;
    let verdict = message::verify(signer, &signature?, &text?);
    verdict.ok_or_else(|| Code::Type.with("Malformed base64 encoding"))
}
