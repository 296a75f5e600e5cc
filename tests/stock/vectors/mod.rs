//! The test vectors in Bitcoin Core's source, read from where `./run stock` has put it.

mod addresses;
mod assembly;
mod filters;
mod scripts;
mod taproot;

use std::path::PathBuf;

use bitcoin::consensus::encode::serialize;
use bitcoin::{ScriptBuf, Transaction, TxOut};
use secureprune_regtest::Value;
use secureprune_script::{Flags, ScriptError, SpentOutput, Verifier};

use crate::common::say_skipped;

/// The text of a file under Core's `src/`. Without that source, this says that the test is skipped.
fn source(name: &str) -> Option<String> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from);
    let beside_build = || Some(variable("BITCOIND_EXE")?.ancestors().nth(3)?.join("src"));
    let root = variable("SECUREPRUNE_CORE_SOURCE").or_else(beside_build);
    let Some(root) = root.filter(|root| root.join("src/test/data").is_dir()) else {
        say_skipped(&format!(
            "{}: Bitcoin Core's source is missing. `./run stock` fetches it, unless \
             BITCOIND_EXE is set.",
            std::thread::current().name().unwrap_or("a test"),
        ));
        return None;
    };
    Some(std::fs::read_to_string(root.join("src").join(name)).unwrap())
}

fn vectors(name: &str) -> Option<Value> {
    Some(serde_json::from_str(&source(&format!("test/data/{name}.json"))?).unwrap())
}

/// The rows of a file that is a table, without its comments. There must be `at_least` so many.
fn rows(name: &str, at_least: usize) -> Option<Vec<Vec<Value>>> {
    let mut rows: Vec<Vec<Value>> = serde_json::from_value(vectors(name)?).unwrap();
    rows.retain(|row| row.len() > 1);
    assert!(rows.len() >= at_least, "{name} has {} rows", rows.len());
    Some(rows)
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().expect("an array")
}

#[track_caller]
fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(text(value)).unwrap()
}

#[track_caller]
fn script(value: &Value) -> ScriptBuf {
    bytes(value).into()
}

fn verifier(tx: &Transaction, spent: &[TxOut]) -> Verifier {
    let spent = spent.iter().map(|output| SpentOutput {
        value: output.value.to_sat(),
        script_pubkey: output.script_pubkey.as_bytes(),
    });
    Verifier::new(&serialize(tx), spent).unwrap()
}

/// Runs the scripts of every input.
fn verify(tx: &Transaction, spent: &[TxOut], flags: Flags) -> Result<(), ScriptError> {
    let verifier = verifier(tx, spent);
    (0..spent.len()).try_for_each(|input| verifier.verify(input, flags))
}
