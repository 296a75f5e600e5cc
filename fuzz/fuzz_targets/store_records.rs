//! The node's stored records: whatever decodes has no other encoding.
#![no_main]

use bitcoin::OutPoint;
use bitcoin::hashes::Hash;
use secureprune_fuzz::consensus::Form;
use secureprune_fuzz::store::records::{self, Append, Body, FileId, SetId, States, key};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let outpoints = [OutPoint::null(); 3];
    let encodings = [
        Body::decode(bytes).map(|body| body.encode()),
        Append::decode(bytes).map(|append| append.encode()),
        States::decode(Form::Header, bytes).map(|states| states.encode()),
        States::decode(Form::Coinbase, bytes).map(|states| states.encode()),
        records::decode_side(bytes).map(|side| records::encode_side(side).into()),
        records::decode_coin(outpoints[0], bytes).map(|coin| records::encode_coin(&coin)),
        records::decode_undo(&outpoints, bytes).map(|coins| records::encode_undo(&coins)),
        records::Pointer::decode(bytes).map(|pointer| pointer.encode()),
        records::decode_hints(bytes).map(|hints| records::encode_hints(&hints)),
        records::decode_hash(bytes).map(|hash| hash.to_byte_array().into()),
        records::decode_length(bytes).map(|length| length.to_le_bytes().into()),
        key::hash_of(bytes).map(|hash| key::of(bytes[0], hash).into()),
    ];
    for encoding in encodings.into_iter().flatten() {
        assert_eq!(encoding, bytes);
    }
    if let Ok(outpoint) = key::outpoint_of(bytes) {
        assert_eq!(key::coin(SetId::ALL[0], outpoint)[2..], bytes[2..]);
    }
    let _ = key::prime_of(bytes);
    let name = String::from_utf8_lossy(bytes);
    if let Some(file) = FileId::from_name(&name) {
        assert_eq!(file.name(), name);
    }
});
