//! `mempool.dat`: whatever decodes has no other encoding.
#![no_main]

use bitcoin::consensus::serialize;
use secureprune_fuzz::mempool_format::decode;
use sha2::{Digest, Sha256};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    drop(decode(bytes));
    // No fuzzer guesses a checksum, so the bytes are also tried as the entries of a sound file.
    let mut file = [b"spmp\x01\x00", bytes].concat();
    file.extend(Sha256::digest(&file));
    if let Ok(entries) = decode(&file) {
        assert_eq!(Vec::from_iter(entries.iter().flat_map(serialize)), bytes);
    }
});
