//! MuSig2's two rounds in the fields of an input (BIP373).

use std::collections::VecDeque;

use bitcoin::hashes::{Hash, hash160};
use bitcoin::secp256k1::{Message, PublicKey, schnorr};
use bitcoin::{TapLeafHash, TapNodeHash, TapTweakHash};
use parking_lot::Mutex;

use super::keyring::Secrets;
use super::layers::{leaf_signers, leaves};
use crate::formats::musig::{JointKey, SecretNonce, Session};
use crate::formats::psbt::{Fields, input, values};

/// The oldest are forgotten beyond this, and their signing must start again.
const MAX_NONCES: usize = 10_000;

/// The secret nonces between the two rounds, each under all that it was made for. They never reach
/// the disk, from where one could come back for a second use.
#[derive(Default)]
pub struct Nonces(Mutex<VecDeque<(Vec<u8>, SecretNonce)>>);

impl Nonces {
    /// Makes a nonce, and returns its public form.
    fn issue(&self, purpose: &[u8]) -> Vec<u8> {
        let (secret, mut kept) = (SecretNonce::random(), self.0.lock());
        let public = secret.public();
        kept.truncate(MAX_NONCES - 1);
        kept.push_front(([&public, purpose].concat(), secret));
        public
    }

    fn take(&self, public: &[u8], purpose: &[u8]) -> Option<SecretNonce> {
        let (name, mut kept) = ([public, purpose].concat(), self.0.lock());
        let place = kept.iter().position(|(own, _)| *own == name)?;
        kept.remove(place).map(|(_, secret)| secret)
    }
}

/// A signature that a group can make: in a leaf, or else for the output key.
pub(super) struct Task {
    pub joint: JointKey,
    pub leaf: Option<TapLeafHash>,
}

/// Wherever the groups that an input lists have a key.
pub(super) fn tasks(output_key: &[u8], fields: &Fields) -> Vec<Task> {
    let mut tasks = Vec::new();
    let root = fields.get(input::TAP_MERKLE_ROOT);
    let root = root.and_then(|root| TapNodeHash::from_slice(root).ok());
    for joint in joint_keys(fields) {
        let tweak = TapTweakHash::from_key_and_tweak(joint.x_only(), root).to_scalar();
        let forms = [Some(joint.clone()), joint.clone().tweak_x_only(tweak)];
        let fitting = (forms.into_iter().flatten()).find(|k| k.x_only().serialize() == output_key);
        tasks.extend(fitting.map(|joint| Task { joint, leaf: None }));
        let hash = hash160::Hash::hash(&joint.x_only().serialize());
        for (_, script, leaf) in leaves(fields) {
            if leaf_signers(script).iter().any(|key| key.hash() == hash) {
                let (joint, leaf) = (joint.clone(), Some(leaf));
                tasks.push(Task { joint, leaf });
            }
        }
    }
    tasks
}

/// Each group's aggregate key, and the keys that the input says are derived from it.
fn joint_keys(fields: &Fields) -> Vec<JointKey> {
    let aggregates = fields.all(input::MUSIG_KEYS).filter_map(|(_, members)| {
        let members = members.chunks(33).map(PublicKey::from_slice);
        JointKey::of(&members.collect::<Result<Vec<_>, _>>().ok()?)
    });
    let mut keys = Vec::new();
    for aggregate in aggregates {
        let origins = fields.all(input::TAP_ORIGIN);
        let origins = origins.filter_map(|(_, value)| Some(values::read_tap_origin(value)?.1));
        let own = aggregate.fingerprint();
        let paths = origins.filter(|(master, path)| *master == own && !path.is_empty());
        keys.extend(paths.filter_map(|(_, path)| aggregate.clone().derive(path.as_ref())));
        keys.push(aggregate);
    }
    keys
}

impl Task {
    /// The key of a member's nonce, and of its part of the signature.
    fn name(&self, member: PublicKey) -> Vec<u8> {
        let leaf = self.leaf.as_ref().map_or(&[][..], |leaf| &leaf[..]);
        [&member.serialize(), &self.joint.key().serialize(), leaf].concat()
    }

    fn of_all<'a>(&self, kind: u8, fields: &'a Fields) -> Option<Vec<&'a [u8]>> {
        let members = self.joint.members();
        members.map(|m| fields.find(kind, &self.name(m))).collect()
    }

    fn session(&self, fields: &Fields, digest: Message) -> Option<Session<'_>> {
        let nonces = self.of_all(input::MUSIG_NONCE, fields)?;
        Session::new(&self.joint, &nonces, digest)
    }

    /// Adds the nonces of the members in `secrets`, and their parts once every nonce is there.
    pub fn advance(&self, fields: &mut Fields, digest: Message, secrets: &Secrets, kept: &Nonces) {
        let held = self.joint.members().filter_map(|member| {
            let name = self.name(member);
            let purpose = [&name, &digest[..]].concat();
            Some((secrets.of(&member.serialize())?, name, purpose))
        });
        let held = Vec::from_iter(held);
        for (_, name, purpose) in &held {
            if fields.find(input::MUSIG_NONCE, name).is_none() {
                fields.add(input::MUSIG_NONCE, name, kept.issue(purpose));
            }
        }
        let Some(session) = self.session(fields, digest) else {
            return;
        };
        for (secret, name, purpose) in held {
            let public = fields.find(input::MUSIG_NONCE, &name);
            let nonce = public.and_then(|public| kept.take(public, &purpose));
            if let Some(part) = nonce.and_then(|nonce| session.sign(secret, nonce)) {
                fields.add(input::MUSIG_SIG, &name, part);
            }
        }
    }

    /// The signature, if every member's part is there and good.
    pub fn finish(&self, fields: &Fields, digest: Message) -> Option<schnorr::Signature> {
        let parts = self.of_all(input::MUSIG_SIG, fields)?;
        self.session(fields, digest)?.combine(&parts)
    }
}
