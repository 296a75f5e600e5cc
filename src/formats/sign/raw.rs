//! Signing a raw transaction, which has no place for a signature but in its script or witness.

use bitcoin::secp256k1::PublicKey;
use bitcoin::{Script, TapSighashType, Transaction, TxIn, TxOut, ecdsa};

use super::assemble::Parts;
use super::check::check_signed;
use super::joint::Nonces;
use super::keyring::Keyring;
use super::layers::{Inner, Layers, Lock, pushes};
use super::signatures::Digests;
use crate::formats::descriptor::SECP;
use crate::formats::psbt::{Fields, describe_input, input};

/// Signs the inputs of `tx` that are not complete yet, as far as `keyring` can, and drops what is
/// wrong in them. `spent` has the output that each input spends, where it is known.
pub fn sign_transaction(
    tx: &mut Transaction,
    spent: &[Option<TxOut>],
    keyring: &impl Keyring,
    sighash: TapSighashType,
) {
    let given = tx.clone();
    let mut digests = Digests::new(&given, spent);
    for (position, verdict) in check_signed(&given, spent).into_iter().enumerate() {
        let is_due = verdict.is_err() && !digests.lacks_its_output(position, sighash);
        let Some(output) = spent[position].as_ref().filter(|_| is_due) else {
            continue;
        };
        let (script, mut fields) = (&output.script_pubkey, Fields::default());
        if let Some(solution) = keyring.solution(script) {
            describe_input(&mut fields, script, &solution);
        }
        let shown = &given.input[position];
        let layers = salvage(shown, position, script, &mut digests, &mut fields);
        let secrets = keyring.secrets(script, &[]);
        // There is no second round, so a group signs only if all its keys are here.
        let held = (&*secrets, &Nonces::default());
        digests.sign(position, &layers, &mut fields, held, sighash);
        rebuild(tx, position, &layers, &fields);
    }
}

/// `first` with the signatures of the `others` too, which differ from it in nothing else.
pub fn combine_transactions(
    first: &Transaction,
    others: &[Transaction],
    spent: &[Option<TxOut>],
) -> Transaction {
    let variants = Vec::from_iter([first].into_iter().chain(others));
    let verdicts = Vec::from_iter(variants.iter().map(|tx| check_signed(tx, spent)));
    let (mut combined, mut digests) = (first.clone(), Digests::new(first, spent));
    for (position, output) in spent.iter().enumerate() {
        let inputs = variants.iter().map(|tx| &tx.input[position]);
        let mut judged = inputs.clone().zip(&verdicts);
        if let Some((complete, _)) = judged.find(|(_, verdicts)| verdicts[position].is_ok()) {
            combined.input[position] = complete.clone();
        } else if let Some(TxOut { script_pubkey, .. }) = output {
            let mut fields = Fields::default();
            for shown in inputs {
                salvage(shown, position, script_pubkey, &mut digests, &mut fields);
            }
            let layers = Layers::of(script_pubkey, &fields);
            rebuild(&mut combined, position, &layers, &fields);
        }
    }
    combined
}

/// Adds to `fields` what is worth keeping of an incomplete input: the scripts that fit, and the
/// good signatures of a multisig.
fn salvage(
    shown: &TxIn,
    position: usize,
    spent: &Script,
    digests: &mut Digests,
    fields: &mut Fields,
) -> Layers {
    let items = Vec::from_iter(pushes(&shown.script_sig));
    let known = Layers::of(spent, fields);
    if let Some(last) = items.last().filter(|_| known.redeem_script.is_none()) {
        fields.set(input::REDEEM_SCRIPT, *last);
    }
    if let Some(last) = (shown.witness.last()).filter(|_| known.witness_script.is_none()) {
        fields.set(input::WITNESS_SCRIPT, last);
    }
    let layers = Layers::of(spent, fields);
    if let Inner::Ecdsa(script) = &layers.inner
        && let Lock::Multisig(_, keys) = Lock::of(script, layers.is_segwit)
    {
        let items = items.into_iter().chain(&shown.witness);
        let signatures = items.filter_map(|item| ecdsa::Signature::from_slice(item).ok());
        for given in signatures.take(keys.len()) {
            let digest = digests.ecdsa(position, script, layers.is_segwit, given.sighash_type);
            let has_signed = |key: &&&[u8]| {
                let both = digest.zip(PublicKey::from_slice(key).ok());
                both.is_some_and(|(d, key)| SECP.verify_ecdsa(&d, &given.signature, &key).is_ok())
            };
            for key in keys.iter().filter(has_signed) {
                fields.add(input::PARTIAL_SIG, key, given.to_vec());
            }
        }
    }
    layers
}

fn rebuild(tx: &mut Transaction, position: usize, layers: &Layers, fields: &Fields) {
    let assembled = Parts::new(tx, position, fields).assemble(layers);
    let input = &mut tx.input[position];
    input.script_sig = assembled.script_sig;
    // Nothing is salvaged from a taproot witness, so an incomplete one stays as it is.
    if assembled.is_whole || !matches!(layers.inner, Inner::Taproot(_)) {
        input.witness = assembled.witness;
    }
}
