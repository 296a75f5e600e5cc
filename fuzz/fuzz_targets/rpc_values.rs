//! Amounts, raw transactions, PSBTs and the `Authorization` header.
#![no_main]

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::consensus::serialize;
use bitcoin::{Amount, Denomination};
use secureprune_fuzz::Scratch;
use secureprune_fuzz::config::Config;
use secureprune_fuzz::formats::amount::{Btc, fixed_point};
use secureprune_fuzz::formats::psbt::Psbt;
use secureprune_fuzz::rpc::auth::Users;
use secureprune_fuzz::rpc::value::decode_transaction;

static USERS: LazyLock<Users> = LazyLock::new(|| {
    let scratch = Scratch::with("bitcoin.conf", b"regtest=1\nrpcuser=u\nrpcpassword=p");
    let datadir = format!("-datadir={}", scratch.directory().display());
    Users::new(&Config::load(&[datadir.into()]).unwrap().rpc)
        .unwrap()
        .0
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(amount) = fixed_point(&(*text).into(), 8).map(Amount::from_sat) {
        let printed = serde_json::to_value(Btc::from(amount)).unwrap();
        assert_eq!(fixed_point(&printed, 8), Ok(amount.to_sat()));
        // rust-bitcoin is the judge of the spellings that it knows.
        if let Ok(judged) = Amount::from_str_in(&text, Denomination::Bitcoin) {
            assert_eq!(amount, judged);
        }
    }

    for is_witness in [None, Some(true), Some(false)] {
        if let Ok(tx) = decode_transaction(&hex::encode(bytes), is_witness) {
            // With no inputs, rust-bitcoin writes the segwit marker.
            assert!(tx.input.is_empty() || serialize(&tx) == bytes);
        }
    }

    if let Ok(psbt) = Psbt::decode(&BASE64_STANDARD.encode([b"psbt\xff", bytes].concat())) {
        let written = psbt.encode();
        assert_eq!(Psbt::decode(&written).unwrap().encode(), written);
    }

    USERS.admit(bytes);
    let header = format!("Basic {}", BASE64_STANDARD.encode(bytes));
    assert_eq!(USERS.admit(header.as_bytes()).is_some(), bytes == b"u:p");
});
