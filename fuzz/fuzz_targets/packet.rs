//! The contents of a BIP324 packet, which a peer may choose freely.
#![no_main]

use secureprune_bitcoin::form::Form;
use secureprune_fuzz::packet::{contents, decode};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for form in Form::ALL {
        if let Ok(Some(message)) = decode(form, bytes) {
            assert_eq!(decode(form, &contents(&message)), Ok(Some(message)));
        }
    }
});
