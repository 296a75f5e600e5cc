//! `musig(…)` keys (BIP390). `miniscript` lacks them, so each has a stand-in in the template.

use std::collections::HashMap;

use bitcoin::bip32::{ChildNumber, DerivationPath, KeySource, Xpriv, Xpub};
use bitcoin::{NetworkKind, PublicKey};
use miniscript::descriptor::{DescriptorXKey, Wildcard};
use miniscript::{DescriptorPublicKey, MiniscriptKey};

use super::{DescriptorError, SECP, invalid};
use crate::formats::musig::JointKey;

/// By their stand-ins.
pub(super) type Groups = HashMap<DescriptorPublicKey, Group>;

#[derive(Clone)]
pub(super) struct Group {
    pub members: Vec<DescriptorPublicKey>,
    /// From the aggregate key.
    path: DerivationPath,
    has_wildcard: bool,
}

/// A group at one index.
pub(super) struct Derived {
    pub aggregate: JointKey,
    pub key: PublicKey,
    pub origin: KeySource,
}

fn mistake(why: &str) -> DescriptorError {
    DescriptorError::Mistake(format!("musig(): {why}"))
}

/// `text`, which has only public keys, with a stand-in for each group.
pub(super) fn extract(text: &str) -> Result<(String, Groups), DescriptorError> {
    let mut pieces = text.split("musig(");
    let (mut plain, mut groups) = (String::from_iter(pieces.next()), Groups::new());
    for piece in pieces {
        if !text.starts_with("tr(") && !text.starts_with("rawtr(") {
            let why = "musig() is only allowed in tr() and rawtr()";
            return Err(DescriptorError::Mistake(why.into()));
        }
        let parts = piece
            .split_once(')')
            .filter(|_| plain.ends_with(['(', ',']));
        let (members, rest) = parts.ok_or_else(|| mistake("Invalid expression"))?;
        let (steps, rest) = rest.split_at(rest.find([',', ')']).unwrap_or(rest.len()));
        let group = Group::read(members, steps)?;
        let stand_in = group.stand_in()?;
        plain.extend([&stand_in.to_string(), rest]);
        groups.insert(stand_in, group);
    }
    Ok((plain, groups))
}

/// Undoes [`extract`].
pub(super) fn restore(text: String, groups: &Groups) -> String {
    groups.iter().fold(text, |text, (stand_in, group)| {
        text.replace(&stand_in.to_string(), &group.text())
    })
}

impl Group {
    fn read(members: &str, steps: &str) -> Result<Self, DescriptorError> {
        if members.is_empty() {
            return Err(mistake("Must contain key expressions"));
        }
        let members = members.split(',').map(|text| {
            let key = text.parse::<DescriptorPublicKey>().ok();
            let key = key.filter(|key| !key.is_uncompressed() && !key.is_x_only_key());
            key.ok_or_else(|| mistake(&format!("key '{text}' is not valid")))
        });
        let members = members.collect::<Result<Vec<_>, _>>()?;
        let fixed = steps.strip_suffix("/*");
        let path = (fixed.unwrap_or(steps).split('/').skip(1)).map(|step| match step.parse() {
            Ok(step @ ChildNumber::Normal { .. }) => Ok(step),
            _ => Err(mistake("cannot have hardened derivation steps")),
        });
        let is_extended = |key: &_| matches!(key, DescriptorPublicKey::XPub(_));
        let is_ranged = members.iter().any(DescriptorPublicKey::has_wildcard);
        match steps.chars().next() {
            Some('/') if !members.iter().all(is_extended) => Err(mistake(
                "derivation requires all participants to be xpubs or xprvs",
            )),
            Some('/') if is_ranged => Err(mistake(
                "Cannot have ranged participant keys if musig() also has derivation",
            )),
            Some('/') | None => Ok(Self {
                path: path.collect::<Result<_, _>>()?,
                has_wildcard: fixed.is_some(),
                members,
            }),
            Some(_) => Err(mistake("Invalid expression")),
        }
    }

    fn text(&self) -> String {
        let members = Vec::from_iter(self.members.iter().map(ToString::to_string)).join(",");
        let steps = String::from_iter(self.path.into_iter().map(|step| format!("/{step}")));
        let wildcard = if self.has_wildcard { "/*" } else { "" };
        format!("musig({members}){steps}{wildcard}")
    }

    /// A key that is in no script, but differs from group to group and has a range if this has.
    fn stand_in(&self) -> Result<DescriptorPublicKey, DescriptorError> {
        let seeded = Xpriv::new_master(NetworkKind::Test, self.text().as_bytes());
        let is_ranged = self.has_wildcard || self.members.iter().any(|key| key.has_wildcard());
        Ok(DescriptorPublicKey::XPub(DescriptorXKey {
            origin: None,
            xkey: Xpub::from_priv(&SECP, &seeded.map_err(invalid)?),
            derivation_path: DerivationPath::master(),
            wildcard: match is_ranged {
                true => Wildcard::Unhardened,
                false => Wildcard::None,
            },
        }))
    }

    /// `public` gives a member's key at `index`.
    pub fn derive(
        &self,
        index: u32,
        public: impl Fn(&DescriptorPublicKey) -> Result<PublicKey, DescriptorError>,
    ) -> Result<Derived, DescriptorError> {
        let members = self.members.iter().map(|member| Ok(public(member)?.inner));
        let mut members = members.collect::<Result<Vec<_>, DescriptorError>>()?;
        members.sort_by_key(|key| key.serialize());
        let path = match self.has_wildcard {
            true => (self.path).child(ChildNumber::from_normal_idx(index).map_err(invalid)?),
            false => self.path.clone(),
        };
        let cancelled = || mistake("The keys cancel out");
        let aggregate = JointKey::of(&members).ok_or_else(cancelled)?;
        let derived = aggregate.clone().derive(path.as_ref());
        Ok(Derived {
            key: derived.ok_or_else(cancelled)?.key().into(),
            origin: (aggregate.fingerprint(), path),
            aggregate,
        })
    }
}
