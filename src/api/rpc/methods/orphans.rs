//! The transactions that wait for a parent.

use bitcoin::consensus::serialize;
use bitcoin::{Txid, Wtxid};

use crate::api::rpc::prelude::*;
use crate::net::{OrphanInfo, PeerId};

pub const METHODS: &[Method] = &[Method {
    name: "getorphantxs",
    params: &[optional("verbosity", Kind::Any)],
    about: "The transactions from peers that wait for a parent: their txids, with verbosity 1 their \
            sizes and peers, and with 2 their hex too.",
    run: &getorphantxs,
}];

#[derive(Serialize)]
#[serde(untagged)]
enum Orphan {
    Txid(Txid),
    Described {
        txid: Txid,
        wtxid: Wtxid,
        bytes: usize,
        vsize: usize,
        weight: u64,
        from: Vec<PeerId>,
        #[serde(skip_serializing_if = "Option::is_none")]
        hex: Option<Hex>,
    },
}

fn getorphantxs(ctx: &Context, params: Params) -> RpcResult<Vec<Orphan>> {
    if params.get::<Value>("verbosity")?.is_boolean() {
        return Err(Code::Type.with("Verbosity was boolean but only integer allowed"));
    }
    let verbosity = params.verbosity(0)?;
    if !(0..=2).contains(&verbosity) {
        return Err(Code::InvalidParameter.with(format!("Invalid verbosity value {verbosity}")));
    }
    let describe = |OrphanInfo { tx, peers }| match verbosity {
        0 => Orphan::Txid(tx.compute_txid()),
        _ => Orphan::Described {
            txid: tx.compute_txid(),
            wtxid: tx.compute_wtxid(),
            bytes: tx.total_size(),
            vsize: tx.vsize(),
            weight: tx.weight().to_wu(),
            from: peers,
            hex: (verbosity == 2).then(|| Hex(serialize(&*tx))),
        },
    };
    Ok(ctx.node.net.orphans().into_iter().map(describe).collect())
}
