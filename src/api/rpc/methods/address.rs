//! `validateaddress`, and what is wrong with a text that is no address.

use std::collections::HashMap;

use bitcoin::bech32::primitives::checksum::Engine;
use bitcoin::bech32::{Bech32, Bech32m, Checksum, Fe32, Hrp};
use bitcoin::{Address, ScriptBuf, base58};

use crate::api::rpc::prelude::*;
use crate::formats::script::AddressDetails;

const PREFIX: &str = "bcrt";
const MAX_BECH32_LENGTH: usize = 90;
const CHECKSUM_LENGTH: usize = 6;
/// The first byte of a P2PKH and of a P2SH address.
const BASE58_PREFIXES: [u8; 2] = [111, 196];

pub const METHODS: &[Method] = &[Method {
    name: "validateaddress",
    params: &[required("address", Kind::String)],
    about: "Return information about the given bitcoin address. That is its script if it is a \
                regtest address, and otherwise what is wrong with it.",
    run: &validateaddress,
}];

#[derive(Serialize)]
#[serde(untagged)]
enum Validation {
    Valid {
        isvalid: bool,
        address: Address,
        #[serde(rename = "scriptPubKey")]
        script_pubkey: ScriptBuf,
        #[serde(flatten)]
        details: AddressDetails,
    },
    Invalid {
        isvalid: bool,
        error_locations: Vec<usize>,
        error: String,
    },
}

fn validateaddress(_: &Context, params: Params) -> RpcResult<Validation> {
    let text: String = params.get("address")?;
    let Some(address) = parse_address(&text) else {
        let (error, error_locations) = fault_of(&text);
        return Ok(Validation::Invalid {
            isvalid: false,
            error_locations,
            error,
        });
    };
    Ok(Validation::Valid {
        isvalid: true,
        script_pubkey: address.script_pubkey(),
        details: AddressDetails::of(&address),
        address,
    })
}

/// Why `text` is not a regtest address, and which of its bytes are to blame.
pub(super) fn fault_of(text: &str) -> (String, Vec<usize>) {
    let start = text.get(..PREFIX.len());
    if !start.is_some_and(|start| start.eq_ignore_ascii_case(PREFIX)) {
        return (base58_fault(text.trim_ascii()).into(), Vec::new());
    }
    let (prefix, data) = match split(text) {
        Ok(parts) => parts,
        Err((why, places)) => return (why.into(), places),
    };
    let checksums = [
        (Bech32::TARGET_RESIDUE, "Invalid Bech32 checksum"),
        (Bech32m::TARGET_RESIDUE, "Invalid Bech32m checksum"),
    ];
    let actual = residue(prefix, &data);
    if checksums.iter().any(|(target, _)| *target == actual) {
        let payload = &data[..data.len() - CHECKSUM_LENGTH];
        let is_bech32m = actual == Bech32m::TARGET_RESIDUE;
        return (program_fault(prefix, payload, is_bech32m), Vec::new());
    }
    let located = checksums
        .iter()
        .filter_map(|(target, why)| Some((*why, locate(prefix, &data, *target)?)));
    let (why, places) = located
        .min_by_key(|(_, places)| places.len())
        .unwrap_or(("Invalid checksum", Vec::new()));
    let offset = text.len() - data.len();
    (why.into(), places.iter().map(|i| offset + i).collect())
}

fn base58_fault(text: &str) -> &'static str {
    // Decoding takes time that grows with the square of the length.
    if text.len() > 140 || !base58::decode(text).is_ok_and(|bytes| bytes.len() <= 100) {
        return "Invalid or unsupported Segwit (Bech32) or Base58 encoding.";
    }
    match base58::decode_check(text).ok().filter(|p| p.len() <= 21) {
        Some(payload) if payload.first().is_some_and(|b| BASE58_PREFIXES.contains(b)) => {
            "Invalid length for Base58 address (P2PKH or P2SH)"
        }
        Some(_) => "Invalid or unsupported Base58-encoded address.",
        None => "Invalid checksum or length of Base58 address (P2PKH or P2SH)",
    }
}

/// What is wrong with a text, and where.
type Fault = (&'static str, Vec<usize>);

/// The prefix and the data of a Bech32 text, checksum included.
fn split(text: &str) -> Result<(Hrp, Vec<Fe32>), Fault> {
    if text.len() > MAX_BECH32_LENGTH {
        // The answer need not grow with a text of any size.
        let excess = (MAX_BECH32_LENGTH..text.len()).take(1000);
        return Err(("Bech32 string too long", excess.collect()));
    }
    let is_upper = text.starts_with('B');
    let is_odd = |byte: u8| {
        !byte.is_ascii_graphic()
            || byte.is_ascii_alphabetic() && byte.is_ascii_uppercase() != is_upper
    };
    let odd: Vec<_> = (0..text.len())
        .filter(|i| is_odd(text.as_bytes()[*i]))
        .collect();
    if !odd.is_empty() {
        return Err(("Invalid character or mixed case", odd));
    }
    let (prefix, data) = (text.rsplit_once('1')).ok_or(("Missing separator", Vec::new()))?;
    let parsed = Hrp::parse(&prefix.to_lowercase()).ok();
    let parsed = parsed.filter(|_| data.len() >= CHECKSUM_LENGTH);
    let parsed = parsed.ok_or(("Invalid separator position", vec![prefix.len()]))?;
    let symbols = (data.chars().zip(prefix.len() + 1..))
        .map(|(c, i)| Fe32::from_char(c).map_err(|_| ("Invalid Base 32 character", vec![i])));
    Ok((parsed, symbols.collect::<Result<_, _>>()?))
}

/// Bech32 and Bech32m work this out alike, and expect different values.
fn residue(prefix: Hrp, data: &[Fe32]) -> u32 {
    let mut engine = Engine::<Bech32>::new();
    engine.input_hrp(prefix);
    data.iter().for_each(|symbol| engine.input_fe(*symbol));
    *engine.residue()
}

/// The one or two symbols whose change would give the residue `target`. The checksum is linear, so
/// two changes have the sum of their effects.
fn locate(prefix: Hrp, data: &[Fe32], target: u32) -> Option<Vec<usize>> {
    let actual = residue(prefix, data);
    let mut effects = HashMap::new();
    for place in 0..data.len() {
        let mut changed = data.to_vec();
        for symbol in Fe32::iter_alpha().filter(|symbol| *symbol != data[place]) {
            changed[place] = symbol;
            let result = residue(prefix, &changed);
            if result == target {
                return Some(vec![place]);
            }
            if let Some(earlier) = effects.get(&(result ^ target)).filter(|at| **at < place) {
                return Some(vec![*earlier, place]);
            }
            effects.insert(result ^ actual, place);
        }
    }
    None
}

/// What is wrong with an address whose checksum holds.
fn program_fault(prefix: Hrp, payload: &[Fe32], is_bech32m: bool) -> String {
    let Some((version, program)) = payload.split_first() else {
        return "Empty Bech32 data section".into();
    };
    if prefix.as_str() != PREFIX {
        return format!(
            "Invalid or unsupported prefix for Segwit (Bech32) address (expected {PREFIX}, got \
             {prefix})."
        );
    }
    let (bytes, spare_bits) = (program.len() * 5 / 8, program.len() * 5 % 8);
    let padding = program.last().map_or(0, |l| l.to_u8() % (1 << spare_bits));
    let size = format!("{bytes} byte{}", if bytes == 1 { "" } else { "s" });
    match (version.to_u8(), is_bech32m) {
        (0, true) => "Version 0 witness address must use Bech32 checksum".into(),
        (1.., false) => "Version 1+ witness address must use Bech32m checksum".into(),
        _ if spare_bits >= 5 || padding != 0 => "Invalid padding in Bech32 data section".into(),
        (0, _) => format!("Invalid Bech32 v0 address program size ({size}), per BIP141"),
        (17.., _) => "Invalid Bech32 address witness version".into(),
        _ => format!("Invalid Bech32 address program size ({size})"),
    }
}
