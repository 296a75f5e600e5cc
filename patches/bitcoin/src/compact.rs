//! The compact coin encoding of snapshots, for databases that want the same savings.
//!
//! Each `read_` function takes its value off the front of `input`, and accepts only what the
//! matching `write_` function produces.

use bitcoin::{Amount, OutPoint, Script};

use crate::coin::{CoinRef, HintedCoin, origin_code, split_origin_code};
use crate::encoding::{DecodeError, Input, at_most};

/// A standard script: a hash or key between fixed opcodes.
struct Template {
    prefix: &'static [u8],
    payload: usize,
    suffix: &'static [u8],
}

/// P2PKH, P2SH, P2WPKH, P2WSH and P2TR. A template's code is its index.
const TEMPLATES: [Template; 5] = [
    Template {
        prefix: &[0x76, 0xa9, 0x14],
        payload: 20,
        suffix: &[0x88, 0xac],
    },
    Template {
        prefix: &[0xa9, 0x14],
        payload: 20,
        suffix: &[0x87],
    },
    Template {
        prefix: &[0x00, 0x14],
        payload: 20,
        suffix: &[],
    },
    Template {
        prefix: &[0x00, 0x20],
        payload: 32,
        suffix: &[],
    },
    Template {
        prefix: &[0x51, 0x20],
        payload: 32,
        suffix: &[],
    },
];

/// Room to spell out the longest template.
pub(crate) type ScriptBuffer = [u8; 34];

/// The code and payload of the template that fits `script`.
fn find_template(script: &[u8]) -> Option<(usize, &[u8])> {
    TEMPLATES.iter().enumerate().find_map(|(code, template)| {
        let payload = script
            .strip_prefix(template.prefix)?
            .strip_suffix(template.suffix)?;
        (payload.len() == template.payload).then_some((code, payload))
    })
}

/// Appends `value` as unsigned LEB128.
#[inline]
pub fn write_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Reads an unsigned LEB128 integer.
///
/// # Errors
/// If it is cut short, has a shorter form or exceeds 64 bits.
#[inline]
pub fn read_varint(input: &mut &[u8]) -> Result<u64, DecodeError> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let [byte] = input.array()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return match (shift, byte) {
                (1.., 0) => Err(DecodeError::NonMinimalInteger),
                (63, 2..) => break,
                _ => Ok(value),
            };
        }
    }
    Err(DecodeError::Malformed("an integer exceeds 64 bits"))
}

#[inline]
pub(crate) fn read_u32(input: &mut &[u8], what: &'static str) -> Result<u32, DecodeError> {
    Ok(at_most(what, read_varint(input)?, u32::MAX.into())? as u32)
}

fn write_script(out: &mut Vec<u8>, script: &[u8]) {
    let (code, bytes) = find_template(script).unwrap_or((script.len() + TEMPLATES.len(), script));
    write_varint(out, code as u64);
    out.extend_from_slice(bytes);
}

#[inline]
fn read_script<'s, 'a: 's>(
    input: &mut &'a [u8],
    buffer: &'s mut ScriptBuffer,
) -> Result<&'s [u8], DecodeError> {
    let code = read_u32(input, "a script's length")? as usize;
    let Some(template) = TEMPLATES.get(code) else {
        let script = input.bytes(code - TEMPLATES.len())?;
        return match find_template(script) {
            Some(_) => Err(DecodeError::UntemplatedScript),
            None => Ok(script),
        };
    };
    let mut length = 0;
    for part in [
        template.prefix,
        input.bytes(template.payload)?,
        template.suffix,
    ] {
        buffer[length..length + part.len()].copy_from_slice(part);
        length += part.len();
    }
    Ok(&buffer[..length])
}

/// Appends what the coins of one transaction share: the height and the coinbase flag.
pub(crate) fn write_origin(out: &mut Vec<u8>, coin: &CoinRef<'_>) {
    write_varint(out, origin_code(coin.height, coin.is_coinbase).into());
}

#[inline]
pub(crate) fn read_origin(input: &mut &[u8]) -> Result<(u32, bool), DecodeError> {
    read_u32(input, "a coin's height code").map(split_origin_code)
}

/// Appends what is a coin's own: the value, the script and the hint.
pub(crate) fn write_output(out: &mut Vec<u8>, coin: &CoinRef<'_>) {
    write_varint(out, coin.value.to_sat());
    write_script(out, coin.script.as_bytes());
    write_varint(out, (coin.hint >> 1).into());
}

#[inline]
pub(crate) fn read_output<'s, 'a: 's>(
    input: &mut &'a [u8],
    outpoint: OutPoint,
    (height, is_coinbase): (u32, bool),
    buffer: &'s mut ScriptBuffer,
) -> Result<CoinRef<'s>, DecodeError> {
    let value = Amount::from_sat(read_varint(input)?);
    let script = Script::from_bytes(read_script(input, buffer)?);
    // The range check is what ties a prime to its coin: a wider hint could replace hash bits.
    let hint = read_varint(input)?.saturating_mul(2) | 1;
    let hint = at_most("a coin's hint", hint, u16::MAX.into())? as u16;
    Ok(CoinRef {
        outpoint,
        height,
        is_coinbase,
        value,
        script,
        hint,
    })
}

/// Appends all of a coin but its outpoint, which a database has in the key:
/// `v(height·2 + is_coinbase) ‖ v(value) ‖ script ‖ v(hint >> 1)`.
pub fn write_coin<'a>(out: &mut Vec<u8>, coin: impl Into<CoinRef<'a>>) {
    let coin = coin.into();
    write_origin(out, &coin);
    write_output(out, &coin);
}

/// Reads what [`write_coin`] wrote for the coin at `outpoint`.
///
/// # Errors
/// If `input` does not start with such bytes.
pub fn read_coin(input: &mut &[u8], outpoint: OutPoint) -> Result<HintedCoin, DecodeError> {
    read_coin_with(input, outpoint, |coin| coin.into())
}

/// As [`read_coin`], but lends the coin to `visit` and allocates nothing.
///
/// # Errors
/// As [`read_coin`].
pub fn read_coin_with<T>(
    input: &mut &[u8],
    outpoint: OutPoint,
    visit: impl FnOnce(CoinRef<'_>) -> T,
) -> Result<T, DecodeError> {
    let origin = read_origin(input)?;
    read_output(input, outpoint, origin, &mut [0; _]).map(visit)
}
