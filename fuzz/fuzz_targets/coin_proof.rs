//! Coin proofs, and requests for them.
#![no_main]

use secureprune_bitcoin::coinproof::{CoinProof, Request};
use secureprune_bitcoin::form;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(request) = Request::from_bytes(bytes) {
        assert_eq!(request.to_bytes(), bytes);
    }
    if let Ok(proof) = CoinProof::from_bytes(bytes) {
        assert_eq!(proof.to_bytes(), bytes);
    }
    if let Ok(proof) = form::CoinProof::from_any_bytes(bytes) {
        assert_eq!(proof.to_bytes(), bytes);
        if let Ok(block) = proof.verify() {
            assert_eq!(block, proof.header().block_hash());
        }
    }
});
