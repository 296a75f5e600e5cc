//! Frames, and the payload of every command.
#![no_main]

use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::message::{FrameHead, Message};

const COMMANDS: &str = "version verack ping pong addr getaddr inv getdata notfound getheaders \
    headers sendheaders mempool tx block getsnaplist snaplist getmanifest manifest getchunk chunk \
    nosnapshot getcoinproof coinproof gethints hints wtxidrelay sendaddrv2 addrv2 feefilter \
    getblocks sendcmpct cmpctblock getblocktxn blocktxn \
    getcfilters cfilter getcfheaders cfheaders getcfcheckpt cfcheckpt sharelist getshare share unknown";

fn unframe(frame: &[u8]) -> Option<Message> {
    let (head, payload) = frame.split_first_chunk()?;
    FrameHead::parse(head).ok()?.decode(payload).ok()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    unframe(bytes);
    // No fuzzer guesses a checksum, so the bytes are also tried as each command's payload.
    for command in COMMANDS.split(' ') {
        if let Ok(message) = Message::from_payload(command, bytes) {
            assert_eq!(message.command(), command);
            assert!(command == "version" || message.to_payload() == bytes);
            assert_eq!(unframe(&message.to_frame()), Some(message));
        }
    }
    for command in ["manifest", "coinproof"] {
        for form in Form::ALL {
            if let Ok(message) = Message::from_payload_in(form, command, bytes) {
                assert_eq!(
                    (message.command(), &*message.to_payload()),
                    (command, bytes)
                );
            }
        }
    }
});
