//! Chunks: the decoder accepts only what the encoder makes.
#![no_main]

use secureprune_bitcoin::snapshot::{ChunkEncoder, decode_chunk};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(coins) = decode_chunk(bytes) {
        let mut encoder = ChunkEncoder::new();
        for coin in &coins {
            assert_eq!(encoder.push(coin), Ok(None));
        }
        assert_eq!(encoder.finish(), Ok(Some(bytes.to_vec())));
    }
});
