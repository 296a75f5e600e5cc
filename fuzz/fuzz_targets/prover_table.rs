//! The prover's table file: whatever it holds, a sound table is left in its place.
#![no_main]

use std::fs;

use secureprune_bitcoin::Element;
use secureprune_bitcoin::accumulator::{Prover, tagged_hash};
use secureprune_fuzz::Scratch;

const HEADER: &[u8] = b"sptb\x01\x00\x00\x10";
const RECORD_SIZE: usize = Element::SIZE + 8;

/// A file with these entries, each under its right checksum.
fn sealed<'a>(entries: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut file = HEADER.to_vec();
    for (index, entry) in (0_u64..).zip(entries) {
        file.extend(entry);
        file.extend(&tagged_hash("table", &[&index.to_le_bytes(), entry])[..8]);
    }
    file
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for file in [bytes, &sealed(bytes.chunks(Element::SIZE))] {
        let scratch = Scratch::with("table.dat", file);
        Prover::open(&scratch.file).warm_up(1);
        let mended = fs::read(&scratch.file).unwrap();
        let records = mended[HEADER.len()..].chunks(RECORD_SIZE);
        let entries = records.map(|record| record.first_chunk().unwrap());
        assert!(
            entries
                .clone()
                .all(|entry| Element::from_bytes(entry).is_ok())
        );
        assert_eq!(mended, sealed(entries.map(|entry| &entry[..])));
    }
});
