//! The contents of a BIP324 packet, which a peer may choose freely.
#![no_main]

use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::message::Message;
use secureprune_fuzz::packet;

fn decode(form: Form, contents: &[u8]) -> Option<Message> {
    let (command, payload) = packet::split(contents)?;
    Message::from_payload_in(form, command, payload).ok()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for form in Form::ALL {
        if let Some(message) = decode(form, bytes) {
            assert_eq!(decode(form, &packet::contents(&message)), Some(message));
        }
    }
});
