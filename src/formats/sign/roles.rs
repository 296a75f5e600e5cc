//! BIP174's updater, signer and finaliser.

use bitcoin::consensus::serialize;
use bitcoin::{Script, TapSighashType, Transaction, TxOut};

use super::assemble::{Missing, Parts};
use super::check::check_signed;
use super::joint::Nonces;
use super::keyring::Keyring;
use super::layers::{Inner, Layers};
use super::signatures::Digests;
use crate::formats::psbt::{self, Fields, Psbt, input, is_final, output};

/// A PSBT may not talk a signer into a weaker signature than its caller asked for.
#[derive(Debug, thiserror::Error)]
#[error("Specified sighash value does not match value stored in PSBT")]
pub struct SighashMismatch;

/// What to do to a PSBT besides describing its inputs and outputs.
#[derive(Clone, Copy)]
pub struct Steps<'a> {
    /// Sign with this hash type, and keep MuSig2's secret nonces there.
    pub sign: Option<(TapSighashType, &'a Nonces)>,
    /// Leave the origins of the keyring's keys in it.
    pub origins: bool,
    pub finalise: bool,
    /// For each input, whether the caller knows that it spends what it says. Empty if of none.
    pub vouched: &'a [bool],
}

impl Psbt {
    /// Adds what `keyring` knows of the scripts, and takes the further `steps`.
    pub fn process(&mut self, keyring: &impl Keyring, steps: Steps) -> Result<(), SighashMismatch> {
        let spent = self.spent();
        let before = (!steps.origins).then(|| self.clone());
        let mut digests = Digests::new(&self.tx, &spent);
        for (position, (fields, spent)) in self.inputs.iter_mut().zip(&spent).enumerate() {
            let Some(spent) = spent.as_ref().filter(|_| !is_final(fields)) else {
                continue;
            };
            let script = &spent.script_pubkey;
            let mut updated = fields.clone();
            let agreed = (steps.sign).map(|(kind, _)| agree_on(kind, fields));
            let agreed = agreed.transpose()?;
            let solution = keyring.solution(script);
            if let Some(solution) = &solution {
                psbt::describe_input(&mut updated, script, solution);
            }
            let layers = Layers::of(script, &updated);
            if layers.is_segwit {
                psbt::set_witness_utxo(&mut updated, spent);
            } else if fields.get(input::NON_WITNESS_UTXO).is_none()
                && steps.vouched.get(position) != Some(&true)
            {
                // A legacy signature does not cover the amount, so a false one could hide a huge fee.
                continue;
            }
            if let Some((sighash, (_, nonces))) = agreed.zip(steps.sign) {
                let secrets = keyring.secrets(script, &named_keys(&updated, &layers));
                digests.sign(position, &layers, &mut updated, (&secrets, nonces), sighash);
                // The type binds later signers, so other people's inputs are left without it.
                let is_own = solution.is_some() || !secrets.is_empty();
                let is_default = sighash as u8 <= u8::from(!script.is_p2tr());
                if is_own && !is_default && !digests.lacks_its_output(position, sighash) {
                    updated.set(input::SIGHASH, serialize(&(sighash as u32)));
                }
            }
            *fields = updated;
        }
        for (fields, paid) in self.outputs.iter_mut().zip(&self.tx.output) {
            if let Some(solution) = keyring.solution(&paid.script_pubkey) {
                psbt::describe_output(fields, &paid.script_pubkey, &solution);
            }
        }
        self.drop_needless_parents();
        if steps.finalise {
            self.finalise();
        }
        // They were needed until now, for the scripts that have only a key's hash.
        if let Some(before) = before {
            let kinds = [input::ORIGIN, input::TAP_ORIGIN];
            restore(&mut self.inputs, before.inputs, kinds);
            let kinds = [output::ORIGIN, output::TAP_ORIGIN];
            restore(&mut self.outputs, before.outputs, kinds);
        }
        Ok(())
    }

    /// Makes final each input whose signatures are enough, and valid.
    pub fn finalise(&mut self) {
        let spent = self.spent();
        self.finish_joint(&spent);
        let (tx, assembled) = self.assemble(&spent, false);
        if !assembled.contains(&true) {
            return;
        }
        for (position, verdict) in check_signed(&tx, &spent).into_iter().enumerate() {
            let (fields, signed) = (&mut self.inputs[position], &tx.input[position]);
            if !assembled[position] || verdict.is_err() || !has_one_sighash(fields) {
                continue;
            }
            fields.retain(|kind| !input::serves_signing(kind));
            if !signed.script_sig.is_empty() {
                fields.set(input::FINAL_SCRIPT_SIG, signed.script_sig.as_bytes());
            }
            if let Some(spent) = spent[position]
                .as_ref()
                .filter(|_| !signed.witness.is_empty())
            {
                fields.set(input::FINAL_WITNESS, serialize(&signed.witness));
                psbt::set_witness_utxo(fields, spent);
            }
        }
    }

    /// Puts together the signatures of MuSig2 groups, which takes no key.
    fn finish_joint(&mut self, spent: &[Option<TxOut>]) {
        let mut digests = Digests::new(&self.tx, spent);
        for (position, (fields, spent)) in self.inputs.iter_mut().zip(spent).enumerate() {
            let asked = u8::try_from(psbt::sighash_type(fields).unwrap_or(0)).ok();
            if let Some(kind) = asked.and_then(|byte| TapSighashType::from_consensus_u8(byte).ok())
                && let Some(spent) = spent
                && let Inner::Taproot(key) = Layers::of(&spent.script_pubkey, fields).inner
            {
                digests.finish_joint(position, &key, fields, kind);
            }
        }
    }

    /// The transaction, if every input is final and valid.
    pub fn complete(&self) -> Option<Transaction> {
        let tx = self.extract();
        let verdicts = check_signed(&tx, &self.spent());
        verdicts.iter().all(Result::is_ok).then_some(tx)
    }

    /// The transaction as large as it will be, if enough is known of every input.
    pub fn mock_up(&self) -> Option<Transaction> {
        let (tx, assembled) = self.assemble(&self.spent(), true);
        let mut inputs = self.inputs.iter().zip(assembled);
        (inputs.all(|(fields, assembled)| assembled || is_final(fields))).then_some(tx)
    }

    /// What the input at `position`, which spends `script`, lacks.
    pub fn missing(&self, position: usize, script: &Script) -> Missing {
        let fields = &self.inputs[position];
        Parts::new(&self.tx, position, fields).missing(&Layers::of(script, fields))
    }

    /// The transaction with every script and witness that can be made, and which inputs got theirs
    /// just now.
    fn assemble(&self, spent: &[Option<TxOut>], pretend: bool) -> (Transaction, Vec<bool>) {
        let (mut tx, mut done) = (self.extract(), vec![false; spent.len()]);
        for (position, (fields, spent)) in self.inputs.iter().zip(spent).enumerate() {
            let Some(spent) = spent.as_ref().filter(|_| !is_final(fields)) else {
                continue;
            };
            let parts = Parts::new(&self.tx, position, fields);
            let parts = if pretend { parts.pretending() } else { parts };
            let assembled = parts.assemble(&Layers::of(&spent.script_pubkey, fields));
            if assembled.is_whole {
                let input = &mut tx.input[position];
                (input.script_sig, input.witness) = (assembled.script_sig, assembled.witness);
                done[position] = true;
            }
        }
        (tx, done)
    }
}

/// The hash type to sign with. An input may ask for `ALL` in place of `DEFAULT`, since they cover
/// the same.
fn agree_on(wanted: TapSighashType, fields: &Fields) -> Result<TapSighashType, SighashMismatch> {
    match psbt::sighash_type(fields) {
        Some(1) if wanted == TapSighashType::Default => Ok(TapSighashType::All),
        Some(asked) if asked != wanted as u32 => Err(SighashMismatch),
        _ => Ok(wanted),
    }
}

/// Whether an input's signatures are all of the hash type that it asks for, if it asks for one.
fn has_one_sighash(fields: &Fields) -> bool {
    let values = |kind| fields.all(kind).map(|(_, signature)| signature);
    let ecdsa = values(input::PARTIAL_SIG).map(<[u8]>::last);
    let schnorr = values(input::TAP_KEY_SIG).chain(values(input::TAP_SCRIPT_SIG));
    let used = ecdsa.chain(schnorr.map(|signature| signature.get(64)));
    let mut used = used.map(|byte| byte.map_or(0, |byte| u32::from(*byte)));
    psbt::sighash_type(fields).is_none_or(|asked| used.all(|used| used.max(1) == asked.max(1)))
}

/// The keys whose origins an input gives, and its output key.
fn named_keys<'a>(fields: &'a Fields, layers: &'a Layers) -> Vec<&'a [u8]> {
    let origins = fields
        .all(input::ORIGIN)
        .chain(fields.all(input::TAP_ORIGIN));
    let mut keys = Vec::from_iter(origins.map(|(key, _)| key));
    if let Inner::Taproot(output_key) = &layers.inner {
        keys.push(output_key);
    }
    keys
}

/// Puts the fields of two `kinds` back as they were `before`.
fn restore(maps: &mut [Fields], before: Vec<Fields>, kinds: [u8; 2]) {
    for (fields, mut before) in maps.iter_mut().zip(before) {
        fields.retain(|kind| !kinds.contains(&kind));
        before.retain(|kind| kinds.contains(&kind));
        fields.merge(&before);
    }
}
