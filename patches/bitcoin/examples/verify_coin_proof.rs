//! Checks a coin proof with no node, coin set or blocks: one trusted block hash is enough.
//!
//! ```text
//! cargo run -p secureprune-bitcoin --example verify_coin_proof -- BLOCKHASH PROOF
//! ```
//!
//! `PROOF` is the hex from `getutxoproof` or `getabsenceproof`. Take `BLOCKHASH` from your own
//! header chain, not from whoever made the proof.

use std::error::Error;
use std::process::ExitCode;

use bitcoin::BlockHash;
use bitcoin::hex::FromHex;
use secureprune_bitcoin::coinproof::CoinProof;

fn check(trusted: &str, proof: &str) -> Result<(), Box<dyn Error>> {
    let trusted: BlockHash = trusted.parse()?;
    let proof = CoinProof::from_bytes(&Vec::from_hex(proof)?)?;
    let block = proof.verify()?;
    if block != trusted {
        return Err(format!("the proof is about another block, {block}").into());
    }
    let state = match proof {
        CoinProof::Unspent(_) => "unspent",
        CoinProof::Absent(_) => "absent",
    };
    for coin in proof.coins() {
        println!(
            "{} ({}) is {state} at block {block}",
            coin.outpoint, coin.output.value
        );
    }
    Ok(())
}

fn main() -> ExitCode {
    let outcome = match &std::env::args().collect::<Vec<_>>()[..] {
        [_, trusted, proof] => check(trusted, proof),
        _ => Err("usage: verify_coin_proof BLOCKHASH PROOF".into()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("Error: {error}");
            ExitCode::FAILURE
        }
    }
}
