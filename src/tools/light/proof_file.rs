//! Reads a proof that someone handed over, in whichever form it was saved.

use std::io::Read;

use anyhow::{Context, ensure};
use secureprune_bitcoin::form::CoinProof;

use crate::config::decode_text;

/// Room for the largest proof, as hex in UTF-16.
const MAX_BYTES: u64 = 48 << 20;

/// The answer of `getutxoproof` or `getabsenceproof`. Its other fields are only claims.
#[derive(serde::Deserialize)]
struct Answer {
    proof: String,
}

/// Reads a proof as raw bytes, as hex, or as the JSON that the RPCs answer with.
pub fn read(source: impl Read) -> anyhow::Result<CoinProof> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "it is larger than any proof"
    );
    if !is_raw(&bytes) {
        bytes = unhex(decode_text(&bytes).trim())?;
    }
    ensure!(!bytes.is_empty(), "it is empty");
    Ok(CoinProof::from_any_bytes(&bytes)?)
}

/// A proof starts with 0 to 3. So may UTF-16 text, but there every second byte is zero.
fn is_raw(bytes: &[u8]) -> bool {
    matches!(bytes, [0..=3, ..]) && bytes.iter().step_by(2).any(|&byte| byte != 0)
}

fn unhex(text: &str) -> anyhow::Result<Vec<u8>> {
    if text.starts_with('{') {
        let answer: Answer =
            serde_json::from_str(text).context("its JSON is not an RPC's answer")?;
        return hex::decode(answer.proof).context("its \"proof\" is not hex");
    }
    let digits: String = text.trim_matches('"').split_whitespace().collect();
    hex::decode(digits).context("it is neither a proof's bytes, nor hex, nor JSON")
}
