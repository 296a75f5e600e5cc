//! How one of the wallet's transactions is shown, by each method that lists them.

use std::collections::BTreeSet;

use bitcoin::{Address, Amount, BlockHash, SignedAmount, TxOut, Txid, Wtxid};

use crate::api::rpc::prelude::*;
use crate::wallet::{State, WalletTx, address_of, is_immature};

/// An element of `listtransactions` and `listsinceblock`.
#[derive(Serialize)]
pub struct Entry {
    #[serde(flatten)]
    detail: Detail,
    #[serde(flatten)]
    summary: Summary,
}

/// One output that a transaction sends or receives.
#[derive(Serialize)]
pub struct Detail {
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<Address>,
    category: Category,
    amount: Btc,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    vout: usize,
    abandoned: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    fee: Option<Btc>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    parent_descs: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Category {
    Send,
    Receive,
    Generate,
    Immature,
    Orphan,
}

/// What is said of a transaction as a whole.
#[derive(Clone, Serialize)]
pub struct Summary {
    confirmations: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    generated: Option<bool>,
    #[serde(flatten)]
    inclusion: Inclusion,
    txid: Txid,
    wtxid: Wtxid,
    walletconflicts: BTreeSet<Txid>,
    mempoolconflicts: Vec<Txid>,
    time: u64,
    timereceived: u64,
    #[serde(rename = "bip125-replaceable")]
    bip125_replaceable: Replaceable,
    #[serde(skip_serializing_if = "Option::is_none")]
    comment: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
}

#[derive(Clone, Serialize)]
#[serde(untagged)]
enum Inclusion {
    Confirmed {
        blockhash: BlockHash,
        blockheight: Height,
        #[serde(skip_serializing_if = "Option::is_none")]
        blockindex: Option<u32>,
        blocktime: u32,
    },
    Unconfirmed {
        trusted: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Replaceable {
    Yes,
    No,
    Unknown,
}

/// An amount of a valid transaction, which is far from the limits of either type.
fn signed(amount: Amount) -> SignedAmount {
    SignedAmount::from_sat(amount.to_sat().cast_signed())
}

/// Which outputs of a transaction are listed.
#[derive(Default, Clone, Copy)]
pub struct Filter<'a> {
    /// Only receipts with this label.
    pub label: Option<&'a str>,
    pub include_change: bool,
}

/// One transaction as the wallet sees it now.
pub struct Report<'a> {
    pub state: &'a State,
    pub txid: Txid,
    pub known: &'a WalletTx,
}

impl<'a> Report<'a> {
    /// Oldest first.
    pub fn all(state: &'a State) -> Vec<Self> {
        let transactions = state.ledger.transactions().iter();
        let mut all: Vec<_> = transactions
            .map(|(txid, known)| Self {
                state,
                txid: *txid,
                known,
            })
            .collect();
        all.sort_unstable_by_key(|report| report.known.order);
        all
    }

    fn confirmations(&self) -> i64 {
        self.state.confirmations(self.known)
    }

    fn receipt_category(&self) -> Category {
        match self.confirmations() {
            _ if !self.known.tx.is_coinbase() => Category::Receive,
            ..=0 => Category::Orphan,
            depth if is_immature(depth) => Category::Immature,
            _ => Category::Generate,
        }
    }

    /// What it adds to the balance, leaving out the fee.
    pub fn amount(&self) -> Btc {
        let Self { state, known, .. } = *self;
        let counts = matches!(
            self.receipt_category(),
            Category::Receive | Category::Generate
        );
        let outputs = known.tx.output.iter();
        let ours = outputs.filter(|output| counts && state.keys.owns(&output.script_pubkey));
        let credit: Amount = ours.map(|output| output.value).sum();
        (signed(credit + known.fee().unwrap_or_default()) - signed(known.debit())).into()
    }

    /// Negative, as Core shows it.
    pub fn fee(&self) -> Option<Btc> {
        self.known.fee().map(|fee| (-signed(fee)).into())
    }

    /// One for each output that it sends, then for each that it receives.
    pub fn details(&self, filter: Filter<'_>) -> Vec<Detail> {
        let (keys, known) = (&self.state.keys, self.known);
        let is_sender = !known.debits.is_empty();
        let is_hidden = |output: &TxOut| {
            is_sender && !filter.include_change && keys.is_change(&output.script_pubkey)
        };
        let outputs = || {
            known
                .tx
                .output
                .iter()
                .enumerate()
                .filter(|(_, output)| !is_hidden(output))
        };
        let detail = |(vout, output): (usize, &TxOut), category, amount: SignedAmount| Detail {
            address: address_of(&output.script_pubkey),
            category,
            amount: amount.into(),
            label: keys.label(&output.script_pubkey).map(Into::into),
            vout,
            abandoned: known.abandoned,
            fee: None,
            parent_descs: Vec::new(),
        };
        let fee = self.fee();
        let sent = outputs()
            .filter(|_| is_sender && filter.label.is_none())
            .map(|paid| Detail {
                fee,
                ..detail(paid, Category::Send, -signed(paid.1.value))
            });
        let received = outputs().filter_map(|paid| {
            let script = &paid.1.script_pubkey;
            let is_wanted = filter
                .label
                .is_none_or(|label| keys.label(script).unwrap_or("") == label);
            let owner = keys.owner(script).filter(|_| is_wanted)?;
            Some(Detail {
                parent_descs: vec![owner.keychain.public_text.clone()],
                ..detail(paid, self.receipt_category(), signed(paid.1.value))
            })
        });
        sent.chain(received).collect()
    }

    /// The details, each with the summary.
    pub fn entries(&self, filter: Filter<'_>) -> Vec<Entry> {
        let summary = self.summary();
        let entry = |detail| Entry {
            detail,
            summary: summary.clone(),
        };
        self.details(filter).into_iter().map(entry).collect()
    }

    pub fn summary(&self) -> Summary {
        let Self { state, txid, known } = *self;
        let status = state.pending_status(&txid);
        let inclusion = match known.place {
            Some(place) => Inclusion::Confirmed {
                blockhash: place.block,
                blockheight: place.height,
                blockindex: place.index,
                blocktime: place.time,
            },
            None => Inclusion::Unconfirmed {
                trusted: status.is_some_and(|status| status.trusted),
            },
        };
        let rivals = known
            .inputs()
            .flat_map(|input| state.ledger.spenders(&input));
        Summary {
            confirmations: self.confirmations(),
            generated: known.tx.is_coinbase().then_some(true),
            inclusion,
            txid,
            wtxid: known.tx.compute_wtxid(),
            walletconflicts: rivals.copied().filter(|rival| *rival != txid).collect(),
            mempoolconflicts: status.map_or_else(Vec::new, |s| s.mempool_conflicts.clone()),
            time: known.received,
            timereceived: known.received,
            bip125_replaceable: self.signals_replacement(),
            comment: known.comment.clone(),
            to: known.to.clone(),
        }
    }

    /// A transaction also signals through its unconfirmed ancestors.
    fn signals_replacement(&self) -> Replaceable {
        match self.state.pending_status(&self.txid) {
            _ if self.known.place.is_some() => Replaceable::No,
            _ if self.known.tx.is_explicitly_rbf() => Replaceable::Yes,
            Some(status) if status.inherits_replacement => Replaceable::Yes,
            Some(status) if status.in_mempool => Replaceable::No,
            _ => Replaceable::Unknown,
        }
    }
}
