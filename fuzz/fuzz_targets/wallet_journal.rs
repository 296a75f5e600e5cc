//! A wallet's files: what is appended to any of them follows all that could be read.
#![no_main]

use secureprune_fuzz::Scratch;
use secureprune_fuzz::wallet::journal::{Journal, Record};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Any(Value);

impl Record for Any {
    const KIND: &str = "keys";
}

/// A journal with each line under its right checksum.
fn sealed(lines: &[u8]) -> Vec<u8> {
    let mut file = b"secureprune keys 1\n".to_vec();
    for line in lines.split_inclusive(|&byte| byte == b'\n') {
        let checksum = hex::encode(&Sha256::digest(line.trim_ascii_end())[..4]);
        file.extend([checksum.as_bytes(), b" ", line].concat());
    }
    file
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for file in [bytes, &sealed(bytes)] {
        let scratch = Scratch::with(Any::KIND, file);
        let Ok((mut journal, mut before)) = Journal::open(scratch.directory()) else {
            continue;
        };
        journal.append(&[Any("new".into())]).unwrap();
        before.records.push(Any("new".into()));
        let (_, after) = Journal::<Any>::open(scratch.directory()).unwrap();
        assert!(after.damage.is_none());
        assert_eq!(after.records, before.records);
    }
});
