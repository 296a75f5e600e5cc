//! How one of the wallet's transactions is shown, by each method that lists them.

use std::collections::BTreeSet;

use bitcoin::{Address, Amount, BlockHash, SignedAmount, TxOut, Txid, Wtxid};

use crate::api::rpc::prelude::*;
use crate::wallet::{Place, Receipt, State, WalletTx, address_of, is_immature};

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
    vout: u32,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    wtxid: Option<Wtxid>,
    walletconflicts: BTreeSet<Txid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replaced_by_txid: Option<Txid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replaces_txid: Option<Txid>,
    mempoolconflicts: Vec<Txid>,
    time: u64,
    timereceived: u64,
    #[serde(rename = "bip125-replaceable")]
    bip125_replaceable: Replaceable,
    #[serde(skip_serializing_if = "Option::is_none")]
    comment: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
    /// It is in a gap of the history, and only its outputs to the wallet are known.
    #[serde(skip_serializing_if = "Option::is_none")]
    from_coin: Option<bool>,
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
pub fn signed(amount: Amount) -> SignedAmount {
    SignedAmount::from_sat(amount.to_sat().cast_signed())
}

/// Which outputs of a transaction are listed.
#[derive(Default, Clone, Copy)]
pub struct Filter<'a> {
    /// Only receipts with this label.
    pub label: Option<&'a str>,
    pub include_change: bool,
    /// Also what it would have paid the wallet, if a block did not conflict with it.
    pub include_conflicted: bool,
}

/// One transaction as the wallet sees it now.
#[derive(Clone, Copy)]
pub struct Report<'a> {
    state: &'a State,
    txid: Txid,
    source: Source<'a>,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Whole(&'a WalletTx),
    Coins(&'a Receipt),
}

impl<'a> Report<'a> {
    pub fn of(state: &'a State, txid: Txid) -> Option<Self> {
        let whole = state.ledger.get(&txid).map(Source::Whole);
        let source = whole.or_else(|| state.ledger.receipt(&txid).map(Source::Coins))?;
        Some(Self {
            state,
            txid,
            source,
        })
    }

    /// Oldest first.
    pub fn all(state: &'a State) -> Vec<Self> {
        let receipts = state.ledger.receipts().map(|receipt| receipt.txid);
        let txids = state.ledger.transactions().keys().copied().chain(receipts);
        let mut all = Vec::from_iter(txids.filter_map(|txid| Self::of(state, txid)));
        all.sort_unstable_by_key(|report| match report.source {
            Source::Whole(known) => known.order,
            Source::Coins(receipt) => receipt.order,
        });
        all
    }

    /// A receipt is not listed once its block has left the chain, since it may never have been real.
    pub fn is_listed(&self) -> bool {
        self.whole().is_some() || self.place().is_some()
    }

    pub fn whole(&self) -> Option<&'a WalletTx> {
        match self.source {
            Source::Whole(known) => Some(known),
            Source::Coins(_) => None,
        }
    }

    fn place(&self) -> Option<Place> {
        match self.source {
            Source::Whole(known) => known.place,
            Source::Coins(receipt) => receipt.place,
        }
    }

    /// The height of the block that confirms it, or conflicts with it.
    pub fn height(&self) -> Option<Height> {
        let place = self.place().or_else(|| self.whole()?.conflict);
        place.map(|place| place.height)
    }

    /// Where it was confirmed in blocks that have left the chain.
    pub fn former(&self) -> &'a [Place] {
        match self.source {
            Source::Whole(known) => &known.former,
            Source::Coins(receipt) => &receipt.former,
        }
    }

    fn confirmations(&self) -> i64 {
        match self.source {
            Source::Whole(known) => self.state.confirmations(known),
            Source::Coins(_) => self.height().map_or(0, |at| self.state.depth(at).into()),
        }
    }

    fn is_coinbase(&self) -> bool {
        match self.source {
            Source::Whole(known) => known.tx.is_coinbase(),
            Source::Coins(receipt) => receipt.is_coinbase,
        }
    }

    /// Those that are known, each with its index.
    fn outputs(&self) -> Vec<(u32, &'a TxOut)> {
        match self.source {
            Source::Whole(known) => (0..).zip(&known.tx.output).collect(),
            Source::Coins(receipt) => receipt.outputs.iter().map(|(i, o)| (*i, o)).collect(),
        }
    }

    fn debit(&self) -> Amount {
        self.whole().map_or(Amount::ZERO, WalletTx::debit)
    }

    fn receipt_category(&self) -> Category {
        match self.confirmations() {
            _ if !self.is_coinbase() => Category::Receive,
            ..=0 => Category::Orphan,
            depth if is_immature(depth) => Category::Immature,
            _ => Category::Generate,
        }
    }

    /// What it adds to the balance, leaving out the fee.
    pub fn amount(&self) -> Btc {
        let counts = matches!(
            self.receipt_category(),
            Category::Receive | Category::Generate
        );
        let outputs = self.outputs().into_iter().map(|(_, output)| output);
        let ours = outputs.filter(|output| counts && self.state.keys.owns(&output.script_pubkey));
        let credit: Amount = ours.map(|output| output.value).sum();
        let fee = self.whole().and_then(WalletTx::fee).unwrap_or_default();
        (signed(credit + fee) - signed(self.debit())).into()
    }

    /// Negative, as Core shows it.
    pub fn fee(&self) -> Option<Btc> {
        self.whole()?.fee().map(|fee| (-signed(fee)).into())
    }

    /// One for each output that it sends, then for each that it receives.
    pub fn details(&self, filter: Filter<'_>) -> Vec<Detail> {
        let keys = &self.state.keys;
        let is_sender = self.debit() > Amount::ZERO;
        let mut outputs = self.outputs();
        if is_sender && !filter.include_change {
            outputs.retain(|(_, output)| !keys.is_change(&output.script_pubkey));
        }
        let abandoned = self.whole().map_or_else(
            || self.receipt_category() == Category::Orphan,
            |known| self.state.is_abandoned(&self.txid, known),
        );
        let detail = |(vout, output): (u32, &TxOut), category, amount: SignedAmount| Detail {
            address: address_of(&output.script_pubkey),
            category,
            amount: amount.into(),
            label: keys.label(&output.script_pubkey).map(Into::into),
            vout,
            abandoned,
            fee: None,
            parent_descs: Vec::new(),
        };
        let fee = self.fee();
        let sent = (outputs.iter().copied())
            .filter(|_| is_sender && filter.label.is_none())
            .map(|paid| Detail {
                fee,
                ..detail(paid, Category::Send, -signed(paid.1.value))
            });
        let may_arrive = self.confirmations() >= 0 || filter.include_conflicted;
        let received = outputs.iter().copied().filter_map(|paid| {
            let script = &paid.1.script_pubkey;
            let is_wanted = filter
                .label
                .is_none_or(|label| keys.label(script).unwrap_or("") == label);
            (may_arrive && is_wanted && keys.owns(script)).then(|| Detail {
                parent_descs: keys.parent_descriptors(script),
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
        let (Self { state, txid, .. }, whole) = (*self, self.whole());
        let status = state.pending_status(&txid);
        let inclusion = match self.place() {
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
        let inputs = whole.into_iter().flat_map(WalletTx::inputs);
        let rivals = inputs.flat_map(|input| state.ledger.spenders(&input));
        let (time, timereceived) = match self.source {
            Source::Whole(known) => (known.time(), known.received),
            Source::Coins(receipt) => (receipt.time, receipt.received),
        };
        Summary {
            confirmations: self.confirmations(),
            generated: self.is_coinbase().then_some(true),
            inclusion,
            txid,
            wtxid: whole.map(|known| known.tx.compute_wtxid()),
            walletconflicts: rivals.copied().filter(|rival| *rival != txid).collect(),
            replaced_by_txid: whole.and_then(|known| known.replaced_by),
            replaces_txid: whole.and_then(|known| known.replaces),
            mempoolconflicts: status.map_or_else(Vec::new, |s| s.mempool_conflicts.clone()),
            time,
            timereceived,
            bip125_replaceable: self.signals_replacement(),
            comment: whole.and_then(|known| known.comment.clone()),
            to: whole.and_then(|known| known.to.clone()),
            from_coin: whole.is_none().then_some(true),
        }
    }

    /// A transaction also signals through its unconfirmed ancestors.
    fn signals_replacement(&self) -> Replaceable {
        match self.state.pending_status(&self.txid) {
            _ if self.place().is_some() => Replaceable::No,
            _ if self.whole().is_some_and(|k| k.tx.is_explicitly_rbf()) => Replaceable::Yes,
            Some(status) if status.inherits_replacement => Replaceable::Yes,
            Some(status) if status.in_mempool => Replaceable::No,
            _ => Replaceable::Unknown,
        }
    }
}
