//! A descriptor that has keys, and what it is at one index of its range.

use std::collections::HashMap;

use bitcoin::bip32::KeySource;
use bitcoin::{PublicKey, XOnlyPublicKey};
use miniscript::descriptor::{SinglePub, SinglePubKey};
use miniscript::{Descriptor, DescriptorPublicKey, ForEachKey, ToPublicKey};

use super::group::{self, Derived, Groups};
use super::key::{Key, origin, translate};
use super::read::{self, Variation};
use super::{Definite, DescriptorError, Solution, Template, invalid};

type Result<T> = std::result::Result<T, DescriptorError>;

#[derive(Clone)]
pub(super) struct Keyed {
    pub template: Template,
    pub variation: Variation,
    /// A group is here by its members.
    pub keys: HashMap<DescriptorPublicKey, Key>,
    groups: Groups,
}

/// The keys, in the order of the text.
fn names(template: &Template) -> Vec<&DescriptorPublicKey> {
    let mut names = Vec::new();
    template.for_each_key(|key| {
        names.push(key);
        true
    });
    names
}

impl Keyed {
    pub fn read(body: &str) -> Result<Self> {
        let (public, secrets) = read::split_secrets(body);
        let (plain, groups) = group::extract(&public)?;
        let (template, variation) = read::read(&plain)?;
        let members = groups.values().flat_map(|group| &group.members);
        let single = (names(&template).into_iter()).filter(|name| !groups.contains_key(name));
        let keys = (single.chain(members))
            .map(|name| Ok((name.clone(), Key::new(name, secrets.get(name))?)));
        Ok(Self {
            keys: keys.collect::<Result<_>>()?,
            template,
            variation,
            groups,
        })
    }

    /// With public keys and no checksum.
    pub fn text(&self) -> String {
        group::restore(self.variation.print(&self.template), &self.groups)
    }

    fn group(&self, name: &DescriptorPublicKey, index: u32) -> Result<Option<Derived>> {
        let public = |member: &DescriptorPublicKey| self.keys[member].public(index);
        let group = self.groups.get(name);
        group.map(|group| group.derive(index, public)).transpose()
    }

    fn public(&self, name: &DescriptorPublicKey, index: u32) -> Result<PublicKey> {
        match self.group(name, index)? {
            Some(group) => Ok(group.key),
            None => self.keys[name].public(index),
        }
    }

    fn with_origin(
        &self,
        name: &DescriptorPublicKey,
        index: u32,
    ) -> Result<(PublicKey, KeySource)> {
        match self.group(name, index)? {
            Some(group) => Ok((group.key, group.origin)),
            None => Ok((self.keys[name].public(index)?, origin(name, index)?)),
        }
    }

    pub fn derived(&self, index: u32) -> Result<Descriptor<PublicKey>> {
        let derived = translate(&self.template, |name| self.public(name, index))?;
        self.variation.sort(derived).map_err(invalid)
    }

    pub fn definite(&self, index: u32) -> Result<Definite> {
        let definite = translate(&self.template, |name| {
            let (public, origin) = self.with_origin(name, index)?;
            let single = SinglePub {
                origin: Some(origin),
                key: match self.template {
                    Template::Tr(_) => SinglePubKey::XOnly(public.to_x_only_pubkey()),
                    _ => SinglePubKey::FullKey(public),
                },
            };
            DescriptorPublicKey::Single(single)
                .at_derivation_index(0)
                .map_err(invalid)
        });
        self.variation.sort(definite?).map_err(invalid)
    }

    pub fn solution(&self, index: u32) -> Result<Solution> {
        let mut solution = match self.variation {
            Variation::Untweaked => Solution::default(),
            _ => Solution::of(&self.derived(index)?),
        };
        for name in names(&self.template) {
            let members = self.groups.get(name).into_iter().flat_map(|g| &g.members);
            for name in members.chain([name]) {
                solution.origins.push(self.with_origin(name, index)?);
            }
            if let Some(Derived { aggregate, key, .. }) = self.group(name, index)? {
                let key = key.to_x_only_pubkey();
                for leaf in solution.leaves.iter_mut().filter(|l| l.keys.contains(&key)) {
                    (leaf.keys).extend(aggregate.members().map(XOnlyPublicKey::from));
                }
                solution.groups.push(aggregate);
            }
        }
        Ok(solution)
    }
}
