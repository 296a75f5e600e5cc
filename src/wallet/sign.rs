//! A wallet's keys as the signer sees them.

use bitcoin::{Script, TapSighashType, Transaction, TxOut};

use super::keys::Keys;
use crate::formats::descriptor::Descriptor;
use crate::formats::sign::{Descriptors, sign_transaction};

impl Descriptors for Keys {
    fn having(&self, script: &Script) -> Vec<(&Descriptor, u32)> {
        let owners = self.owners(script);
        Vec::from_iter(owners.map(|owner| (owner.descriptor(), owner.index)))
    }
}

impl Keys {
    /// Signs the inputs of `tx` that are not complete yet, as far as the wallet can, and drops what
    /// is wrong in them. `spent` has the output that each input spends, where it is known.
    pub fn sign(
        &self,
        tx: &mut Transaction,
        spent: &[Option<TxOut>],
        sighash: Option<TapSighashType>,
    ) {
        sign_transaction(tx, spent, self, sighash.unwrap_or(TapSighashType::Default));
    }
}
