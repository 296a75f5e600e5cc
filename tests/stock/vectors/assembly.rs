//! The notation of scripts and flags in Core's vectors.

use std::collections::HashMap;
use std::sync::LazyLock;

use bitcoin::opcodes::all::{OP_CLTV, OP_CSV};
use bitcoin::{Opcode, ScriptBuf};
use secureprune_script::Flags;

use crate::pair::spend::push;

/// In the order of their bits.
const FLAGS: &str = "P2SH STRICTENC DERSIG LOW_S NULLDUMMY SIGPUSHONLY MINIMALDATA \
    DISCOURAGE_UPGRADABLE_NOPS CLEANSTACK CHECKLOCKTIMEVERIFY CHECKSEQUENCEVERIFY WITNESS \
    DISCOURAGE_UPGRADABLE_WITNESS_PROGRAM MINIMALIF NULLFAIL WITNESS_PUBKEYTYPE CONST_SCRIPTCODE \
    TAPROOT DISCOURAGE_UPGRADABLE_TAPROOT_VERSION DISCOURAGE_OP_SUCCESS \
    DISCOURAGE_UPGRADABLE_PUBKEYTYPE";

static OPCODES: LazyLock<HashMap<String, Opcode>> = LazyLock::new(|| {
    let named = (0..=u8::MAX)
        .map(Opcode::from)
        .map(|it| (it.to_string(), it));
    let longer = [
        ("OP_CHECKLOCKTIMEVERIFY".into(), OP_CLTV),
        ("OP_CHECKSEQUENCEVERIFY".into(), OP_CSV),
    ];
    named.chain(longer).collect()
});

pub fn all_flags() -> Flags {
    Flags::from_bits((1 << FLAGS.split_whitespace().count()) - 1)
}

/// Reads names with commas between them.
pub fn flags(names: &str) -> Flags {
    let names = (names.split(',')).filter(|name| !matches!(*name, "" | "NONE"));
    names.fold(Flags::NONE, |flags, name| {
        let bit = FLAGS.split_whitespace().position(|known| known == name);
        flags | Flags::from_bits(1 << bit.unwrap_or_else(|| panic!("no flag {name}")))
    })
}

/// Reads numbers, `'text'`, raw `0x` bytes, and opcodes with or without their `OP_`.
pub fn assemble(words: &str) -> ScriptBuf {
    let assemble_word = |word: &str| {
        if let Ok(number) = word.parse() {
            ScriptBuf::builder().push_int(number).into_bytes()
        } else if let Some(digits) = word.strip_prefix("0x") {
            hex::decode(digits).unwrap()
        } else if word.starts_with('\'') {
            push(word.trim_matches('\'')).into_bytes()
        } else {
            let opcode = OPCODES.get(&format!("OP_{}", word.trim_start_matches("OP_")));
            vec![opcode.unwrap_or_else(|| panic!("no opcode {word}")).to_u8()]
        }
    };
    Vec::from_iter(words.split_whitespace().flat_map(assemble_word)).into()
}
