//! Balances, unspent outputs and their locks.

use std::collections::HashSet;

use bitcoin::{Address, Amount, OutPoint, ScriptBuf, Txid};

use super::address_info::{inner_scripts, own_descriptor};
use super::entries::signed;
use super::{avoid_reuse, confirmations, invalid, wallet};
use crate::api::rpc::prelude::*;
use crate::consensus::BlockId;
use crate::wallet::{State, Unspent, address_of};

const QUERY_OPTIONS: &[&str] = &[
    "minimumAmount",
    "maximumAmount",
    "maximumCount",
    "minimumSumAmount",
    "include_immature_coinbase",
];

pub const METHODS: &[Method] = &[
    Method {
        name: "getbalance",
        params: &[
            optional("dummy", Kind::String),
            optional("minconf", Kind::Number),
            optional("include_watchonly", Kind::Bool),
            optional("avoid_reuse", Kind::Bool),
        ],
        about: "What the wallet can spend: its mature, confirmed coins and its own unconfirmed change.",
        run: &getbalance,
    },
    Method {
        name: "getbalances",
        params: &[],
        about: "The balance in parts: trusted, unconfirmed from others, immature rewards, and what \
                payments outside the mempool or avoid_reuse hold back.",
        run: &getbalances,
    },
    Method {
        name: "listunspent",
        params: &[
            optional("minconf", Kind::Number),
            optional("maxconf", Kind::Number),
            optional("addresses", Kind::Array),
            optional("include_unsafe", Kind::Bool),
            optional("query_options", Kind::Options(QUERY_OPTIONS)),
        ],
        about: "The wallet's coins that are not locked; by default the confirmed and mature ones.",
        run: &listunspent,
    },
    Method {
        name: "lockunspent",
        params: &[
            required("unlock", Kind::Bool),
            optional("transactions", Kind::Array),
            optional("persistent", Kind::Bool),
        ],
        about: "Keeps coins, each {\"txid\", \"vout\"}, from being chosen for payments, or frees \
                them. With no list, unlock frees all.",
        run: &lockunspent,
    },
    Method {
        name: "listlockunspent",
        params: &[],
        about: "The coins that are locked.",
        run: &listlockunspent,
    },
];

fn getbalance(ctx: &Context, params: Params) -> RpcResult<Btc> {
    let wallet = wallet(ctx)?;
    if params
        .get::<Option<String>>("dummy")?
        .is_some_and(|dummy| dummy != "*")
    {
        return Err(
            Code::MethodDeprecated.with("dummy first argument must be excluded or set to \"*\".")
        );
    }
    let avoid_reuse = avoid_reuse(&wallet, &params)?;
    let balances = wallet
        .lock()?
        .balances(confirmations(&params, "minconf", 0)?, avoid_reuse);
    Ok(balances.trusted.into())
}

#[derive(Serialize)]
struct Balances {
    mine: OwnBalances,
    lastprocessedblock: BlockId,
}

#[derive(Serialize)]
struct OwnBalances {
    trusted: Btc,
    untrusted_pending: Btc,
    immature: Btc,
    nonmempool: Btc,
    #[serde(skip_serializing_if = "Option::is_none")]
    used: Option<Btc>,
}

fn getbalances(ctx: &Context, _: Params) -> RpcResult<Balances> {
    let wallet = wallet(ctx)?;
    let state = wallet.lock()?;
    let balances = state.balances(0, true);
    Ok(Balances {
        mine: OwnBalances {
            trusted: balances.trusted.into(),
            untrusted_pending: balances.untrusted_pending.into(),
            immature: balances.immature.into(),
            nonmempool: (-signed(balances.reserved)).into(),
            used: (state.keys.avoids_reuse()).then(|| balances.reused.into()),
        },
        lastprocessedblock: state.tip(),
    })
}

#[derive(Serialize)]
struct UnspentInfo {
    txid: Txid,
    vout: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    #[serde(rename = "redeemScript", skip_serializing_if = "Option::is_none")]
    redeem_script: Option<ScriptBuf>,
    #[serde(rename = "witnessScript", skip_serializing_if = "Option::is_none")]
    witness_script: Option<ScriptBuf>,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptBuf,
    amount: Btc,
    confirmations: u32,
    #[serde(flatten)]
    ancestors: Option<Ancestors>,
    spendable: bool,
    solvable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    desc: Option<String>,
    parent_descs: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reused: Option<bool>,
    safe: bool,
}

/// The totals of a transaction in the mempool and its ancestors there.
#[derive(Serialize)]
struct Ancestors {
    ancestorcount: u64,
    ancestorsize: u64,
    #[serde(with = "bitcoin::amount::serde::as_sat")]
    ancestorfees: Amount,
}

fn listunspent(ctx: &Context, params: Params) -> RpcResult<Vec<UnspentInfo>> {
    let wallet = wallet(ctx)?;
    let depths =
        confirmations(&params, "minconf", 1)?..=confirmations(&params, "maxconf", 9_999_999)?;
    let mut scripts = HashSet::new();
    for address in params.get_or::<Vec<Address>>("addresses", Vec::new())? {
        if !scripts.insert(address.script_pubkey()) {
            return Err(invalid(format!(
                "Invalid parameter, duplicated address: {address}"
            )));
        }
    }
    let include_unsafe = params.get_or("include_unsafe", true)?;
    let query = super::funding::options(&params, "query_options", QUERY_OPTIONS)?;
    let amount =
        |name, default| field::<Option<Amount>>(&query, name).map(|given| given.unwrap_or(default));
    let amounts = amount("minimumAmount", Amount::ZERO)?..=amount("maximumAmount", Amount::MAX)?;
    let enough = amount("minimumSumAmount", Amount::MAX)?;
    let count = field::<Option<usize>>(&query, "maximumCount")?.filter(|count| *count > 0);
    let include_immature =
        field::<Option<bool>>(&query, "include_immature_coinbase")? == Some(true);

    let state = wallet.lock()?;
    let wanted = state.unspent().filter(|coin| {
        depths.contains(&coin.confirmations)
            && amounts.contains(&coin.output.value)
            && (coin.safe || include_unsafe)
            && (!coin.immature || include_immature)
            && (scripts.is_empty() || scripts.contains(&coin.output.script_pubkey))
            && !state.locks().contains_key(&coin.outpoint)
    });
    let (mut list, mut sum) = (Vec::new(), Amount::ZERO);
    for coin in wanted.take(count.unwrap_or(usize::MAX)) {
        list.push(describe(ctx, &state, coin));
        sum += coin.output.value;
        if sum >= enough {
            break;
        }
    }
    list.sort_by_key(rank);
    Ok(list)
}

/// Core lists coins by address type, the oldest type first.
fn rank(coin: &UnspentInfo) -> u8 {
    let script = &coin.script_pubkey;
    match &coin.redeem_script {
        Some(inner) if inner.is_witness_program() => 1,
        _ if script.is_p2pkh() || script.is_p2sh() => 0,
        _ if script.is_p2wpkh() || script.is_p2wsh() => 2,
        _ if script.is_p2tr() => 3,
        _ => 4,
    }
}

fn describe(ctx: &Context, state: &State, coin: Unspent<'_>) -> UnspentInfo {
    let script = &coin.output.script_pubkey;
    let owner = state.keys.owner(script);
    let definite = owner.and_then(|owner| owner.definite());
    let (redeem_script, witness_script) = definite.as_ref().map(inner_scripts).unwrap_or_default();
    let relatives =
        (coin.confirmations == 0).then(|| ctx.engine.mempool.lock().relatives(&coin.outpoint.txid));
    UnspentInfo {
        txid: coin.outpoint.txid,
        vout: coin.outpoint.vout,
        address: address_of(script),
        label: state.keys.label(script).map(Into::into),
        redeem_script,
        witness_script,
        script_pubkey: script.clone(),
        amount: coin.output.value.into(),
        confirmations: coin.confirmations,
        ancestors: relatives.flatten().map(|relatives| Ancestors {
            ancestorcount: relatives.ancestors.count,
            ancestorsize: relatives.ancestors.vsize,
            ancestorfees: relatives.ancestors.fee,
        }),
        // Core keeps this field for old clients, and it is true of every coin of a descriptor wallet.
        spendable: true,
        solvable: owner.is_some_and(|owner| owner.descriptor().is_solvable()),
        desc: owner.and_then(own_descriptor),
        parent_descs: state.keys.parent_descriptors(script),
        reused: state.keys.avoids_reuse().then_some(coin.reused),
        safe: coin.safe,
    }
}

fn lockunspent(ctx: &Context, params: Params) -> RpcResult<bool> {
    let wallet = wallet(ctx)?;
    let (unlock, lasting): (bool, _) = (params.get("unlock")?, params.get_or("persistent", false)?);
    let mut state = wallet.lock()?;
    let all = state.locks().keys().copied().filter(|_| unlock).collect();
    let given: Option<Vec<OutPoint>> = params.get("transactions")?;
    for coin in given.iter().flatten() {
        let is_locked = state.locks().contains_key(coin);
        let fault = match state.ledger.output(coin) {
            _ if unlock && is_locked => continue,
            None if state.ledger.get(&coin.txid).is_some() => "vout index out of bounds",
            None => "unknown transaction",
            _ if state.is_spent(coin) => "expected unspent output",
            _ if unlock => "expected locked output",
            _ if is_locked && !lasting => "output already locked",
            _ => continue,
        };
        return Err(invalid(format!("Invalid parameter, {fault}")));
    }
    let coins = given.unwrap_or(all);
    if unlock {
        state.unlock_coins(&coins)?;
    } else {
        state.lock_coins(&coins, lasting)?;
    }
    Ok(true)
}

#[derive(Serialize)]
struct LockedCoin {
    txid: Txid,
    vout: u32,
}

fn listlockunspent(ctx: &Context, _: Params) -> RpcResult<Vec<LockedCoin>> {
    let describe = |&OutPoint { txid, vout }| LockedCoin { txid, vout };
    Ok(wallet(ctx)?.lock()?.locks().keys().map(describe).collect())
}
