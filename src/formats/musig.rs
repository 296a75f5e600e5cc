//! MuSig2 (BIP327): several keys that make one Schnorr signature together.
//!
//! All the arithmetic is libsecp256k1's. It has no zero and no point at infinity, so a step that
//! meets one gives `None`. Only a dishonest participant can bring that about.

use bitcoin::NetworkKind;
use bitcoin::bip32::{ChildNumber, Fingerprint, Xpub};
use bitcoin::hashes::{Hash, HashEngine, hash160, sha256};
use bitcoin::key::Parity;
use bitcoin::secp256k1::{Message, PublicKey, Scalar, SecretKey, XOnlyPublicKey, schnorr};
use rand::rngs::OsRng;

use super::descriptor::SECP;

const KEY: usize = 33;

fn tagged(tag: &str, parts: &[&[u8]]) -> [u8; 32] {
    let (tag, mut engine) = (sha256::Hash::hash(tag.as_bytes()), sha256::Hash::engine());
    for part in [&tag[..], &tag[..]].iter().chain(parts) {
        engine.input(part);
    }
    sha256::Hash::from_engine(engine).to_byte_array()
}

fn scalar(tag: &str, parts: &[&[u8]]) -> Option<Scalar> {
    Scalar::from_be_bytes(tagged(tag, parts)).ok()
}

fn sum(points: impl Iterator<Item = Option<PublicKey>>) -> Option<PublicKey> {
    let points = points.collect::<Option<Vec<_>>>()?;
    PublicKey::combine_keys(&Vec::from_iter(&points)).ok()
}

fn is_odd(point: &PublicKey) -> bool {
    point.x_only_public_key().1 == Parity::Odd
}

fn negated_if(condition: bool, number: SecretKey) -> SecretKey {
    if condition { number.negate() } else { number }
}

/// The key of several members, and what has been done to it since.
#[derive(Clone)]
pub struct JointKey {
    /// Each with its coefficient.
    members: Vec<(PublicKey, Scalar)>,
    key: PublicKey,
    /// `key` is the members' aggregate, perhaps negated, plus `offset` times the generator.
    is_negated: bool,
    offset: Option<SecretKey>,
}

impl JointKey {
    /// The order of the `members` matters.
    pub fn of(members: &[PublicKey]) -> Option<Self> {
        let list = Vec::from_iter(members.iter().flat_map(PublicKey::serialize));
        let list = tagged("KeyAgg list", &[&list]);
        let second = members.iter().find(|key| Some(*key) != members.first());
        let weighted = members.iter().map(|key| match Some(key) == second {
            true => Some((*key, Scalar::ONE)),
            false => Some((
                *key,
                scalar("KeyAgg coefficient", &[&list, &key.serialize()])?,
            )),
        });
        let members = weighted.collect::<Option<Vec<_>>>()?;
        Some(Self {
            key: sum(members
                .iter()
                .map(|(key, by)| key.mul_tweak(&SECP, by).ok()))?,
            members,
            is_negated: false,
            offset: None,
        })
    }

    pub fn key(&self) -> PublicKey {
        self.key
    }

    pub fn x_only(&self) -> XOnlyPublicKey {
        self.key.into()
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let [a, b, c, d, ..] = hash160::Hash::hash(&self.key.serialize()).to_byte_array();
        [a, b, c, d].into()
    }

    pub fn members(&self) -> impl Iterator<Item = PublicKey> {
        self.members.iter().map(|(key, _)| *key)
    }

    /// A descendant of the aggregate key (BIP328). No step may be hardened.
    pub fn derive(mut self, path: &[ChildNumber]) -> Option<Self> {
        let mut parent = Xpub {
            network: NetworkKind::Test,
            depth: 0,
            parent_fingerprint: Default::default(),
            child_number: 0.into(),
            public_key: self.key,
            chain_code: (sha256::Hash::hash(b"MuSig2MuSig2MuSig2").to_byte_array()).into(),
        };
        for step in path {
            let (tweak, chain_code) = parent.ckd_pub_tweak(*step).ok()?;
            self = self.plus(tweak.into())?;
            (parent.public_key, parent.chain_code) = (self.key, chain_code);
        }
        Some(self)
    }

    /// The output key that taproot makes of this internal key.
    pub fn tweak_x_only(mut self, tweak: Scalar) -> Option<Self> {
        if is_odd(&self.key) {
            self.key = self.key.negate(&SECP);
            self.is_negated = !self.is_negated;
            self.offset = self.offset.map(SecretKey::negate);
        }
        self.plus(tweak)
    }

    fn plus(mut self, tweak: Scalar) -> Option<Self> {
        self.key = self.key.add_exp_tweak(&SECP, &tweak).ok()?;
        let offset = match self.offset {
            Some(offset) => offset.add_tweak(&tweak),
            None => SecretKey::from_slice(&tweak.to_be_bytes()),
        };
        self.offset = Some(offset.ok()?);
        Some(self)
    }
}

/// Two signatures with one of these would give the private key away, so it cannot be copied, and
/// signing uses it up.
pub struct SecretNonce([SecretKey; 2]);

impl SecretNonce {
    pub fn random() -> Self {
        Self([(); 2].map(|()| SecretKey::new(&mut OsRng)))
    }

    pub fn public(&self) -> Vec<u8> {
        let halves = self.0.iter().map(|half| half.public_key(&SECP).serialize());
        halves.flatten().collect()
    }
}

/// The signing of one message, once every member has given a nonce.
pub struct Session<'a> {
    joint: &'a JointKey,
    message: Message,
    /// Of each nonce's second half.
    coefficient: Scalar,
    nonce: PublicKey,
    challenge: Scalar,
}

impl<'a> Session<'a> {
    pub fn new(joint: &'a JointKey, nonces: &[&[u8]], message: Message) -> Option<Self> {
        let half = |start: usize| {
            let read = |nonce: &&[u8]| PublicKey::from_slice(nonce.get(start..start + KEY)?).ok();
            sum(nonces.iter().map(read))
        };
        let (first, second) = (half(0)?, half(KEY)?);
        let signed = [&joint.x_only().serialize()[..], &message[..]].concat();
        let parts = [&first.serialize()[..], &second.serialize(), &signed];
        let coefficient = scalar("MuSig/noncecoef", &parts)?;
        let nonce = (second.mul_tweak(&SECP, &coefficient).ok()?).combine(&first);
        let nonce = nonce.ok()?;
        Some(Self {
            challenge: scalar("BIP0340/challenge", &[&nonce.serialize()[1..], &signed])?,
            joint,
            message,
            coefficient,
            nonce,
        })
    }

    /// One member's part of the signature.
    pub fn sign(&self, secret: SecretKey, nonce: SecretNonce) -> Option<[u8; 32]> {
        let member = secret.public_key(&SECP);
        let (_, weight) = self.joint.members.iter().find(|(key, _)| *key == member)?;
        let [first, second] = nonce.0.map(|half| negated_if(is_odd(&self.nonce), half));
        let secret = negated_if(is_odd(&self.joint.key) != self.joint.is_negated, secret);
        let answer = (secret.mul_tweak(weight).ok()?).mul_tweak(&self.challenge);
        let second = second.mul_tweak(&self.coefficient).ok()?;
        let part = (first.add_tweak(&second.into()).ok()?).add_tweak(&answer.ok()?.into());
        Some(part.ok()?.secret_bytes())
    }

    /// The signature from every member's part, if it is valid.
    pub fn combine(&self, parts: &[&[u8]]) -> Option<schnorr::Signature> {
        let offset = self
            .joint
            .offset
            .map(|offset| negated_if(is_odd(&self.joint.key), offset).mul_tweak(&self.challenge));
        let terms = parts.iter().map(|part| SecretKey::from_slice(part));
        let total = (terms.chain(offset)).reduce(|sum, term| sum?.add_tweak(&term?.into()));
        let bytes = [&self.nonce.serialize()[1..], &total?.ok()?.secret_bytes()].concat();
        let signature = schnorr::Signature::from_slice(&bytes).ok()?;
        let verdict = SECP.verify_schnorr(&signature, &self.message, &self.joint.x_only());
        verdict.is_ok().then_some(signature)
    }
}
