//! The light client's headers and watch list, and a proof as it is handed over.
#![no_main]

use std::fs;

use secureprune_fuzz::Scratch;
use secureprune_fuzz::light::directory::Directory;
use secureprune_fuzz::light::headers::Headers;
use secureprune_fuzz::light::proof_file;
use secureprune_fuzz::light::watch_list::WatchList;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(proof) = proof_file::read(bytes) {
        assert_eq!(proof_file::read(&proof.to_bytes()[..]).unwrap(), proof);
    }

    let scratch = Scratch::with("light/notebook.json", bytes);
    let directory = Directory::open(scratch.directory()).unwrap();
    drop(WatchList::update(&directory, |_| ()));
    assert_eq!(fs::read(&scratch.file).unwrap(), bytes);

    let path = directory.file("headers.dat");
    fs::write(&path, bytes).unwrap();
    let best = || {
        Headers::open(&directory)
            .ok()
            .map(|headers| headers.tree.best().id())
    };
    let first = best();
    // Damage is cut off, and a file of another kind is left as it is.
    let kept = fs::read(&path).unwrap();
    assert!(bytes.starts_with(&kept) && (first.is_some() || kept == bytes));
    assert_eq!(best(), first);
});
