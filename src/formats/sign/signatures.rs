//! Making an input's signatures. They are the same bytes that Core would make.

use bitcoin::hashes::Hash;
use bitcoin::key::{Keypair, TapTweak};
use bitcoin::secp256k1::Message;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::{
    EcdsaSighashType, Script, TapLeafHash, TapNodeHash, TapSighashType, Transaction, TxOut,
    XOnlyPublicKey, ecdsa, taproot,
};

use super::joint::{Nonces, tasks};
use super::keyring::Secrets;
use super::layers::{Inner, Layers, Lock, leaf_signers, leaves};
use crate::formats::descriptor::SECP;
use crate::formats::psbt::{Fields, input};

/// What the signatures of one transaction cover.
pub(super) struct Digests<'a> {
    cache: SighashCache<&'a Transaction>,
    spent: &'a [Option<TxOut>],
    /// Taproot needs every one.
    all_spent: Option<Vec<&'a TxOut>>,
}

impl<'a> Digests<'a> {
    pub fn new(tx: &'a Transaction, spent: &'a [Option<TxOut>]) -> Self {
        Self {
            cache: SighashCache::new(tx),
            spent,
            all_spent: spent.iter().map(Option::as_ref).collect(),
        }
    }

    pub fn ecdsa(
        &mut self,
        position: usize,
        script: &Script,
        is_segwit: bool,
        kind: EcdsaSighashType,
    ) -> Option<Message> {
        if is_segwit {
            let value = self.spent[position].as_ref()?.value;
            let hash = (self.cache).p2wsh_signature_hash(position, script, value, kind);
            hash.ok().map(Message::from)
        } else {
            let hash = (self.cache).legacy_signature_hash(position, script, kind.to_u32());
            hash.ok().map(Message::from)
        }
    }

    fn schnorr(
        &mut self,
        position: usize,
        leaf: Option<TapLeafHash>,
        kind: TapSighashType,
    ) -> Option<Message> {
        // One output is enough only with `ANYONECANPAY`, and otherwise makes this fail.
        let spent = match &self.all_spent {
            Some(all) => Prevouts::All(all),
            None => Prevouts::One(position, self.spent[position].as_ref()?),
        };
        let no_separator = leaf.map(|leaf| (leaf, u32::MAX));
        let hash = (self.cache).taproot_signature_hash(position, &spent, None, no_separator, kind);
        hash.ok().map(Message::from)
    }

    /// Such a signature would commit to no output, and a legacy one fit any transaction.
    pub fn lacks_its_output(&self, position: usize, kind: TapSighashType) -> bool {
        use TapSighashType::{Single, SinglePlusAnyoneCanPay};
        matches!(kind, Single | SinglePlusAnyoneCanPay)
            && position >= self.cache.transaction().output.len()
    }

    /// Adds to the `fields` of an input each signature that they lack and `secrets` can make.
    pub fn sign(
        &mut self,
        position: usize,
        layers: &Layers,
        fields: &mut Fields,
        (secrets, nonces): (&Secrets, &Nonces),
        kind: TapSighashType,
    ) {
        if self.lacks_its_output(position, kind) || secrets.is_empty() {
            return;
        }
        match &layers.inner {
            Inner::Ecdsa(script) => {
                let kind = EcdsaSighashType::from_consensus(kind as u32);
                let Some(digest) = self.ecdsa(position, script, layers.is_segwit, kind) else {
                    return;
                };
                let signers = Lock::of(script, layers.is_segwit).signers();
                let held = signers.iter().filter_map(|s| secrets.get(s.hash()));
                for (key, secret) in held.filter(|(key, _)| key.compressed || !layers.is_segwit) {
                    let signature = ecdsa::Signature {
                        signature: SECP.sign_ecdsa_low_r(&digest, &secret),
                        sighash_type: kind,
                    };
                    fields.add(input::PARTIAL_SIG, &key.to_bytes(), signature.to_vec());
                }
            }
            Inner::Taproot(output_key) => {
                self.sign_taproot(position, output_key, fields, secrets, kind);
                for task in tasks(output_key, fields) {
                    if let Some(digest) = self.schnorr(position, task.leaf, kind) {
                        task.advance(fields, digest, secrets, nonces);
                    }
                }
                self.finish_joint(position, output_key, fields, kind);
            }
            Inner::NoRedeemScript(_) | Inner::NoWitnessScript(_) | Inner::Unknown => {}
        }
    }

    /// Adds the signature of each group whose members have all done their parts.
    pub fn finish_joint(
        &mut self,
        position: usize,
        output_key: &[u8],
        fields: &mut Fields,
        sighash_type: TapSighashType,
    ) {
        for task in tasks(output_key, fields) {
            let digest = self.schnorr(position, task.leaf, sighash_type);
            let Some(signature) = digest.and_then(|digest| task.finish(fields, digest)) else {
                continue;
            };
            let signature = taproot::Signature {
                signature,
                sighash_type,
            };
            match task.leaf {
                Some(leaf) => {
                    let name = [&task.joint.x_only().serialize(), &leaf[..]].concat();
                    fields.add(input::TAP_SCRIPT_SIG, &name, signature.to_vec());
                }
                None => fields.add(input::TAP_KEY_SIG, &[], signature.to_vec()),
            }
        }
    }

    /// With the output key if that can be had, and otherwise in every leaf.
    fn sign_taproot(
        &mut self,
        position: usize,
        output_key: &[u8],
        fields: &mut Fields,
        secrets: &Secrets,
        kind: TapSighashType,
    ) {
        let mut sign = |pair: &Keypair, leaf| {
            let digest = self.schnorr(position, leaf, kind)?;
            let signature = taproot::Signature {
                signature: SECP.sign_schnorr_no_aux_rand(&digest, pair),
                sighash_type: kind,
            };
            Some(signature.to_vec())
        };
        let pair = output_pair(output_key, fields, secrets);
        if let Some(signature) = pair.and_then(|pair| sign(&pair, None)) {
            fields.add(input::TAP_KEY_SIG, &[], signature);
        }
        if fields.get(input::TAP_KEY_SIG).is_some() {
            return;
        }
        let mut made = Fields::default();
        for (_, script, leaf) in leaves(fields) {
            for (key, secret) in leaf_signers(script)
                .iter()
                .filter_map(|s| secrets.get(s.hash()))
            {
                let name = [&XOnlyPublicKey::from(key.inner).serialize(), &leaf[..]].concat();
                if let Some(signature) = sign(&secret.keypair(&SECP), Some(leaf)) {
                    made.add(input::TAP_SCRIPT_SIG, &name, signature);
                }
            }
        }
        fields.merge(&made);
    }
}

/// The private key of a taproot output: the internal key's, tweaked, or one that is held as it is.
fn output_pair(output_key: &[u8], fields: &Fields, secrets: &Secrets) -> Option<Keypair> {
    let root = fields.get(input::TAP_MERKLE_ROOT);
    let root = root.and_then(|root| TapNodeHash::from_slice(root).ok());
    let internal = (fields.get(input::TAP_INTERNAL_KEY)).and_then(|key| secrets.of(key));
    let tweaked = internal.map(|key| key.keypair(&SECP).tap_tweak(&SECP, root).to_keypair());
    let fitting = tweaked.filter(|pair| pair.x_only_public_key().0.serialize() == output_key);
    fitting.or_else(|| Some(secrets.of(output_key)?.keypair(&SECP)))
}
