//! Pieces, the stripes that they give, the table of a share's file, and lists of holdings.
#![no_main]

use bitcoin::hashes::{Hash, sha256};
use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::history::{Piece, Table, coverage, rebuild};
use secureprune_bitcoin::message::Message;

/// A piece with K = 2 and one block, whose shards are cut from `bytes`.
fn piece(index: u8, has_proofs: bool, bytes: &[u8]) -> Piece {
    let length = bytes.len().max(1);
    let size = length.div_ceil(2).next_multiple_of(64);
    let mut out = vec![2, 0, index, 0, 1, 0, 0, 0, 1, 0, 0, 0];
    out.extend((length as u32).to_le_bytes());
    out.push(has_proofs.into());
    out.extend(bytes.iter().skip(size * usize::from(index % 2)).take(size));
    out.resize(
        17 + size + 288 + usize::from(has_proofs) * (384 + 288),
        index,
    );
    Piece::from_bytes(&out).unwrap()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut pieces = Vec::new();
    if let Ok(piece) = Piece::from_bytes(bytes) {
        assert_eq!((&*piece.to_bytes(), piece.size()), (bytes, bytes.len()));
        piece.roots();
        // With its twin of the next index, it is enough for K = 2.
        let twin = [&bytes[..2], &[bytes[2] ^ 1], &bytes[3..]].concat();
        pieces.extend([Ok(piece), Piece::from_bytes(&twin)].into_iter().flatten());
    } else if let Some(([0xff, a, b, flags], rest)) = bytes.split_first_chunk() {
        pieces.extend([(a, 1), (b, 2)].map(|(index, bit)| piece(*index, flags & bit > 0, rest)));
    }
    for form in Form::ALL {
        for with_proofs in [false, true] {
            if let Ok(blocks) = rebuild(form, &pieces, with_proofs) {
                assert_eq!(blocks.len(), pieces[0].heights().count());
            }
        }
    }

    let _ = Table::from_end(bytes);
    let checksum = sha256::Hash::hash(bytes);
    let end = [bytes, &(bytes.len() as u32).to_le_bytes(), &checksum[..8]].concat();
    if let Ok(table) = Table::from_end(&end) {
        assert_eq!(table.to_bytes(), end);
    }

    if let Ok(Message::ShareList(holdings)) = Message::from_payload("sharelist", bytes) {
        let runs = coverage(holdings, 1..=u32::MAX);
        assert!(
            runs.windows(2)
                .all(|pair| pair[0].last + 1 == pair[1].first)
        );
    }
});
