//! A REST request. The first line is what follows the route in its URL, and the rest is its body.
#![no_main]

use secureprune_fuzz::rest::question::{MAX_OUTPOINTS, question};
use secureprune_fuzz::rest::wire::Request;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut parts = bytes.splitn(2, |byte| *byte == b'\n');
    let url = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let (path, query) = url.split_once('?').unwrap_or((&url, ""));
    let request = Request::new(path, query, parts.next().unwrap_or_default());
    assert!(path.starts_with(request.path));
    request.parameter("count");
    if let Ok((_, outpoints)) = question(&request) {
        assert!(outpoints.len() <= MAX_OUTPOINTS);
    }
});
