//! BIP324's packets, without I/O. Their contents are a command, short or in full, and its payload.

use bip324::{DECOY_BYTE, InboundCipher, NUM_LENGTH_BYTES, OutboundCipher};
use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::message::{FrameError, MAX_PAYLOAD_SIZE, Message};

const COMMAND_BYTES: usize = 12;
/// What a packet adds to its contents: the length, the header and the tag.
pub const OVERHEAD: usize = OutboundCipher::encryption_buffer_len(0);

/// The commands that go as one byte, which is their place here counted from 1.
#[rustfmt::skip]
const SHORT_COMMANDS: [&str; 28] = [
    "addr", "block", "blocktxn", "cmpctblock", "feefilter", "filteradd", "filterclear",
    "filterload", "getblocks", "getblocktxn", "getdata", "getheaders", "headers", "inv",
    "mempool", "merkleblock", "notfound", "ping", "pong", "sendcmpct", "tx",
    "getcfilters", "cfilter", "getcfheaders", "cfheaders", "getcfcheckpt", "cfcheckpt", "addrv2",
];

/// Whether BIP324 lists `command`.
pub fn is_standard(command: &str) -> bool {
    SHORT_COMMANDS.contains(&command)
}

pub fn contents(message: &Message) -> Vec<u8> {
    let command = message.command();
    let mut contents = match (1..).zip(SHORT_COMMANDS).find(|(_, name)| *name == command) {
        Some((id, _)) => vec![id],
        None => {
            let mut full = [&[0], command.as_bytes()].concat();
            full.resize(1 + COMMAND_BYTES, 0);
            full
        }
    };
    contents.extend(message.to_payload());
    contents
}

/// `None` if the contents name no command, which is no fault: later BIPs add short ones.
pub fn decode(form: Form, contents: &[u8]) -> Result<Option<Message>, FrameError> {
    let Some((command, payload)) = split(contents) else {
        return Ok(None);
    };
    if payload.len() > MAX_PAYLOAD_SIZE {
        return Err(FrameError::TooLarge(payload.len() as u32));
    }
    Message::from_payload_in(form, command, payload)
        .map(Some)
        .map_err(|reason| FrameError::Payload {
            command: command.into(),
            reason,
        })
}

/// The command and the payload.
fn split(contents: &[u8]) -> Option<(&str, &[u8])> {
    let (&id, rest) = contents.split_first()?;
    if let Some(place) = usize::from(id).checked_sub(1) {
        return Some((SHORT_COMMANDS.get(place)?, rest));
    }
    let (field, payload) = rest.split_at_checked(COMMAND_BYTES)?;
    let command = str::from_utf8(field).ok()?.trim_end_matches('\0');
    let is_printable = command.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    is_printable.then_some((command, payload))
}

/// `length` is that of the bytes after a packet's length field. It must be checked before they are
/// given room.
pub fn checked_length(length: usize) -> Result<usize, FrameError> {
    let contents = (length + NUM_LENGTH_BYTES).saturating_sub(OVERHEAD);
    match contents.saturating_sub(1 + COMMAND_BYTES) {
        payload if payload > MAX_PAYLOAD_SIZE => Err(FrameError::TooLarge(payload as u32)),
        _ => Ok(length),
    }
}

/// Whether a decrypted packet is to be ignored. The other bits of its header are reserved.
pub fn is_decoy(packet: &[u8]) -> bool {
    packet
        .first()
        .is_some_and(|header| header & DECOY_BYTE != 0)
}

/// Decrypts `packet`, and returns its contents unless it is a decoy.
pub fn open<'a>(
    cipher: &mut InboundCipher,
    packet: &'a mut [u8],
) -> Result<Option<&'a [u8]>, bip324::Error> {
    let (_, packet) = cipher.decrypt_in_place(packet, None)?;
    Ok(packet.get(1..).filter(|_| !is_decoy(packet)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_one_byte_or_thirteen() {
        assert_eq!(contents(&Message::Ping(7)), b"\x12\x07\0\0\0\0\0\0\0");
        assert_eq!(contents(&Message::Verack), b"\0verack\0\0\0\0\0\0");
        assert_eq!(split(b"\x1cabc"), Some(("addrv2", &b"abc"[..])));
        assert_eq!(split(b"\0getcoinproof!"), Some(("getcoinproof", &b"!"[..])));
        assert_eq!(split(b"\0ping\0\0\0\0\0\0\0\0"), Some(("ping", &b""[..])));
        let nameless: [&[u8]; 5] = [
            b"",
            b"\x1d",
            b"\0ping",
            b"\0ping\0\0\0\0\0\0\0x",
            b"\0p\xffng\0\0\0\0\0\0\0\0",
        ];
        for contents in nameless {
            assert_eq!(split(contents), None, "{contents:?}");
        }
    }

    #[test]
    fn the_largest_packet_holds_the_largest_payload_under_a_full_command() {
        let largest = 1 + 13 + MAX_PAYLOAD_SIZE + 16;
        assert_eq!(checked_length(largest), Ok(largest));
        assert!(checked_length(largest + 1).is_err());
    }
}
