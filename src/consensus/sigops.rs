//! The cost of signature operations (BIP16, BIP141).
//!
//! rust-bitcoin has a count too, but does not promise Core's answer for every odd script, and a
//! different count here would fork the chain.

use bitcoin::opcodes::all::{
    OP_CHECKMULTISIG, OP_CHECKMULTISIGVERIFY, OP_CHECKSIG, OP_CHECKSIGVERIFY, OP_PUSHNUM_1,
    OP_PUSHNUM_16,
};
use bitcoin::script::Instruction;
use bitcoin::{Script, Transaction, TxIn};
use secureprune_bitcoin::Coin;

/// What an operation outside a witness costs.
const LEGACY_COST: u64 = 4;

/// The cost of `tx`, which spends `spent` (Core's `GetTransactionSigOpCost`). A coinbase spends nothing.
pub fn cost(tx: &Transaction, spent: &[Coin]) -> u64 {
    let revealed = tx.input.iter().zip(spent);
    let revealed = revealed.map(|(input, coin)| spend_cost(input, &coin.output.script_pubkey));
    legacy_cost(tx) + revealed.sum::<u64>()
}

/// The part of that which needs no coins (Core's `GetLegacySigOpCount`).
pub fn legacy_cost(tx: &Transaction) -> u64 {
    let inputs = tx.input.iter().map(|input| &input.script_sig);
    let outputs = tx.output.iter().map(|output| &output.script_pubkey);
    LEGACY_COST * inputs.chain(outputs).map(|s| count(s, false)).sum::<u64>()
}

/// The operations in `script`, up to its first undecodable push. A multisig counts as 20, unless
/// `accurate` is set and its number of keys comes just before it (Core's `CScript::GetSigOpCount`).
pub fn count(script: &Script, accurate: bool) -> u64 {
    let mut total = 0;
    let mut keys = None;
    for instruction in script.instructions().map_while(Result::ok) {
        let opcode = instruction.opcode();
        total += match opcode {
            Some(OP_CHECKSIG | OP_CHECKSIGVERIFY) => 1,
            Some(OP_CHECKMULTISIG | OP_CHECKMULTISIGVERIFY) => keys.unwrap_or(20),
            _ => 0,
        };
        keys = opcode
            .and_then(|opcode| opcode.to_u8().checked_sub(OP_PUSHNUM_1.to_u8()))
            .map(|above_one| u64::from(above_one) + 1)
            .filter(|keys| accurate && *keys <= 16);
    }
    total
}

/// The last item that `script_sig` pushes as data, if it holds nothing but pushes.
pub fn redeem_script(script_sig: &Script) -> Option<&Script> {
    let mut last = Script::new();
    for instruction in script_sig.instructions() {
        last = match instruction.ok()? {
            Instruction::PushBytes(bytes) => Script::from_bytes(bytes.as_bytes()),
            Instruction::Op(opcode) if opcode.to_u8() <= OP_PUSHNUM_16.to_u8() => Script::new(),
            Instruction::Op(_) => return None,
        };
    }
    Some(last)
}

/// The cost of the scripts that an input reveals (BIP16; Core's `GetP2SHSigOpCount`).
fn spend_cost(input: &TxIn, script_pubkey: &Script) -> u64 {
    if !script_pubkey.is_p2sh() {
        return witness_cost(input, script_pubkey);
    }
    redeem_script(&input.script_sig).map_or(0, |redeem| {
        count(redeem, true) * LEGACY_COST + witness_cost(input, redeem)
    })
}

/// BIP141; Core's `WitnessSigOps`. Taproot has a budget of its own, in the interpreter (BIP342).
fn witness_cost(input: &TxIn, program: &Script) -> u64 {
    if program.is_p2wpkh() {
        1
    } else if program.is_p2wsh() {
        let script = input.witness.last().unwrap_or_default();
        count(Script::from_bytes(script), true)
    } else {
        0
    }
}
