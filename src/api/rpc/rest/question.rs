//! What a `getutxos` request asks for, in its path or in its body. No I/O.

use bitcoin::consensus::encode::deserialize_partial;
use bitcoin::{OutPoint, VarInt};

use super::wire::{self, Format, Refusal, Request, bad_request};

pub const MAX_OUTPOINTS: usize = 15;
const EMPTY: &str = "Error: empty request";
const UNREADABLE: &str = "Parse error";

/// Whether the mempool counts, and the coins that are asked for.
type Question = (bool, Vec<OutPoint>);

pub fn question(request: &Request) -> Result<Question, Refusal> {
    let (with_mempool, outpoints) = read(request)?;
    if outpoints.len() > MAX_OUTPOINTS {
        return Err(bad_request(format!(
            "Error: max outpoints exceeded (max: {MAX_OUTPOINTS}, tried: {})",
            outpoints.len()
        )));
    }
    Ok((with_mempool, outpoints))
}

fn read(request: &Request) -> Result<Question, Refusal> {
    let list = request.path.get(1..).filter(|list| !list.is_empty());
    let in_path = list.map(read_path).transpose()?;
    if in_path.is_none() && request.body.is_empty() {
        return Err(bad_request(EMPTY));
    }
    let body = match request.format()? {
        Format::Binary => request.body.to_vec(),
        Format::Hex => {
            hex::decode(request.body.trim_ascii()).map_err(|_| bad_request(UNREADABLE))?
        }
        Format::Json => Vec::new(),
    };
    match (in_path, body.is_empty()) {
        (Some(question), true) => Ok(question),
        (None, true) => Err(bad_request(EMPTY)),
        (None, false) => read_body(&body).ok_or_else(|| bad_request(UNREADABLE)),
        (Some(_), false) => Err(bad_request(
            "Combination of URI scheme inputs and raw post data is not allowed",
        )),
    }
}

/// `list` is `[checkmempool/]<txid>-<n>/<txid>-<n>…`.
fn read_path(list: &str) -> Result<Question, Refusal> {
    let mut parts = list.split('/').peekable();
    let with_mempool = parts.next_if_eq(&"checkmempool").is_some();
    let outpoints = parts.map(|part| {
        let (txid, vout) = part.split_once('-')?;
        Some(OutPoint::new(txid.parse().ok()?, wire::number(vout)?))
    });
    match outpoints.collect::<Option<Vec<_>>>() {
        None => Err(bad_request(UNREADABLE)),
        Some(outpoints) if outpoints.is_empty() => Err(bad_request(EMPTY)),
        Some(outpoints) => Ok((with_mempool, outpoints)),
    }
}

/// `body` is the payload of BIP64's `getutxos`.
fn read_body(body: &[u8]) -> Option<Question> {
    let ((with_mempool, VarInt(count)), mut at) = deserialize_partial(body).ok()?;
    let outpoints = (0..count).map(|_| {
        let (outpoint, size) = deserialize_partial(&body[at..]).ok()?;
        at += size;
        Some(outpoint)
    });
    Some((with_mempool, outpoints.collect::<Option<_>>()?))
}
