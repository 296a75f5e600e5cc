//! The kinds of output script.

use bitcoin::opcodes::all::{OP_CHECKMULTISIG, OP_CHECKSIG};
use bitcoin::script::Instruction;
use bitcoin::{Script, WitnessVersion};

/// Pay to anchor: witness version 1 with a fixed two-byte program.
pub const ANCHOR: [u8; 4] = [0x51, 0x02, 0x4e, 0x73];

/// The classes of output script that policy tells apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ScriptKind {
    /// To a key, a key hash or a script hash, segwit version 0, taproot, or an anchor.
    Ordinary,
    Data,
    Multisig {
        required: usize,
        keys: usize,
    },
    FutureWitness,
    Unknown,
}

/// The class of `script`, by the templates of Core's `Solver`.
pub fn classify(script: &Script) -> ScriptKind {
    let bytes = script.as_bytes();
    let hashed = script.is_p2pkh() || script.is_p2sh() || script.is_p2wpkh() || script.is_p2wsh();
    if hashed || script.is_p2tr() || bytes == ANCHOR {
        return ScriptKind::Ordinary;
    }
    if script.is_witness_program() && script.witness_version() != Some(WitnessVersion::V0) {
        return ScriptKind::FutureWitness;
    }
    if script.is_op_return() && Script::from_bytes(&bytes[1..]).is_push_only() {
        return ScriptKind::Data;
    }
    let parts: Result<Vec<(usize, Instruction)>, _> = script.instruction_indices().collect();
    match parts.as_deref() {
        Ok([(_, key), (_, Instruction::Op(OP_CHECKSIG))]) if is_key(key) && script.is_p2pk() => {
            ScriptKind::Ordinary
        }
        Ok(
            [
                _,
                keys @ ..,
                (total, _),
                (_, Instruction::Op(OP_CHECKMULTISIG)),
            ],
        ) if keys.iter().all(|(_, key)| is_key(key))
            && key_count(&bytes[*total..]) == Some(keys.len()) =>
        {
            let keys = keys.len();
            let required = key_count(bytes).filter(|required| *required <= keys);
            required.map_or(ScriptKind::Unknown, |required| ScriptKind::Multisig {
                required,
                keys,
            })
        }
        _ => ScriptKind::Unknown,
    }
}

fn is_key(part: &Instruction) -> bool {
    let key = part.push_bytes().map_or(&[][..], |push| push.as_bytes());
    matches!(
        (key.first(), key.len()),
        (Some(2 | 3), 33) | (Some(4 | 6 | 7), 65)
    )
}

/// The number from 1 to 20, in its shortest form, that `script` starts with.
fn key_count(script: &[u8]) -> Option<usize> {
    match script {
        [opcode @ 0x51..=0x60, ..] => Some(usize::from(opcode - 0x50)),
        [1, count @ 17..=20, ..] => Some(usize::from(*count)),
        _ => None,
    }
}
