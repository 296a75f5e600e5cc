//! The wallet's history.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{Address, Amount, BlockHash, ScriptBuf, SignedAmount, TxOut, Txid};

use super::{confirmations, invalid, last_processed_block, put, wallet};
use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::wallet::{State, WalletError, WalletTx, address_of, is_immature};

pub const METHODS: &[Method] = &[
    Method {
        name: "gettransaction",
        params: &[
            required("txid", Kind::String),
            optional("include_watchonly", Kind::Bool),
            optional("verbose", Kind::Bool),
        ],
        about: "One of the wallet's transactions, with what it pays and receives.",
        run: gettransaction,
    },
    Method {
        name: "listtransactions",
        params: &[
            optional("label", Kind::String),
            optional("count", Kind::Number),
            optional("skip", Kind::Number),
            optional("include_watchonly", Kind::Bool),
        ],
        about: "The latest payments and receipts, oldest first. A label other than \"*\" keeps only \
                the receipts that have it.",
        run: listtransactions,
    },
    Method {
        name: "listsinceblock",
        params: &[
            optional("blockhash", Kind::String),
            optional("target_confirmations", Kind::Number),
            optional("include_watchonly", Kind::Bool),
            optional("include_removed", Kind::Bool),
            optional("include_change", Kind::Bool),
            optional("label", Kind::String),
        ],
        about: "The payments and receipts after a block, and those of its branch if that is stale.",
        run: listsinceblock,
    },
    Method {
        name: "getreceivedbyaddress",
        params: &[
            required("address", Kind::String),
            optional("minconf", Kind::Number),
            optional("include_immature_coinbase", Kind::Bool),
        ],
        about: "All that one of the wallet's addresses is known to have received.",
        run: getreceivedbyaddress,
    },
    Method {
        name: "listreceivedbyaddress",
        params: &[
            optional("minconf", Kind::Number),
            optional("include_empty", Kind::Bool),
            optional("include_watchonly", Kind::Bool),
            optional("address_filter", Kind::String),
            optional("include_immature_coinbase", Kind::Bool),
        ],
        about: "All that each receiving address is known to have received.",
        run: listreceivedbyaddress,
    },
    Method {
        name: "abandontransaction",
        params: &[required("txid", Kind::String)],
        about: "Frees the inputs of a transaction that is in neither a block nor the mempool.",
        run: |ctx, params| Ok(wallet(ctx)?.lock()?.abandon(params.get("txid")?)?.into()),
    },
];

/// An amount of a valid transaction, which is far from the limits of either type.
fn signed(amount: Amount) -> SignedAmount {
    SignedAmount::from_sat(amount.to_sat().cast_signed())
}

/// Which outputs of a transaction are listed.
#[derive(Default, Clone, Copy)]
struct Filter<'a> {
    /// Only receipts with this label.
    label: Option<&'a str>,
    include_change: bool,
}

/// One transaction as the wallet sees it now.
struct Report<'a> {
    state: &'a State,
    txid: Txid,
    known: &'a WalletTx,
}

impl<'a> Report<'a> {
    /// Oldest first.
    fn all(state: &'a State) -> Vec<Self> {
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

    fn receipt_category(&self) -> &'static str {
        match self.confirmations() {
            _ if !self.known.tx.is_coinbase() => "receive",
            ..=0 => "orphan",
            depth if is_immature(depth) => "immature",
            _ => "generate",
        }
    }

    /// An entry for each output that it sends, then for each that it receives.
    fn details(&self, filter: Filter<'_>) -> Vec<Value> {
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
        let entry = |(vout, output): (usize, &TxOut), category: &str, amount: SignedAmount| {
            let mut entry = json!({});
            put(
                &mut entry,
                "address",
                address_of(&output.script_pubkey).map(|a| a.to_string()),
            );
            json::extend(
                &mut entry,
                json!({ "category": category, "amount": btc(amount) }),
            );
            put(&mut entry, "label", keys.label(&output.script_pubkey));
            json::extend(
                &mut entry,
                json!({ "vout": vout, "abandoned": known.abandoned }),
            );
            entry
        };
        let fee = known.fee();
        let sent = outputs()
            .filter(|_| is_sender && filter.label.is_none())
            .map(|paid| {
                let mut entry = entry(paid, "send", -signed(paid.1.value));
                put(&mut entry, "fee", fee.map(|fee| btc(-signed(fee))));
                entry
            });
        let received = outputs().filter_map(|paid| {
            let script = &paid.1.script_pubkey;
            let is_wanted = filter
                .label
                .is_none_or(|label| keys.label(script).unwrap_or("") == label);
            let owner = keys.owner(script).filter(|_| is_wanted)?;
            let mut entry = entry(paid, self.receipt_category(), signed(paid.1.value));
            entry["parent_descs"] = json!([owner.keychain.public_text]);
            Some(entry)
        });
        sent.chain(received).collect()
    }

    /// The details, each with the summary.
    fn entries(&self, filter: Filter<'_>) -> Vec<Value> {
        let (mut entries, summary) = (self.details(filter), self.summary());
        entries
            .iter_mut()
            .for_each(|entry| json::extend(entry, summary.clone()));
        entries
    }

    fn summary(&self) -> Value {
        let Self { state, txid, known } = *self;
        let standing = state.standing(&txid);
        let mut summary = json!({ "confirmations": self.confirmations() });
        put(
            &mut summary,
            "generated",
            known.tx.is_coinbase().then_some(true),
        );
        match known.place {
            Some(place) => {
                summary["blockhash"] = json!(place.block);
                summary["blockheight"] = place.height.into();
                put(&mut summary, "blockindex", place.index);
                summary["blocktime"] = place.time.into();
            }
            None => summary["trusted"] = standing.is_some_and(|standing| standing.trusted).into(),
        }
        let rivals = known
            .inputs()
            .flat_map(|input| state.ledger.spenders(&input));
        json::extend(
            &mut summary,
            json!({
                "txid": txid,
                "wtxid": known.tx.compute_wtxid(),
                "walletconflicts": rivals.filter(|rival| **rival != txid).collect::<BTreeSet<_>>(),
                "mempoolconflicts": standing.map_or(&[][..], |standing| &standing.mempool_conflicts),
                "time": known.received,
                "timereceived": known.received,
                "bip125-replaceable": self.signals_replacement(),
            }),
        );
        put(&mut summary, "comment", known.comment.as_deref());
        put(&mut summary, "to", known.to.as_deref());
        summary
    }

    /// A transaction also signals through its unconfirmed ancestors.
    fn signals_replacement(&self) -> &'static str {
        match self.state.standing(&self.txid) {
            _ if self.known.place.is_some() => "no",
            _ if self.known.tx.is_explicitly_rbf() => "yes",
            Some(standing) if standing.inherits_replacement => "yes",
            Some(standing) if standing.in_mempool => "no",
            _ => "unknown",
        }
    }
}

fn gettransaction(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let (txid, state) = (params.get("txid")?, &*wallet.lock()?);
    let known = state
        .ledger
        .get(&txid)
        .ok_or(WalletError::UnknownTransaction)?;
    let report = Report { state, txid, known };

    let counts = matches!(report.receipt_category(), "receive" | "generate");
    let ours = known
        .tx
        .output
        .iter()
        .filter(|output| counts && state.keys.owns(&output.script_pubkey));
    let credit: Amount = ours.map(|output| output.value).sum();
    let amount = signed(credit + known.fee().unwrap_or_default()) - signed(known.debit());
    let mut answer = json!({ "amount": btc(amount) });
    put(&mut answer, "fee", known.fee().map(|fee| btc(-signed(fee))));
    json::extend(&mut answer, report.summary());
    answer["details"] = report.details(Filter::default()).into();
    answer["hex"] = json::transaction_hex(&known.tx).into();
    put(
        &mut answer,
        "decoded",
        params
            .get_or("verbose", false)?
            .then(|| json::transaction(&known.tx)),
    );
    answer["lastprocessedblock"] = last_processed_block(state);
    Ok(answer)
}

fn listtransactions(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let label = params
        .get::<Option<String>>("label")?
        .filter(|label| label != "*");
    if label.as_deref() == Some("") {
        return Err(invalid(
            "Label argument must be a valid label name or \"*\".",
        ));
    }
    let count =
        usize::try_from(params.get_or("count", 10_i64)?).map_err(|_| invalid("Negative count"))?;
    let skip =
        usize::try_from(params.get_or("skip", 0_i64)?).map_err(|_| invalid("Negative from"))?;
    let filter = Filter {
        label: label.as_deref(),
        ..Filter::default()
    };

    let state = wallet.lock()?;
    let newest_first = Report::all(&state)
        .into_iter()
        .rev()
        .flat_map(|report| report.entries(filter));
    let page: Vec<Value> = newest_first.skip(skip).take(count).collect();
    Ok(page.into_iter().rev().collect())
}

fn listsinceblock(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let target = u32::try_from(params.get_or("target_confirmations", 1_i32)?)
        .ok()
        .filter(|t| *t > 0);
    let target = target.ok_or_else(|| invalid("Invalid parameter"))?;
    let label: Option<String> = params.get("label")?;
    let filter = Filter {
        label: label.as_deref(),
        include_change: params.get_or("include_change", false)?,
    };
    let is_given = !params.get_or("blockhash", String::new())?.is_empty();
    let since: Option<BlockHash> = if is_given {
        params.get("blockhash")?
    } else {
        None
    };

    let (state, chain) = (&*wallet.lock()?, &ctx.engine.chain);
    let (fork, stale, last) = {
        let headers = &chain.read().headers;
        let find = |hash| {
            headers
                .get(hash)
                .ok_or_else(|| Code::InvalidAddressOrKey.with("Block not found"))
        };
        let (tip, since) = (
            find(state.tip().hash)?,
            since.map_or(Ok(headers.genesis()), find)?,
        );
        let fork = headers.fork(tip, since).height;
        let stale = headers
            .ancestors(since)
            .take_while(|block| block.height > fork);
        let last = headers
            .ancestor(tip, (tip.height + 1).saturating_sub(target))
            .unwrap_or(tip);
        (
            fork,
            Vec::from_iter(stale.map(|block| block.hash)),
            last.hash,
        )
    };
    let is_later = |report: &Report<'_>| {
        report
            .known
            .place
            .or(report.known.conflict)
            .is_none_or(|p| p.height > fork)
    };
    let later = Report::all(state).into_iter().filter(is_later);
    let mut answer = json!({ "transactions": later.flat_map(|report| report.entries(filter)).collect::<Value>() });
    if params.get_or("include_removed", true)? {
        let mut removed = Vec::new();
        for hash in stale {
            let block = chain
                .block(hash)?
                .ok_or_else(|| Code::Internal.with("Can't read block from disk"))?;
            let ours = block.txids.iter().filter_map(|txid| {
                Some(Report {
                    state,
                    txid: *txid,
                    known: state.ledger.get(txid)?,
                })
            });
            removed.extend(ours.flat_map(|report| report.entries(filter)));
        }
        answer["removed"] = removed.into();
    }
    answer["lastblock"] = json!(last);
    Ok(answer)
}

/// A payment, its amount and its confirmations.
type Receipt = (Txid, Amount, i64);

/// What each script has received, most confirmed first: in the history, and as coins from before it.
fn receipts(state: &State, params: &Params) -> RpcResult<BTreeMap<ScriptBuf, Vec<Receipt>>> {
    let least = i64::from(confirmations(params, "minconf", 1)?);
    let include_immature = params.get_or("include_immature_coinbase", false)?;
    let listed = state.ledger.transactions().iter().filter(|(txid, known)| {
        known.place.is_some() || state.standing(txid).is_some_and(|standing| standing.alive)
    });
    let listed = listed.flat_map(|(txid, known)| {
        let (depth, is_coinbase) = (state.confirmations(known), known.tx.is_coinbase());
        known
            .tx
            .output
            .iter()
            .map(move |output| (*txid, output, depth, is_coinbase))
    });
    let unlisted = state
        .ledger
        .coins()
        .values()
        .filter(|coin| state.ledger.get(&coin.outpoint.txid).is_none());
    let unlisted = unlisted.map(|coin| {
        (
            coin.outpoint.txid,
            &coin.output,
            state.depth(coin.height).into(),
            coin.is_coinbase,
        )
    });

    let mut receipts: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (txid, output, depth, is_coinbase) in listed.chain(unlisted) {
        let counts = depth >= least && (include_immature || !is_coinbase || !is_immature(depth));
        if counts && state.keys.owns(&output.script_pubkey) {
            receipts
                .entry(output.script_pubkey.clone())
                .or_default()
                .push((txid, output.value, depth));
        }
    }
    receipts
        .values_mut()
        .for_each(|list| list.sort_by_key(|(txid, _, depth)| (Reverse(*depth), *txid)));
    Ok(receipts)
}

fn total(receipts: &[Receipt]) -> Value {
    btc(receipts
        .iter()
        .map(|(_, amount, _)| *amount)
        .sum::<Amount>())
}

fn getreceivedbyaddress(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let script = params.get::<Address>("address")?.script_pubkey();
    let state = wallet.lock()?;
    if !state.keys.owns(&script) {
        return Err(Code::Wallet.with("Address not found in wallet"));
    }
    Ok(total(
        &receipts(&state, &params)?
            .remove(&script)
            .unwrap_or_default(),
    ))
}

fn listreceivedbyaddress(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let only =
        Some(params.get_or("address_filter", String::new())?).filter(|text| !text.is_empty());
    let not_valid = || Code::Wallet.with("address_filter parameter was invalid");
    let only = only
        .map(|text| parse_address(&text).ok_or_else(not_valid))
        .transpose()?;
    let state = wallet.lock()?;
    let mut receipts = receipts(&state, &params)?;
    if params.get_or("include_empty", false)? {
        for script in state
            .keys
            .labels()
            .keys()
            .filter(|script| state.keys.owns(script))
        {
            receipts.entry(script.clone()).or_default();
        }
    }
    let entries = receipts.iter().filter_map(|(script, receipts)| {
        let address = address_of(script)
            .filter(|address| only.as_ref().is_none_or(|only| only == address))?;
        Some(json!({
            "address": address,
            "amount": total(receipts),
            "confirmations": receipts.last().map_or(0, |(.., depth)| *depth),
            "label": state.keys.label(script)?,
            "txids": receipts.iter().map(|(txid, ..)| txid).collect::<Vec<_>>(),
        }))
    });
    Ok(entries.collect())
}
