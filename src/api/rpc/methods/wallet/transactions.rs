//! The wallet's history.

use std::collections::HashMap;

use bitcoin::{BlockHash, Transaction};

use super::entries::{Detail, Entry, Filter, Report, Summary};
use super::{Label, invalid, wallet};
use crate::api::rpc::json::{self, DecodedTx};
use crate::api::rpc::prelude::*;
use crate::consensus::BlockId;
use crate::wallet::{Gap, State, WalletError};

pub const METHODS: &[Method] = &[
    Method {
        name: "gettransaction",
        params: &[
            required("txid", Kind::String),
            optional("include_watchonly", Kind::Bool),
            optional("verbose", Kind::Bool),
        ],
        about: "One of the wallet's transactions, with what it pays and receives.",
        run: &gettransaction,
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
        run: &listtransactions,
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
        run: &listsinceblock,
    },
    Method {
        name: "abandontransaction",
        params: &[required("txid", Kind::String)],
        about: "Frees the inputs of a transaction that is in neither a block nor the mempool.",
        run: &abandontransaction,
    },
];

#[derive(Serialize)]
struct TransactionInfo {
    amount: Btc,
    #[serde(skip_serializing_if = "Option::is_none")]
    fee: Option<Btc>,
    #[serde(flatten)]
    summary: Summary,
    details: Vec<Detail>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hex: Option<Hex>,
    #[serde(skip_serializing_if = "Option::is_none")]
    decoded: Option<Value>,
    lastprocessedblock: BlockId,
}

fn gettransaction(ctx: &Context, params: Params) -> RpcResult<TransactionInfo> {
    let wallet = wallet(ctx)?;
    let (txid, state) = (params.get("txid")?, &*wallet.lock()?);
    let report = Report::of(state, txid).ok_or(WalletError::UnknownTransaction)?;
    let tx = report.whole().map(|known| &*known.tx);
    let verbose = params.get_or("verbose", false)?;
    Ok(TransactionInfo {
        amount: report.amount(),
        fee: report.fee(),
        summary: report.summary(),
        details: report.details(Filter::default()),
        hex: tx.map(json::transaction_hex),
        decoded: tx.filter(|_| verbose).map(|tx| decoded(state, tx)),
        lastprocessedblock: state.tip(),
    })
}

/// What `decoderawtransaction` gives, with the change marked.
fn decoded(state: &State, tx: &Transaction) -> Value {
    let mut decoded = serde_json::json!(DecodedTx::of(tx));
    for (position, output) in tx.output.iter().enumerate() {
        if state.keys.is_change(&output.script_pubkey) {
            decoded["vout"][position]["ischange"] = true.into();
        }
    }
    decoded
}

fn listtransactions(ctx: &Context, params: Params) -> RpcResult<Vec<Entry>> {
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
        .filter(Report::is_listed)
        .flat_map(|report| report.entries(filter));
    let page: Vec<Entry> = newest_first.skip(skip).take(count).collect();
    Ok(page.into_iter().rev().collect())
}

#[derive(Serialize)]
struct SinceBlock {
    transactions: Vec<Entry>,
    #[serde(skip_serializing_if = "Option::is_none")]
    removed: Option<Vec<Entry>>,
    lastblock: BlockHash,
    /// The blocks in question that the wallet has not read, and the same in words.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    gaps: Vec<Gap>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

fn listsinceblock(ctx: &Context, params: Params) -> RpcResult<SinceBlock> {
    let wallet = wallet(ctx)?;
    let target = u32::try_from(params.get_or("target_confirmations", 1_i32)?)
        .ok()
        .filter(|t| *t > 0);
    let target = target.ok_or_else(|| invalid("Invalid parameter"))?;
    let label = params
        .get::<Option<Label>>("label")?
        .map(|Label(name)| name);
    let filter = Filter {
        label: label.as_deref(),
        include_change: params.get_or("include_change", false)?,
        include_conflicted: false,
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
            .ancestor(tip, tip.height + 1 - target)
            .unwrap_or(tip);
        (
            fork,
            Vec::from_iter(stale.map(|block| block.hash)),
            last.hash,
        )
    };
    let all = Report::all(state);
    let later = (all.iter()).filter(|r| r.is_listed() && r.height().is_none_or(|at| at > fork));
    let transactions = later.flat_map(|report| report.entries(filter)).collect();
    let removed = params.get_or("include_removed", true)?.then(|| {
        let filter = Filter {
            include_conflicted: true,
            ..filter
        };
        let reports = of_stale_blocks(ctx, state, &all, &stale).into_iter();
        reports.flat_map(|report| report.entries(filter)).collect()
    });
    let gaps = state.gaps_from(fork + 1);
    Ok(SinceBlock {
        transactions,
        removed,
        lastblock: last,
        warnings: state.warnings(gaps.clone()),
        gaps,
    })
}

/// The wallet's transactions in the `stale` blocks: from each block if it can be read, and otherwise
/// from what the wallet remembers of it.
fn of_stale_blocks<'a>(
    ctx: &Context,
    state: &'a State,
    all: &[Report<'a>],
    stale: &[BlockHash],
) -> Vec<Report<'a>> {
    let mut remembered: HashMap<BlockHash, Vec<_>> = HashMap::new();
    for report in all {
        for place in report.former() {
            (remembered.entry(place.block).or_default()).push((place.index, *report));
        }
    }
    let mut found = Vec::new();
    for hash in stale {
        if let Ok(Some(block)) = ctx.engine.chain.block(*hash) {
            found.extend((block.txids.iter()).filter_map(|txid| Report::of(state, *txid)));
        } else if let Some(mut reports) = remembered.remove(hash) {
            reports.sort_by_key(|(index, _)| *index);
            found.extend(reports.into_iter().map(|(_, report)| report));
        }
    }
    found
}

fn abandontransaction(ctx: &Context, params: Params) -> RpcResult<()> {
    Ok(wallet(ctx)?.lock()?.abandon(params.get("txid")?)?)
}
