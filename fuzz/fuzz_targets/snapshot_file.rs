//! Snapshot files of both forms, and the verifier.
#![no_main]

use secureprune_bitcoin::snapshot::{ChunkInfo, FileHead, verify_file};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let verdict = verify_file(bytes);
    let mut chunk = bytes;
    let Ok(mut head) = FileHead::read_any(&mut chunk) else {
        assert!(verdict.is_err());
        return;
    };
    assert_eq!([&head.to_bytes(), chunk].concat(), bytes);
    let _ = head.verify(chunk, |_| ());

    // With the right hash in the manifest, the rules on coins are reached.
    head.manifest.chunks = vec![ChunkInfo::of(chunk)];
    if let Ok(summary) = head.verify(chunk, |_| ()) {
        assert!(summary.supply <= secureprune_bitcoin::total_subsidy(summary.height));
    }
});
