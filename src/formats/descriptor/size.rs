//! How much an input grows when it is signed.

use bitcoin::{PublicKey, Script, ScriptBuf, Weight};
use miniscript::{Descriptor, ExtParams, Miniscript, MiniscriptKey};

#[derive(Debug, Clone, Copy)]
pub struct InputSize {
    /// The most that its script and witness add to an input that has neither.
    pub satisfaction: Weight,
    pub has_witness: bool,
}

impl InputSize {
    /// `None` for a descriptor that nobody can spend.
    pub fn of<Key: MiniscriptKey>(descriptor: &Descriptor<Key>) -> Option<Self> {
        Some(Self {
            satisfaction: descriptor.max_weight_to_satisfy().ok()?,
            has_witness: descriptor.desc_type().segwit_version().is_some(),
        })
    }

    /// Each output script that has `inner` as its redeem or witness script, if that is miniscript.
    /// A key that appears only by its hash is taken to be compressed.
    pub fn of_wrappers(inner: &Script) -> impl Iterator<Item = (ScriptBuf, Self)> + use<> {
        let rules = ExtParams::insane().raw_pkh();
        let wrappers = [
            Miniscript::parse_with_ext(inner, &rules).and_then(Descriptor::<PublicKey>::new_sh),
            Miniscript::parse_with_ext(inner, &rules).and_then(Descriptor::new_wsh),
            Miniscript::parse_with_ext(inner, &rules).and_then(Descriptor::new_sh_wsh),
        ];
        let wrappers = wrappers.into_iter().flatten();
        wrappers.filter_map(|wrapper| Some((wrapper.script_pubkey(), Self::of(&wrapper)?)))
    }
}
