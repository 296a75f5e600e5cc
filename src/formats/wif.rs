//! Private keys in the wallet import format.

use bitcoin::{PrivateKey, base58};

/// rust-bitcoin takes any byte after the secret for the mark of a compressed key. Only 1 is that.
pub fn has_false_mark(text: &str) -> bool {
    // No key is longer, and decoding takes quadratic time.
    const LENGTH: usize = 52;
    text.len() <= LENGTH
        && base58::decode_check(text).is_ok_and(|bytes| bytes.len() == 34 && bytes[33] != 1)
}

pub fn decode(text: &str) -> Option<PrivateKey> {
    let key = PrivateKey::from_wif(text).ok();
    key.filter(|_| !has_false_mark(text))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::descriptor;

    #[test]
    fn only_a_one_marks_a_compressed_key() {
        let key = |mark: &[u8]| base58::encode_check(&[&[239][..], &[7; 32], mark].concat());
        for (mark, compressed) in [(&[][..], Some(false)), (&[1], Some(true)), (&[2], None)] {
            assert_eq!(decode(&key(mark)).map(|key| key.compressed), compressed);
            let text = format!("pkh([00000000/1]{})", key(mark));
            let read = descriptor::parse(&text, false);
            assert_eq!(read.is_ok(), compressed.is_some());
            assert!(descriptor::parse_stored(&text).is_ok());
        }
    }
}
