//! Signing: rust-bitcoin makes the signatures in a PSBT, and `miniscript` puts the inputs together.

use std::collections::BTreeMap;

use bitcoin::psbt::{self, PsbtSighashType};
use bitcoin::{EcdsaSighashType, Psbt, PublicKey, ScriptBuf, Transaction, TxOut, Witness};
use miniscript::psbt::{PsbtInputExt, PsbtInputSatisfier, PsbtOutputExt};

use super::check_signed;
use super::keys::{Keys, Owner};
use super::partial::Partial;
use crate::formats::descriptor::{Definite, SECP};

impl Keys {
    /// Signs the inputs of `tx` that are not complete yet, as far as the wallet can, and drops what
    /// is wrong in them. `spent` has the output that each input spends, where it is known.
    pub fn sign(
        &self,
        tx: &mut Transaction,
        spent: &[Option<TxOut>],
        sighash: Option<PsbtSighashType>,
    ) {
        let mut psbt = blank_psbt(tx.clone());
        for (input, spent) in psbt.inputs.iter_mut().zip(spent) {
            input.witness_utxo.clone_from(spent);
        }
        self.describe(&mut psbt);
        self.sign_psbt(&mut psbt, sighash);
        for (position, verdict) in check_signed(tx, spent).into_iter().enumerate() {
            let is_open = verdict.is_err() && !lacks_its_output(tx, position, sighash);
            let Some(spent) = spent[position].as_ref().filter(|_| is_open) else {
                continue;
            };
            if let Some(satisfaction) = self.satisfy(&psbt, position) {
                let input = &mut tx.input[position];
                (input.witness, input.script_sig) = satisfaction;
            } else {
                let signed = &psbt.inputs[position];
                Partial::of(tx, position, spent, signed).write(signed, &mut tx.input[position]);
            }
        }
    }

    /// Adds the scripts and key origins of the wallet's inputs and outputs.
    pub fn describe(&self, psbt: &mut Psbt) {
        // An update fails only on keys that are still to be derived, and these are all plain.
        for position in 0..psbt.inputs.len() {
            if let Some(definite) = self.definite_input(psbt, position) {
                psbt.inputs[position]
                    .update_with_descriptor_unchecked(&definite)
                    .ok();
            }
        }
        for (output, paid) in psbt.outputs.iter_mut().zip(&psbt.unsigned_tx.output) {
            if let Some(definite) = self
                .owner(&paid.script_pubkey)
                .and_then(|owner| owner.definite())
            {
                output.update_with_descriptor_unchecked(&definite).ok();
            }
        }
    }

    /// Adds every signature that the wallet can make to a PSBT that it has described.
    pub fn sign_psbt(&self, psbt: &mut Psbt, sighash: Option<PsbtSighashType>) {
        let (mut secrets, mut left_alone) = (BTreeMap::new(), Vec::new());
        for position in 0..psbt.inputs.len() {
            let kind = psbt.inputs[position].sighash_type.or(sighash);
            if lacks_its_output(&psbt.unsigned_tx, position, kind) {
                // A key that signs another input would sign this one too.
                left_alone.push((position, psbt.inputs[position].clone()));
            }
            let Some(Owner { keychain, index }) = self.input_owner(psbt, position) else {
                continue;
            };
            // A PSBT names each key in its compressed form.
            let keys = keychain.descriptor.secrets(index);
            secrets.extend(keys.map(|key| (PublicKey::new(key.inner.public_key(&SECP)), key)));
            let input = &mut psbt.inputs[position];
            // Only taproot has a default type of its own.
            let usable = |kind: &PsbtSighashType| {
                input.tap_internal_key.is_some()
                    || EcdsaSighashType::from_standard(kind.to_u32()).is_ok()
            };
            input.sighash_type = input.sighash_type.or(sighash.filter(usable));
        }
        // It reports the inputs that it cannot sign, and they show later as unsatisfied.
        psbt.sign(&secrets, &SECP).ok();
        for (position, unsigned) in left_alone {
            psbt.inputs[position] = unsigned;
        }
    }

    /// Completes the wallet's inputs that have signatures enough.
    pub fn finalise(&self, psbt: &mut Psbt) {
        for position in 0..psbt.inputs.len() {
            if let Some((witness, script)) = self.satisfy(psbt, position) {
                let input = std::mem::take(&mut psbt.inputs[position]);
                psbt.inputs[position] = psbt::Input {
                    final_script_sig: Some(script).filter(|script| !script.is_empty()),
                    final_script_witness: Some(witness).filter(|witness| !witness.is_empty()),
                    non_witness_utxo: input.non_witness_utxo,
                    witness_utxo: input.witness_utxo,
                    proprietary: input.proprietary,
                    unknown: input.unknown,
                    ..psbt::Input::default()
                };
            }
        }
    }

    fn satisfy(&self, psbt: &Psbt, position: usize) -> Option<(Witness, ScriptBuf)> {
        let definite = self.definite_input(psbt, position)?;
        let (witness, script) = definite
            .get_satisfaction(PsbtInputSatisfier::new(psbt, position))
            .ok()?;
        Some((Witness::from_slice(&witness), script))
    }

    fn definite_input(&self, psbt: &Psbt, position: usize) -> Option<Definite> {
        self.input_owner(psbt, position)?.definite()
    }

    /// `None` also for an input that is complete.
    fn input_owner(&self, psbt: &Psbt, position: usize) -> Option<Owner<'_>> {
        let input = &psbt.inputs[position];
        let is_open = input.final_script_sig.is_none() && input.final_script_witness.is_none();
        self.owner(
            &psbt
                .spend_utxo(position)
                .ok()
                .filter(|_| is_open)?
                .script_pubkey,
        )
    }
}

/// Whether `SINGLE` is asked of an input that has no output beside it. Such a signature commits to no
/// output, and a legacy one fits any transaction.
fn lacks_its_output(tx: &Transaction, position: usize, sighash: Option<PsbtSighashType>) -> bool {
    let is_single =
        |kind: PsbtSighashType| kind.to_u32() & 0x1f == EcdsaSighashType::Single.to_u32();
    position >= tx.output.len() && sighash.is_some_and(is_single)
}

/// A PSBT of `tx` without its signatures.
pub fn blank_psbt(mut tx: Transaction) -> Psbt {
    for input in &mut tx.input {
        (input.script_sig, input.witness) = (ScriptBuf::new(), Witness::new());
    }
    Psbt::from_unsigned_tx(tx).expect("the scripts and witnesses were just cleared")
}
