//! What a signer must know of one script, besides private keys.

use bitcoin::bip32::KeySource;
use bitcoin::taproot::LeafVersion;
use bitcoin::{PublicKey, ScriptBuf, TapNodeHash, XOnlyPublicKey};
use miniscript::Descriptor;
use miniscript::descriptor::ShInner;

use crate::formats::musig::JointKey;

#[derive(Default)]
pub struct Solution {
    pub redeem_script: Option<ScriptBuf>,
    pub witness_script: Option<ScriptBuf>,
    /// The keys, and where each comes from.
    pub origins: Vec<(PublicKey, KeySource)>,
    /// Only for `tr`: `rawtr` has none.
    pub internal_key: Option<XOnlyPublicKey>,
    pub merkle_root: Option<TapNodeHash>,
    /// The aggregate keys of `musig`.
    pub groups: Vec<JointKey>,
    /// Of the taproot tree, from the left.
    pub leaves: Vec<Leaf>,
}

pub struct Leaf {
    pub depth: u8,
    pub script: ScriptBuf,
    pub control_block: Vec<u8>,
    /// With the members of those that are a group's.
    pub keys: Vec<XOnlyPublicKey>,
}

impl Solution {
    /// All but the origins and the groups.
    pub(super) fn of(descriptor: &Descriptor<PublicKey>) -> Self {
        let mut solution = Self::default();
        match descriptor {
            Descriptor::Bare(_) | Descriptor::Pkh(_) | Descriptor::Wpkh(_) => {}
            Descriptor::Wsh(wsh) => solution.witness_script = Some(wsh.inner_script()),
            Descriptor::Sh(sh) => match sh.as_inner() {
                ShInner::Wsh(wsh) => {
                    solution.redeem_script = Some(wsh.script_pubkey());
                    solution.witness_script = Some(wsh.inner_script());
                }
                _ => solution.redeem_script = Some(sh.inner_script()),
            },
            Descriptor::Tr(tr) => {
                let tree = tr.spend_info();
                solution.internal_key = Some(tree.internal_key());
                solution.merkle_root = tree.merkle_root();
                let leaves = tr.iter_scripts().filter_map(|(depth, miniscript)| {
                    let leaf = (miniscript.encode(), LeafVersion::TapScript);
                    Some(Leaf {
                        depth,
                        control_block: tree.control_block(&leaf)?.serialize(),
                        script: leaf.0,
                        keys: miniscript.iter_pk().map(|key| key.inner.into()).collect(),
                    })
                });
                solution.leaves = leaves.collect();
            }
        }
        solution
    }
}
