//! Coins, in their full and compact encodings.
#![no_main]

use bitcoin::OutPoint;
use bitcoin_consensus_encoding::decode_from_read_unbuffered;
use secureprune_bitcoin::accumulator::tagged_hash;
use secureprune_bitcoin::{Coin, compact};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(coin) = Coin::from_bytes(bytes) {
        assert_eq!(coin.to_bytes(), bytes);
        assert_eq!(coin.digest(), tagged_hash("coin", &[bytes]));
        assert_eq!(decode_from_read_unbuffered(bytes).ok(), Some(coin));
    }
    let mut rest = bytes;
    if let Ok(coin) = compact::read_coin(&mut rest, OutPoint::null()) {
        let mut again = Vec::new();
        compact::write_coin(&mut again, &coin);
        assert_eq!([&again, rest].concat(), bytes);
    }
});
