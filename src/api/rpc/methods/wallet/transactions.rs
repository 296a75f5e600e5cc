//! The wallet's history.

use bitcoin::BlockHash;

use super::entries::{Detail, Entry, Filter, Report, Summary};
use super::{invalid, wallet};
use crate::api::rpc::json::{self, DecodedTx};
use crate::api::rpc::prelude::*;
use crate::consensus::BlockId;
use crate::wallet::WalletError;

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
    hex: Hex,
    #[serde(skip_serializing_if = "Option::is_none")]
    decoded: Option<DecodedTx>,
    lastprocessedblock: BlockId,
}

fn gettransaction(ctx: &Context, params: Params) -> RpcResult<TransactionInfo> {
    let wallet = wallet(ctx)?;
    let (txid, state) = (params.get("txid")?, &*wallet.lock()?);
    let known = state
        .ledger
        .get(&txid)
        .ok_or(WalletError::UnknownTransaction)?;
    let report = Report { state, txid, known };
    let verbose = params.get_or("verbose", false)?;
    Ok(TransactionInfo {
        amount: report.amount(),
        fee: report.fee(),
        summary: report.summary(),
        details: report.details(Filter::default()),
        hex: json::transaction_hex(&known.tx),
        decoded: verbose.then(|| DecodedTx::of(&known.tx)),
        lastprocessedblock: state.tip(),
    })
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
}

fn listsinceblock(ctx: &Context, params: Params) -> RpcResult<SinceBlock> {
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
            .ancestor(tip, tip.height + 1 - target)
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
    let transactions = later.flat_map(|report| report.entries(filter)).collect();
    let mut removed = params.get_or("include_removed", true)?.then(Vec::new);
    if let Some(removed) = &mut removed {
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
    }
    Ok(SinceBlock {
        transactions,
        removed,
        lastblock: last,
    })
}

fn abandontransaction(ctx: &Context, params: Params) -> RpcResult<()> {
    Ok(wallet(ctx)?.lock()?.abandon(params.get("txid")?)?)
}
