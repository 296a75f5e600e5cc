//! Coin proofs: that coins are unspent, or that one is absent.

use bitcoin::BlockHash;
use secureprune_bitcoin::Coin;
use secureprune_bitcoin::coinproof::Request;
use secureprune_bitcoin::form::CoinProof;

use crate::api::rpc::prelude::*;
use crate::engine::coinproof::{self, Error};
use crate::formats::coin::CoinInfo;

pub const METHODS: &[Method] = &[
    Method {
        name: "getutxoproof",
        params: &[required("outputs", Kind::Array)],
        about: "Proves that up to 1,000 outputs, each given as {\"txid\", \"vout\"}, are unspent at the \
                last committing block. Anyone with the header chain can check the proof. It \
                costs a pass over the coin set.",
        run: &getutxoproof,
    },
    Method {
        name: "getabsenceproof",
        params: &[required("coin", Kind::String)],
        about: "Proves that exactly this coin, in hex as verifyutxoproof shows it, is not in the coin set \
                at the last committing block. That means spent only if it was there at an earlier \
                block of this chain.",
        run: &getabsenceproof,
    },
    Method {
        name: "verifyutxoproof",
        params: &[required("proof", Kind::String)],
        about: "Checks either kind of coin proof against the validated active chain, and shows its coins \
                and its block. The proof says nothing of later blocks.",
        run: &verifyutxoproof,
    },
];

#[derive(Serialize)]
struct Proved {
    blockhash: BlockHash,
    height: Height,
    proof: Hex,
}

fn getutxoproof(ctx: &Context, params: Params) -> RpcResult<Proved> {
    prove(ctx, &Request::Unspent(params.get("outputs")?))
}

fn getabsenceproof(ctx: &Context, params: Params) -> RpcResult<Proved> {
    let Hex(bytes) = params.get("coin")?;
    let coin = Coin::from_bytes(&bytes)
        .map_err(|error| Code::Deserialization.with(format_args!("Coin decode failed: {error}")))?;
    prove(ctx, &Request::Absent(coin))
}

fn prove(ctx: &Context, request: &Request) -> RpcResult<Proved> {
    let (block, proof) = coinproof::prove(&ctx.engine, request).map_err(|error| match error {
        Error::Count(_) | Error::Repeated(_) => Code::InvalidParameter.with(error),
        Error::Missing(_) | Error::Present(_) => Code::InvalidAddressOrKey.with(error),
        Error::Genesis | Error::Unanchored | Error::Uncommitted(_) => Code::Misc.with(error),
        Error::Store(fault) => fault.into(),
    })?;
    Ok(Proved {
        blockhash: block.hash,
        height: block.height,
        proof: Hex(proof.to_bytes()),
    })
}

#[derive(Serialize)]
struct Verified {
    r#type: ProofType,
    blockhash: BlockHash,
    height: Height,
    confirmations: u32,
    coins: Vec<CoinInfo>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum ProofType {
    Unspent,
    Absent,
}

fn verifyutxoproof(ctx: &Context, params: Params) -> RpcResult<Verified> {
    let Hex(bytes) = params.get("proof")?;
    let proof = CoinProof::from_any_bytes(&bytes).map_err(|error| {
        Code::Deserialization.with(format_args!("Proof decode failed: {error}"))
    })?;
    let hash = proof
        .verify_in(ctx.engine.chain.params().form)
        .map_err(|error| Code::Verify.with(format_args!("Invalid proof: {error}")))?;

    let index = ctx.engine.chain.read();
    // Not the active state, which during a join may be one that is not yet trusted.
    let place = index
        .headers
        .get(hash)
        .and_then(|entry| Some((entry.height, index.depth(index.live(), entry.id())?)));
    let Some((height, depth)) = place else {
        let note = if index.is_provisional() {
            ": this node's snapshot is still provisional"
        } else {
            ""
        };
        let message =
            format!("The proof's block {hash} is not on the validated active chain{note}");
        return Err(Code::InvalidAddressOrKey.with(message));
    };
    drop(index);
    Ok(Verified {
        r#type: match proof {
            CoinProof::Unspent(_) => ProofType::Unspent,
            CoinProof::Absent(_) => ProofType::Absent,
        },
        blockhash: hash,
        height,
        confirmations: depth + 1,
        coins: proof.coins().iter().map(CoinInfo::of).collect(),
    })
}
