//! What is wrong with a descriptor that could not be read, in Core's words. This decides nothing:
//! it only finds a better message than `miniscript`'s for the common mistakes.

use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::{PrivateKey, PublicKey, XOnlyPublicKey};

use super::text::arguments;

/// What encloses an expression.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Within {
    Nothing,
    Sh,
    /// `wsh` or `wpkh`.
    Segwit,
    Tr,
}

pub(super) fn fault(body: &str) -> Option<String> {
    let is_plain = !body.contains("musig(");
    check(body, Within::Nothing).err().filter(|_| is_plain)
}

fn check(text: &str, within: Within) -> Result<(), String> {
    use Within::{Nothing, Segwit, Sh, Tr};
    let call = text.strip_suffix(')').and_then(|t| t.split_once('('));
    let (name, inside) = call.unwrap_or_default();
    let key = |text, within| check_key(text, within).map_err(|why| format!("{name}(): {why}"));
    let only = |place: &str| Err(format!("Can only have {place}"));
    match (name, within) {
        ("pk" | "pkh", _) | ("combo", Nothing) => key(inside, within),
        ("wpkh", Nothing | Sh) => key(inside, Segwit),
        ("sh", Nothing) => check(inside, Sh),
        ("wsh", Nothing | Sh) => check(inside, Segwit),
        ("rawtr", Nothing) if inside.contains(',') => Err("rawtr(): only one key expected.".into()),
        ("rawtr", Nothing) => key(inside, Tr),
        ("tr", Nothing) => {
            let (internal, tree) = inside.split_once(',').unwrap_or((inside, ""));
            key(internal, Tr)?;
            let leaves = tree.replace(['{', '}'], "");
            arguments(&leaves).iter().try_for_each(|l| check(l, Tr))
        }
        ("multi" | "sortedmulti", Tr) => {
            only("multi/sortedmulti at top level, in sh(), or in wsh()")
        }
        ("multi" | "sortedmulti", _) | ("multi_a" | "sortedmulti_a", Tr) => {
            check_multi(inside, within)
        }
        ("multi_a" | "sortedmulti_a", _) => only("multi_a/sortedmulti_a inside tr()"),
        ("wpkh" | "wsh", _) => only(&format!("{name}() at top level or inside sh()")),
        ("addr" | "raw", Nothing) => Ok(()),
        ("sh" | "combo" | "addr" | "raw", _) => only(&format!("{name}() at top level")),
        ("tr" | "rawtr", _) => only(&format!("{name} at top level")),
        (_, Nothing) => Err(format!("'{text}' is not a valid descriptor function")),
        ("", Sh) => Err("A function is needed within P2SH".into()),
        ("", Segwit) => Err("A function is needed within P2WSH".into()),
        // Miniscript has its own messages.
        _ => Ok(()),
    }
}

fn check_multi(inside: &str, within: Within) -> Result<(), String> {
    let mut parts = inside.split(',');
    let threshold = parts.next().unwrap_or_default();
    let required: usize =
        (threshold.parse()).map_err(|_| format!("Multi threshold '{threshold}' is not valid"))?;
    let count = parts.clone().count();
    parts.try_for_each(|key| check_key(key, within).map_err(|why| format!("Multi: {why}")))?;
    let (kind, most) = match within {
        Within::Tr => ("multi_a", 999),
        _ => ("multisig", 20),
    };
    Err(if !(1..=most).contains(&count) {
        format!(
            "Cannot have {count} keys in {kind}; must have between 1 and {most} keys, inclusive"
        )
    } else if required == 0 {
        "Multisig threshold cannot be 0, must be at least 1".into()
    } else if required > count {
        format!(
            "Multisig threshold cannot be larger than the number of keys; threshold is \
             {required} but only {count} keys specified"
        )
    } else if within == Within::Nothing && count > 3 {
        format!("Cannot have {count} pubkeys in bare multisig; only at most 3 pubkeys")
    } else {
        return Ok(());
    })
}

fn check_key(text: &str, within: Within) -> Result<(), String> {
    let text = match text.split_once(']') {
        Some((origin, rest)) => check_origin(origin).map(|()| rest)?,
        None => text,
    };
    let (key, path) = text.split_once('/').unwrap_or((text, ""));
    let is_compressed = if key.is_empty() {
        return Err("No key provided".into());
    } else if key.trim() != key {
        return Err(format!("Key '{key}' is invalid due to whitespace"));
    } else if key.parse::<Xpub>().is_ok() || key.parse::<Xpriv>().is_ok() {
        let mut steps = path.split_terminator('/');
        return steps.try_for_each(|step| match step.starts_with('*') {
            true => Ok(()),
            false => check_step(step),
        });
    } else if let Ok(key) = key.parse::<PublicKey>() {
        key.compressed
    } else if let Ok(key) = PrivateKey::from_wif(key) {
        key.compressed
    } else if within == Within::Tr && key.parse::<XOnlyPublicKey>().is_ok() {
        true
    } else if hex::decode(key).is_ok() {
        return Err(format!("Pubkey '{key}' is invalid"));
    } else {
        return Err(format!("key '{key}' is not valid"));
    };
    match is_compressed || matches!(within, Within::Nothing | Within::Sh) {
        true => Ok(()),
        false => Err("Uncompressed keys are not allowed".into()),
    }
}

fn check_origin(origin: &str) -> Result<(), String> {
    let mut steps = origin.trim_start_matches('[').split('/');
    let fingerprint = steps.next().unwrap_or_default();
    match (fingerprint.len(), hex::decode(fingerprint)) {
        (8, Ok(_)) => steps.try_for_each(check_step),
        (8, Err(_)) => Err(format!("Fingerprint '{fingerprint}' is not hex")),
        (length, _) => Err(format!(
            "Fingerprint is not 4 bytes ({length} characters instead of 8 characters)"
        )),
    }
}

fn check_step(step: &str) -> Result<(), String> {
    let digits = step.strip_suffix(['h', '\'']).unwrap_or(step);
    match digits.parse::<u32>() {
        Ok(..0x8000_0000) => Ok(()),
        Ok(index) => Err(format!("Key path value {index} is out of range")),
        Err(_) => Err(format!("Key path value '{digits}' is not a valid uint32")),
    }
}
