//! Signed messages, which prove that someone holds the key of a P2PKH address.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bitcoin::secp256k1::Message;
use bitcoin::sign_message::{MessageSignature, signed_msg_hash};
use bitcoin::{PrivateKey, PubkeyHash};

use super::descriptor::SECP;

/// The signature, in base64.
pub fn sign(key: &PrivateKey, message: &str) -> String {
    let digest = Message::from_digest(*signed_msg_hash(message).as_ref());
    let signature = SECP.sign_ecdsa_recoverable(&digest, &key.inner);
    BASE64.encode(MessageSignature::new(signature, key.compressed).serialize())
}

/// Whether the key with this hash made `signature`. `None` if that is not base64.
pub fn verify(signer: PubkeyHash, signature: &str, message: &str) -> Option<bool> {
    let signature = MessageSignature::from_slice(&BASE64.decode(signature).ok()?).ok();
    let key = signature.and_then(|s| s.recover_pubkey(&SECP, signed_msg_hash(message)).ok());
    Some(key.is_some_and(|key| key.pubkey_hash() == signer))
}
