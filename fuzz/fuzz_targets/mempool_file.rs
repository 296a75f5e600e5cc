//! `mempool.dat`: whatever decodes is saved again with the same meaning.
#![no_main]

use secureprune_fuzz::mempool_format::{decode, encode};
use sha2::{Digest, Sha256};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // No fuzzer guesses a checksum, so the bytes are also tried as the body of a sound file.
    let sealed = [b"spmp\x01\x00", b"spmp\x02\x00"].map(|head| {
        let mut file = [head, bytes].concat();
        file.extend(Sha256::digest(&file));
        file
    });
    for file in [bytes, &sealed[0], &sealed[1]] {
        if let Ok(contents) = decode(file) {
            assert_eq!(decode(&encode(&contents)), Ok(contents));
        }
    }
});
