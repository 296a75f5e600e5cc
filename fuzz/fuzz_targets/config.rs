//! `bitcoin.conf` and the flags, and the address of a chain to import.
#![no_main]

use std::ffi::OsString;

use secureprune_fuzz::Scratch;
use secureprune_fuzz::config::{ClientConfig, Config, decode_text, requested_text};
use secureprune_fuzz::import_address::{Url, binding};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = decode_text(bytes);
    if let Ok(url) = text.parse::<Url>() {
        assert!(!url.host.is_empty());
    }
    binding(&text);

    // These options would have it read files outside its own directory.
    if text.contains("conf=") || text.contains("includeconf") || text.contains("datadir") {
        return;
    }
    let scratch = Scratch::with("bitcoin.conf", bytes);
    let own = [
        "-regtest".to_owned(),
        format!("-datadir={}", scratch.directory().display()),
    ];
    drop(Config::load_over(
        &own.clone().map(OsString::from),
        text.as_ref(),
    ));
    let lines = text.lines().map(|line| format!("-{line}"));
    let as_flags = lines.chain(["-noconf".into()]).collect();
    for flags in [Vec::new(), as_flags] {
        let args = Vec::from_iter(own.iter().chain(&flags).map(OsString::from));
        drop(requested_text(&args));
        drop(ClientConfig::load(&args));
        match Config::load(&args) {
            Ok(config) => assert!(config.chain_dir.starts_with(scratch.directory())),
            Err(error) => assert!(!error.to_string().is_empty()),
        }
    }
});
