//! `mempool.dat`: whatever decodes is saved again with the same meaning.
#![no_main]

use secureprune_fuzz::mempool_format::{decode, encode};
use sha2::{Digest, Sha256};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    drop(decode(bytes));
    // No fuzzer guesses a checksum, so the bytes are also tried as the entries of a sound file.
    let mut file = [b"spmp\x01\x00", bytes].concat();
    file.extend(Sha256::digest(&file));
    if let Ok(entries) = decode(&file) {
        let saved = encode(entries.iter().map(|(time, flag, tx)| (*time, *flag, tx)));
        assert_eq!(saved.len(), file.len());
        assert_eq!(decode(&saved), Ok(entries));
    }
});
