//! `FORMAT`, `banlist.json` and `network.json`.
#![no_main]

use std::fs;

use secureprune_fuzz::bans::Bans;
use secureprune_fuzz::store::DataDir;
use secureprune_fuzz::{Scratch, network};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    network::check_record(bytes);

    let scratch = Scratch::with("FORMAT", bytes);
    let form = DataDir::form_of(scratch.directory(), None).unwrap_or_default();
    if DataDir::lock(scratch.directory(), form).is_err() {
        assert_eq!(fs::read_dir(scratch.directory()).unwrap().count(), 1);
    }
    assert_eq!(fs::read(&scratch.file).unwrap(), bytes);

    if let Ok(bans) = Bans::load(&scratch.file) {
        bans.save(&scratch.file).unwrap();
        assert_eq!(Bans::load(&scratch.file).unwrap(), bans);
    }
});
