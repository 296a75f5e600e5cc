//! The parameter `prevtxs`, and the answer of the methods that sign a raw transaction.

use std::collections::HashMap;

use bitcoin::{
    Amount, OutPoint, ScriptBuf, Sequence, TapSighashType, Transaction, TxIn, TxOut, Txid,
};

use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::api::rpc::value::check_types;
use crate::formats::sign::{InnerScripts, Keyring, check_signed, sign_transaction};

/// One entry of `prevtxs`.
struct Given {
    outpoint: OutPoint,
    script: ScriptBuf,
    members: Map<String, Value>,
}

impl FromJson for Given {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        let members = Map::from_json(value, name)?;
        let needed = [
            required("scriptPubKey", Kind::String),
            required("txid", Kind::String),
            required("vout", Kind::Number),
        ];
        check_types(&members, &needed)?;
        Ok(Self {
            outpoint: OutPoint::from_json(value, name)?,
            script: field::<Hex>(&members, "scriptPubKey")?.0.into(),
            members,
        })
    }
}

impl Given {
    /// Either script may be given under either name, since older clients have only `redeemScript`.
    fn scripts(&self) -> RpcResult<InnerScripts> {
        let invalid = |why| Err(Code::InvalidParameter.with(why));
        let read = |name| field::<Option<Hex>>(&self.members, name);
        let [redeem, witness] = [read("redeemScript")?, read("witnessScript")?]
            .map(|given| given.map(|Hex(bytes)| ScriptBuf::from(bytes)));
        let Some(inner) = witness.or(redeem.clone()) else {
            return invalid("Missing redeemScript/witnessScript");
        };
        let program = inner.to_p2wsh();
        if redeem.is_some_and(|redeem| redeem != inner && redeem != program) {
            invalid("redeemScript does not correspond to witnessScript")
        } else if self.script == inner.to_p2sh() {
            Ok((Some(inner), None))
        } else if self.script == program.to_p2sh() {
            Ok((Some(program), Some(inner)))
        } else if self.script == program {
            Ok((None, Some(inner)))
        } else {
            invalid("redeemScript/witnessScript does not match scriptPubKey")
        }
    }
}

/// What the inputs of a transaction spend, as the node knows it and as the caller says.
pub struct Prevouts {
    given: Vec<Given>,
    spent: Vec<Option<TxOut>>,
    /// The inputs whose amount nobody knows. They have zero in `spent`.
    unpriced: Vec<usize>,
}

impl Prevouts {
    /// Adds `prevtxs` to the outputs that are known to be `spent`, whose scripts it may not contradict.
    pub fn read(
        params: &Params,
        tx: &Transaction,
        mut spent: Vec<Option<TxOut>>,
    ) -> RpcResult<Self> {
        let given: Vec<Given> = params.get_or("prevtxs", Vec::new())?;
        let by_outpoint: HashMap<_, _> = given.iter().map(|g| (g.outpoint, g)).collect();
        let mut unpriced = Vec::new();
        for (position, (input, known)) in tx.input.iter().zip(&mut spent).enumerate() {
            let Some(given) = by_outpoint.get(&input.previous_output) else {
                continue;
            };
            if (known.as_ref()).is_some_and(|known| known.script_pubkey != given.script) {
                return Err(Code::Deserialization.with("Previous output scriptPubKey mismatch"));
            }
            let value = field::<Option<Amount>>(&given.members, "amount")?;
            let value = value.or(known.as_ref().map(|known| known.value));
            unpriced.extend(value.is_none().then_some(position));
            *known = Some(TxOut {
                value: value.unwrap_or(Amount::ZERO),
                script_pubkey: given.script.clone(),
            });
        }
        Ok(Self {
            given,
            spent,
            unpriced,
        })
    }

    /// The scripts that the caller must give for each output that hides one.
    pub fn scripts(&self) -> RpcResult<HashMap<ScriptBuf, InnerScripts>> {
        let hiding = (self.given.iter()).filter(|g| g.script.is_p2sh() || g.script.is_p2wsh());
        let scripts = hiding.map(|given| Ok((given.script.clone(), given.scripts()?)));
        scripts.collect()
    }

    pub fn sign(
        &self,
        mut tx: Transaction,
        keyring: &impl Keyring,
        sighash: TapSighashType,
    ) -> RpcResult<SignedTx> {
        sign_transaction(&mut tx, &self.spent, keyring, sighash);
        self.check_amounts(&tx, sighash)?;
        // What the signer leaves alone may be signed already, or need no signature.
        let errors: Vec<_> = (tx.input.iter().zip(check_signed(&tx, &self.spent)))
            .filter_map(|(input, verdict)| Some(InputError::of(input, verdict.err()?.to_string())))
            .collect();
        Ok(SignedTx {
            hex: json::transaction_hex(&tx),
            complete: errors.is_empty(),
            errors,
        })
    }

    /// A segwit signature covers its own input's amount, and a taproot one those of all the inputs.
    fn check_amounts(&self, tx: &Transaction, sighash: TapSighashType) -> RpcResult<()> {
        let script = |position: usize| Some(&self.spent[position].as_ref()?.script_pubkey);
        let has_witness = |position: usize| !tx.input[position].witness.is_empty();
        let is_taproot = |i| has_witness(i) && script(i).is_some_and(|script| script.is_p2tr());
        let needs_all = sighash as u8 & 0x80 == 0 && (0..tx.input.len()).any(is_taproot);
        let needed = (self.unpriced.iter()).find(|i| needs_all || has_witness(**i));
        match needed.and_then(|position| script(*position)) {
            Some(script) => Err(Code::Type.with(format!("Missing amount for {script:x}"))),
            None => Ok(()),
        }
    }
}

#[derive(Serialize)]
pub struct SignedTx {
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

impl InputError {
    fn of(input: &TxIn, error: String) -> Self {
        Self {
            txid: input.previous_output.txid,
            vout: input.previous_output.vout,
            witness: json::witness(input),
            script_sig: input.script_sig.clone(),
            sequence: input.sequence,
            error,
        }
    }
}
