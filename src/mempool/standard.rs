//! Core's standardness rules: what it relays, out of all that a block may hold.

use std::collections::HashSet;

use bitcoin::taproot::{TAPROOT_ANNEX_PREFIX, TAPROOT_LEAF_MASK, TAPROOT_LEAF_TAPSCRIPT};
use bitcoin::{Amount, OutPoint, Script, Transaction, TxIn, TxOut};
use secureprune_bitcoin::Coin;

use super::{Entry, Policy, Reject};
use crate::consensus::sigops;
use crate::formats::script::{ANCHOR, ScriptKind, classify};

const MAX_WEIGHT: u64 = 400_000;
const MAX_SCRIPT_SIG_SIZE: usize = 1650;
const MAX_BARE_MULTISIG_KEYS: usize = 3;
const MAX_P2SH_SIGOPS: u64 = 15;
const MAX_LEGACY_SIGOPS: u64 = 2500;
const MAX_WITNESS_SCRIPT_SIZE: usize = 3600;
const MAX_WITNESS_ITEMS: usize = 100;
const MAX_WITNESS_ITEM_SIZE: usize = 80;

impl Policy {
    /// Whether `output` is worth less than it costs to make and spend.
    pub fn is_dust(&self, output: &TxOut) -> bool {
        let script = &output.script_pubkey;
        if script.is_op_return() || script.len() > 10_000 {
            return false;
        }
        let input_vsize = if script.is_witness_program() { 67 } else { 148 };
        output.value < self.dust_fee.fee(output.size() as u64 + input_vsize)
    }

    pub fn has_dust(&self, tx: &Transaction) -> bool {
        tx.output.iter().any(|output| self.is_dust(output))
    }
}

/// The rules that need no coins. The error is Core's reason.
pub fn check(tx: &Transaction, policy: &Policy) -> Result<(), &'static str> {
    if !(1..=3).contains(&tx.version.0) {
        return Err("version");
    }
    if tx.weight().to_wu() > MAX_WEIGHT {
        return Err("tx-size");
    }
    for input in &tx.input {
        if input.script_sig.len() > MAX_SCRIPT_SIG_SIZE {
            return Err("scriptsig-size");
        }
        if !input.script_sig.is_push_only() {
            return Err("scriptsig-not-pushonly");
        }
    }
    let mut data_left = policy.max_datacarrier;
    for script in tx.output.iter().map(|output| &output.script_pubkey) {
        match classify(script) {
            ScriptKind::Unknown => return Err("scriptpubkey"),
            ScriptKind::Multisig { keys, .. } if keys > MAX_BARE_MULTISIG_KEYS => {
                return Err("scriptpubkey");
            }
            ScriptKind::Multisig { .. } if !policy.permit_bare_multisig => {
                return Err("bare-multisig");
            }
            ScriptKind::Data => {
                data_left = data_left
                    .checked_sub(script.len() as u64)
                    .ok_or("datacarrier")?
            }
            _ => {}
        }
    }
    if tx
        .output
        .iter()
        .filter(|output| policy.is_dust(output))
        .count()
        > 1
    {
        return Err("dust");
    }
    Ok(())
}

/// The rules on what `tx` spends.
pub fn check_inputs(tx: &Transaction, spent: &[Coin]) -> Result<(), Reject> {
    let refuse = |details| Err(Reject::detailed("bad-txns-nonstandard-inputs", details));
    let spends = || {
        tx.input
            .iter()
            .zip(spent.iter().map(|coin| &*coin.output.script_pubkey))
    };
    let legacy_sigops = spends().map(|(input, script)| {
        sigops::count(&input.script_sig, true) + sigops::count(executed(input, script), true)
    });
    if legacy_sigops.sum::<u64>() > MAX_LEGACY_SIGOPS {
        return refuse("non-witness sigops exceed bip54 limit".into());
    }
    for (i, (input, script)) in spends().enumerate() {
        match classify(script) {
            ScriptKind::Unknown => return refuse(format!("input {i} script unknown")),
            ScriptKind::FutureWitness => {
                return refuse(format!("input {i} witness program is undefined"));
            }
            _ if !script.is_p2sh() => continue,
            _ => {}
        }
        if input.script_sig.is_empty() {
            return refuse(format!("input {i} P2SH redeemscript missing"));
        }
        let count = sigops::count(executed(input, script), true);
        if count > MAX_P2SH_SIGOPS {
            let excess = format!("input {i}: {count} > {MAX_P2SH_SIGOPS}");
            return refuse(format!("p2sh redeemscript sigops exceed limit ({excess})"));
        }
    }
    if !spends().all(|(input, script)| is_standard_witness(input, script)) {
        return Err(Reject::policy("bad-witness-nonstandard"));
    }
    Ok(())
}

/// The one dust output that a transaction may have must give no miner a reason to take it alone.
pub fn check_dust_is_free(entry: &Entry, policy: &Policy) -> Result<(), Reject> {
    if (entry.fee != Amount::ZERO || entry.delta != 0) && policy.has_dust(&entry.tx) {
        return Err(Reject::detailed(
            "dust",
            "tx with dust output must be 0-fee".into(),
        ));
    }
    Ok(())
}

/// A child must spend the dust of its unconfirmed parents, so that none reaches the coin set.
pub fn check_dust_spent<'a>(
    child: &Entry,
    parents: impl Iterator<Item = &'a Entry>,
    policy: &Policy,
) -> Result<(), Reject> {
    let mut dust = HashSet::new();
    for parent in parents.filter(|parent| parent.fee == Amount::ZERO) {
        let outputs = (0..)
            .zip(&parent.tx.output)
            .filter(|(_, output)| policy.is_dust(output));
        dust.extend(outputs.map(|(vout, _)| OutPoint::new(parent.txid, vout)));
    }
    for input in &child.tx.input {
        dust.remove(&input.previous_output);
    }
    if dust.is_empty() {
        return Ok(());
    }
    let (txid, wtxid) = (child.txid, child.wtxid);
    let details = format!("tx {txid} (wtxid={wtxid}) did not spend parent's ephemeral dust");
    Err(Reject::detailed("missing-ephemeral-spends", details))
}

/// The script that decides a spend of `script`: the redeem script, if it is P2SH.
fn executed<'a>(input: &'a TxIn, script: &'a Script) -> &'a Script {
    if script.is_p2sh() {
        sigops::redeem_script(&input.script_sig).unwrap_or(Script::new())
    } else {
        script
    }
}

fn is_standard_witness(input: &TxIn, script: &Script) -> bool {
    if input.witness.is_empty() {
        return true;
    }
    let program = executed(input, script);
    if script.as_bytes() == ANCHOR || !program.is_witness_program() {
        return false;
    }
    let small = |items: &[&[u8]]| items.iter().all(|item| item.len() <= MAX_WITNESS_ITEM_SIZE);
    let stack: Vec<&[u8]> = input.witness.iter().collect();
    match &stack[..] {
        [items @ .., code] if program.is_p2wsh() => {
            code.len() <= MAX_WITNESS_SCRIPT_SIZE
                && items.len() <= MAX_WITNESS_ITEMS
                && small(items)
        }
        [items @ .., _, last] if script.is_p2tr() => match last.first() {
            None | Some(&TAPROOT_ANNEX_PREFIX) => false,
            Some(leaf) => leaf & TAPROOT_LEAF_MASK != TAPROOT_LEAF_TAPSCRIPT || small(items),
        },
        _ => true,
    }
}
