//! A workload's keys, and signing with them.

use std::collections::HashMap;

use bitcoin::bip32::{ChildNumber, Xpriv};
use bitcoin::key::{Keypair, TapTweak};
use bitcoin::secp256k1::{All, Message, Secp256k1};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::transaction::InputWeightPrediction;
use bitcoin::{
    Address, CompressedPublicKey, EcdsaSighashType, KnownHrp, NetworkKind, Script, ScriptBuf,
    TapSighashType, Transaction, TxOut, Witness, ecdsa, taproot,
};

/// How many keys there are of each kind.
const KEYS_PER_KIND: u32 = 16;

/// P2WPKH keys at `m/0/*` and taproot keys at `m/1/*`.
#[derive(Clone)]
pub(super) struct Keys {
    secp: Secp256k1<All>,
    master: Xpriv,
    pub(super) addresses: Vec<Address>,
    /// Taproot's keys are stored with their tweak.
    by_script: HashMap<ScriptBuf, Keypair>,
}

impl Keys {
    pub(super) fn new(seed: [u8; 32]) -> Self {
        const VALID: &str = "a hash falls outside the curve's order with chance 2^-127";
        let secp = Secp256k1::new();
        let master = Xpriv::new_master(NetworkKind::Test, &seed).expect(VALID);
        let derive = |branch, index| {
            let path = [branch, index].map(|index| ChildNumber::Normal { index });
            master
                .derive_priv(&secp, &path)
                .expect(VALID)
                .to_keypair(&secp)
        };
        let mut keys = Vec::new();
        for index in 0..KEYS_PER_KIND {
            let key = derive(0, index);
            let public = CompressedPublicKey(key.public_key());
            keys.push((Address::p2wpkh(&public, KnownHrp::Regtest), key));
            let key = derive(1, index);
            let address = Address::p2tr(&secp, key.x_only_public_key().0, None, KnownHrp::Regtest);
            keys.push((address, key.tap_tweak(&secp, None).to_keypair()));
        }
        Self {
            by_script: keys
                .iter()
                .map(|(address, key)| (address.script_pubkey(), *key))
                .collect(),
            addresses: keys.into_iter().map(|(address, _)| address).collect(),
            master,
            secp,
        }
    }

    pub(super) fn descriptors(&self) -> [String; 2] {
        [
            format!("wpkh({}/0/*)", self.master),
            format!("tr({}/1/*)", self.master),
        ]
    }

    pub(super) fn owns(&self, script: &Script) -> bool {
        self.by_script.contains_key(script)
    }

    /// Fills in the witnesses. `spent` lists the inputs' coins, which must be these keys' own.
    pub(super) fn sign(&self, transaction: &mut Transaction, spent: &[TxOut]) {
        const MATCHING: &str = "there is one coin of a known kind for each input";
        let mut cache = SighashCache::new(transaction);
        for (index, coin) in spent.iter().enumerate() {
            let script = &coin.script_pubkey;
            let key = &self.by_script[script];
            let witness = if script.is_p2tr() {
                let sighash_type = TapSighashType::Default;
                let hash = cache
                    .taproot_key_spend_signature_hash(index, &Prevouts::All(spent), sighash_type)
                    .expect(MATCHING);
                let signature = self
                    .secp
                    .sign_schnorr_no_aux_rand(&Message::from(hash), key);
                Witness::p2tr_key_spend(&taproot::Signature {
                    signature,
                    sighash_type,
                })
            } else {
                let hash = cache
                    .p2wpkh_signature_hash(index, script, coin.value, EcdsaSighashType::All)
                    .expect(MATCHING);
                let signature = self
                    .secp
                    .sign_ecdsa(&Message::from(hash), &key.secret_key());
                Witness::p2wpkh(&ecdsa::Signature::sighash_all(signature), &key.public_key())
            };
            *cache.witness_mut(index).expect(MATCHING) = witness;
        }
    }
}

/// The most that spending `coin` adds to a transaction.
pub(super) fn input_weight(coin: &TxOut) -> InputWeightPrediction {
    if coin.script_pubkey.is_p2tr() {
        InputWeightPrediction::P2TR_KEY_DEFAULT_SIGHASH
    } else {
        InputWeightPrediction::P2WPKH_MAX
    }
}
