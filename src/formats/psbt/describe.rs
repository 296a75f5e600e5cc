//! Writing a script's solution into the map of an input or an output.

use std::collections::{BTreeSet, HashMap};

use bitcoin::consensus::serialize;
use bitcoin::taproot::{LeafVersion, TAPROOT_LEAF_TAPSCRIPT};
use bitcoin::{Script, TapLeafHash, XOnlyPublicKey};

use super::fields::{Fields, input, output};
use super::values::{put_sized, write_origin};
use crate::formats::descriptor::Solution;

/// Adds what an input that spends `script` lacks of its `solution`.
pub fn describe_input(fields: &mut Fields, script: &Script, solution: &Solution) {
    use input::*;
    let kinds = [REDEEM_SCRIPT, WITNESS_SCRIPT, TAP_INTERNAL_KEY];
    add_scripts(fields, solution, kinds);
    add_origins(fields, script, solution, [ORIGIN, TAP_ORIGIN]);
    add_groups(fields, solution, MUSIG_KEYS);
    if let Some(root) = solution.merkle_root {
        fields.add(TAP_MERKLE_ROOT, &[], &root[..]);
    }
    for leaf in &solution.leaves {
        let versioned = [leaf.script.as_bytes(), &[TAPROOT_LEAF_TAPSCRIPT]].concat();
        fields.add(TAP_LEAF, &leaf.control_block, versioned);
    }
}

/// Adds what an output that pays to `script` lacks of its `solution`.
pub fn describe_output(fields: &mut Fields, script: &Script, solution: &Solution) {
    use output::*;
    let kinds = [REDEEM_SCRIPT, WITNESS_SCRIPT, TAP_INTERNAL_KEY];
    add_scripts(fields, solution, kinds);
    add_origins(fields, script, solution, [ORIGIN, TAP_ORIGIN]);
    add_groups(fields, solution, MUSIG_KEYS);
    let mut tree = Vec::new();
    // Core writes the mirror image, which has the same root.
    for leaf in solution.leaves.iter().rev() {
        tree.extend([leaf.depth, TAPROOT_LEAF_TAPSCRIPT]);
        put_sized(&mut tree, leaf.script.as_bytes());
    }
    if !tree.is_empty() {
        fields.add(TAP_TREE, &[], tree);
    }
}

fn add_scripts(fields: &mut Fields, solution: &Solution, [redeem, witness, internal]: [u8; 3]) {
    if let Some(script) = &solution.redeem_script {
        fields.set(redeem, script.as_bytes());
    }
    if let Some(script) = &solution.witness_script {
        fields.set(witness, script.as_bytes());
    }
    if let Some(key) = solution.internal_key {
        fields.set(internal, key.serialize());
    }
}

fn add_groups(fields: &mut Fields, solution: &Solution, kind: u8) {
    for group in &solution.groups {
        let members = Vec::from_iter(group.members().flat_map(|key| key.serialize()));
        fields.add(kind, &group.key().serialize(), members);
    }
}

fn add_origins(fields: &mut Fields, script: &Script, solution: &Solution, [plain, tap]: [u8; 2]) {
    let mut leaves = HashMap::<XOnlyPublicKey, BTreeSet<TapLeafHash>>::new();
    for leaf in &solution.leaves {
        let hash = TapLeafHash::from_script(&leaf.script, LeafVersion::TapScript);
        for key in &leaf.keys {
            leaves.entry(*key).or_default().insert(hash);
        }
    }
    for (key, origin) in &solution.origins {
        if script.is_p2tr() {
            let key = XOnlyPublicKey::from(key.inner);
            let hashes = Vec::from_iter(leaves.get(&key).into_iter().flatten().copied());
            let value = [serialize(&hashes), write_origin(origin)].concat();
            fields.add(tap, &key.serialize(), value);
        } else {
            fields.add(plain, &key.to_bytes(), write_origin(origin));
        }
    }
}
