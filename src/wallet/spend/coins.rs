//! Which coins a payment may spend, how large their inputs are, and where its change goes.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{Amount, OutPoint, Script, Transaction, TxOut, Txid, Weight};
use miniscript::descriptor::DescriptorType;
use secureprune_bitcoin::Coin;

use super::{Limits, Options};
use crate::formats::descriptor::InputSize;
use crate::mempool::Mempool;
use crate::wallet::fund::{BARE_INPUT, Candidate, is_version_3};
use crate::wallet::{AddressType, FundingError, State, Unspent, Wallet, WalletError};

/// Core's default for `-limitancestorcount` and `-limitdescendantcount`.
const CORE_CHAIN_LIMIT: u64 = 25;

impl Wallet {
    /// The coins that may be added to `tx`, and whose inputs the wallet can price.
    pub(super) fn candidates(
        &self,
        state: &State,
        tx: &Transaction,
        options: &Options,
    ) -> Vec<Candidate> {
        let coins = self.spendable(state, tx, options);
        let mempool = self.engine.mempool.lock();
        let candidate = |coin: Unspent<'_>| {
            Some(Candidate {
                outpoint: coin.outpoint,
                output: coin.output.clone(),
                size: state.input_size(&coin.output.script_pubkey)?,
                linked: match coin.confirmations {
                    0 => self.linked(coin.outpoint.txid, options.limits, &mempool),
                    _ => 0,
                },
            })
        };
        coins.into_iter().filter_map(candidate).collect()
    }

    /// The coins that may be added to `tx`.
    pub(super) fn spendable<'a>(
        &self,
        state: &'a State,
        tx: &Transaction,
        options: &Options,
    ) -> Vec<Unspent<'a>> {
        let preset: BTreeSet<OutPoint> = tx.input.iter().map(|i| i.previous_output).collect();
        let is_allowed = |coin: &Unspent<'_>| {
            options.add_inputs
                && (coin.safe || options.include_unsafe && self.settings.spend_unconfirmed)
                && !(coin.reused && state.avoids_reuse(options))
                && options.confirmations.contains(&coin.confirmations)
                && !preset.contains(&coin.outpoint)
        };
        let mut coins = Vec::from_iter(state.available().filter(is_allowed));
        let mempool = self.engine.mempool.lock();
        coins.retain(|coin| coin.confirmations > 0 || may_extend(coin.outpoint.txid, tx, &mempool));
        if is_version_3(tx) {
            // It may have only one unconfirmed parent.
            let mut given = preset.iter().map(|outpoint| outpoint.txid);
            let parent = given.find(|txid| mempool.contains(txid));
            let parent = parent.or_else(|| richest_parent(&coins));
            coins.retain(|coin| coin.confirmations > 0 || Some(coin.outpoint.txid) == parent);
        }
        coins
    }

    /// How many transactions a child of `parent` would be linked to. `u64::MAX` if too many.
    fn linked(&self, parent: Txid, limits: Limits, mempool: &Mempool) -> u64 {
        let default = match limits {
            Limits::Mempool => u64::MAX,
            Limits::Core => CORE_CHAIN_LIMIT,
        };
        let max_linked = self.settings.max_linked.unwrap_or(default);
        let max_ancestors = self.settings.max_ancestors.unwrap_or(default);
        let linked = mempool.cluster(&parent).count;
        let is_full = linked >= max_linked.min(mempool.policy().cluster_count)
            || linked >= max_ancestors && mempool.ancestors(parent).len() as u64 >= max_ancestors;
        if is_full { u64::MAX } else { linked }
    }

    /// The inputs that `tx` has, which need not be the wallet's.
    pub(super) fn presets(
        &self,
        state: &State,
        tx: &Transaction,
        options: &Options,
    ) -> Result<Vec<Candidate>, WalletError> {
        let preset = |outpoint: OutPoint| {
            let output = self
                .spent_output(state, outpoint)?
                .ok_or(FundingError::UnknownInput(outpoint))?;
            let script = &output.script_pubkey;
            let stated = (options.input_weights.get(&outpoint)).map(|weight| InputSize {
                satisfaction: weight.checked_sub(BARE_INPUT).unwrap_or(Weight::ZERO),
                has_witness: true,
            });
            let size = stated
                .or_else(|| state.input_size(script))
                .or_else(|| options.solving_data.get(script).copied())
                .ok_or(FundingError::UnsolvableInput(outpoint))?;
            let mempool = self.engine.mempool.lock();
            let parent = mempool.get(&outpoint.txid).map(|entry| &entry.tx);
            if let Some(parent) = parent.filter(|parent| is_version_3(parent) != is_version_3(tx)) {
                let (parent, child) = (parent.version, tx.version);
                return Err(FundingError::MixedVersions { parent, child }.into());
            }
            Ok(Candidate {
                outpoint,
                output,
                size,
                linked: u64::from(parent.is_some()),
            })
        };
        (tx.input.iter().map(|input| preset(input.previous_output))).collect()
    }

    /// The output at `outpoint`, from the wallet, the mempool or the coin set.
    pub fn spent_output(
        &self,
        state: &State,
        outpoint: OutPoint,
    ) -> Result<Option<TxOut>, WalletError> {
        match state.ledger.output(&outpoint) {
            Some(output) => Ok(Some(output.clone())),
            None => Ok(self.coin(outpoint)?.map(|coin| coin.output)),
        }
    }

    /// The coin at `outpoint` in the mempool or the coin set, unless a block has spent it.
    pub(super) fn coin(&self, outpoint: OutPoint) -> Result<Option<Coin>, WalletError> {
        let unconfirmed = self.engine.mempool.lock().coin(&outpoint);
        match unconfirmed {
            Some(coin) => Ok(Some(coin)),
            None => Ok(self.engine.chain.coin(outpoint)?),
        }
    }

    /// Change looks like one of the payments where the wallet can make it so, as in Core.
    pub(super) fn change_type(&self, state: &State, tx: &Transaction) -> AddressType {
        use AddressType::{Bech32, Bech32m, Legacy, P2shSegwit};
        let default = self.settings.address_type;
        let pays =
            |test: fn(&Script) -> bool| tx.output.iter().any(|output| test(&output.script_pubkey));
        let choices = [
            (Legacy, default == Legacy),
            (Bech32m, pays(Script::is_p2tr)),
            (Bech32, pays(Script::is_p2wpkh)),
            (P2shSegwit, pays(Script::is_p2sh)),
            (Legacy, pays(Script::is_p2pkh)),
            (Bech32m, true),
            (Bech32, true),
            (P2shSegwit, true),
            (Legacy, true),
        ];
        // A locked wallet that has run out of one type does not switch to a telltale other.
        let has = |kind| {
            matches!(
                state.keys.peek(kind, true),
                Ok(_) | Err(WalletError::KeypoolRanOut)
            )
        };
        let found = choices.into_iter().find(|(kind, fits)| *fits && has(*kind));
        self.settings
            .change_type
            .or(found.map(|(kind, _)| kind))
            .unwrap_or(default)
    }
}

/// Whether the rules for version 3 (BIP431) let `child` spend from the unconfirmed `parent`.
fn may_extend(parent: Txid, child: &Transaction, mempool: &Mempool) -> bool {
    mempool.get(&parent).is_none_or(|entry| {
        is_version_3(&entry.tx) == is_version_3(child)
            && (!is_version_3(child) || mempool.cluster(&parent).count == 1)
    })
}

/// The unconfirmed transaction whose `coins` are worth most.
fn richest_parent(coins: &[Unspent<'_>]) -> Option<Txid> {
    let mut totals: BTreeMap<Txid, Amount> = BTreeMap::new();
    for coin in coins.iter().filter(|coin| coin.confirmations == 0) {
        *totals.entry(coin.outpoint.txid).or_default() += coin.output.value;
    }
    let richest = totals.into_iter().max_by_key(|(_, total)| *total);
    richest.map(|(txid, _)| txid)
}

impl State {
    /// `None` unless the wallet knows how `script` is spent.
    pub(super) fn input_size(&self, script: &Script) -> Option<InputSize> {
        let keychain = self.keys.owner(script)?.keychain;
        let mut size = keychain.input_size?;
        // The wallet's own signatures have a low R, and so are a byte below the largest.
        let saved = match keychain.descriptor.template().map(|t| t.desc_type()) {
            _ if self.keys.is_watch_only() => Weight::ZERO,
            Some(DescriptorType::Wpkh | DescriptorType::ShWpkh) => {
                Weight::from_witness_data_size(1)
            }
            Some(DescriptorType::Pkh) => Weight::from_non_witness_data_size(1),
            _ => Weight::ZERO,
        };
        size.satisfaction -= saved;
        Some(size)
    }
}
