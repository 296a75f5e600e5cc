//! What libzmq may hear from a subscriber, in ZMTP 3 (ZeroMQ RFC 37).
//!
//! It would keep every subscription that it is sent, however many and however useless.

use crate::config::Topic;

pub const GREETING_BYTES: usize = 64;
/// A handshake takes a few hundred bytes, and the rest far less.
pub const MAX_FRAME_BYTES: u16 = 8192;

/// The bits of a frame's first byte.
const MORE: u8 = 1;
pub const LONG: u8 = 2;
const COMMAND: u8 = 4;

/// Whether `start` can begin a greeting. Earlier versions frame their messages in other ways.
pub fn is_greeting(start: &[u8]) -> bool {
    let holds = |at: usize, rule: fn(u8) -> bool| start.get(at).is_none_or(|&byte| rule(byte));
    holds(0, |mark| mark == 0xff) && holds(9, |mark| mark & 1 == 1) && holds(10, |major| major >= 3)
}

#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    Heartbeat,
    /// It subscribes to one of our topics, or cancels that.
    Subscription,
    /// It can change nothing that the subscriber hears.
    Useless,
}

/// What a frame after the handshake is, to a publisher of `topics`.
pub fn classify(flags: u8, body: &[u8], topics: &[Topic]) -> Frame {
    let prefix = match (flags & (COMMAND | MORE), body) {
        // libzmq reads the two bytes of a ping's time to live without checking that they are there.
        (COMMAND, [4, b'P', b'I', b'N', b'G', _, _, ..]) => return Frame::Heartbeat,
        (COMMAND, _) => {
            (body.strip_prefix(b"\x09SUBSCRIBE")).or_else(|| body.strip_prefix(b"\x06CANCEL"))
        }
        (0, [0 | 1, prefix @ ..]) => Some(prefix),
        _ => None,
    };
    let matches = |prefix| (topics.iter()).any(|topic| topic.name().as_bytes().starts_with(prefix));
    match prefix.is_some_and(matches) {
        true => Frame::Subscription,
        false => Frame::Useless,
    }
}

pub fn encode(flags: u8, body: &[u8]) -> Vec<u8> {
    match u8::try_from(body.len()) {
        Ok(size) => [&[flags & !LONG, size], body].concat(),
        Err(_) => [
            &[flags | LONG],
            &(body.len() as u64).to_be_bytes()[..],
            body,
        ]
        .concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_heartbeats_and_subscriptions_that_can_match_are_of_use() {
        for (flags, body, expected) in [
            (0, &b"\x01"[..], Frame::Subscription),
            (LONG, b"\x00raw", Frame::Subscription),
            (COMMAND, b"\x09SUBSCRIBErawtx", Frame::Subscription),
            (COMMAND, b"\x06CANCEL", Frame::Subscription),
            (COMMAND, b"\x04PING\0\0context", Frame::Heartbeat),
            (COMMAND, b"\x04PING", Frame::Useless),
            (COMMAND, b"\x09SUBSCRIBErawblock", Frame::Useless),
            (0, b"\x01rawtx1", Frame::Useless),
            (MORE, b"\x01rawtx", Frame::Useless),
            (0, b"", Frame::Useless),
        ] {
            assert_eq!(classify(flags, body, &[Topic::RawTx]), expected, "{body:?}");
        }
    }

    #[test]
    fn a_greeting_is_judged_as_it_arrives() {
        assert!(is_greeting(b"\xff\0\0"));
        assert!(is_greeting(b"\xff\0\0\0\0\0\0\0\x01\x7f\x03\x01NULL"));
        assert!(!is_greeting(b"\xff\0\0\0\0\0\0\0\x01\x7f\x01"));
        assert!(!is_greeting(b"\xff\0\x04\0\0\0\0\0\0\0"));
        assert!(!is_greeting(b"GET"));
    }
}
