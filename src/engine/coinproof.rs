//! Makes coin proofs at the last committing block, which in the header form is the tip.
//!
//! Each works on a view of the coins and in a task of the proving pool, so it holds no lock and delays
//! no block. The tip may have moved by the time that it is done.

use std::collections::HashSet;

use bitcoin::OutPoint;
use secureprune_accumulator::{Product, ProveError, Prover};
use secureprune_bitcoin::coinproof::{AbsenceProof, MAX_COINS, Request, UnspentProof};
use secureprune_bitcoin::form::CoinProof;
use secureprune_bitcoin::message::{MAX_PAYLOAD_SIZE, Message};
use secureprune_bitcoin::{Coin, HintedCoin};

use super::Engine;
use crate::base::disk::StoreError;
use crate::base::pools::Pool;
use crate::chain::CoinsView;
use crate::consensus::{Anchor, BlockId};

/// Why there is no proof. All but a fault of the store are found before any arithmetic.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("A proof covers 1 to {MAX_COINS} coins, not {0}")]
    Count(usize),
    #[error("Coin {0} is listed twice")]
    Repeated(OutPoint),
    #[error("Coin {0} is not in the coin set: it is spent, unconfirmed or unknown")]
    Missing(OutPoint),
    #[error("Coin {0} is in the coin set, so it cannot be proved absent")]
    Present(OutPoint),
    #[error("The genesis block has no coin proofs")]
    Genesis,
    #[error("No block has a commitment yet, so there are no coin proofs")]
    Unanchored,
    #[error("The last commitment does not cover what became of coin {0}; a later one will")]
    Uncommitted(OutPoint),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Proves `request` at the last committing block, and returns that block too. What it proves is also
/// true at the tip. It costs a pass over the coins.
pub fn prove(engine: &Engine, request: &Request) -> Result<(BlockId, CoinProof), Error> {
    let view = engine.chain.view();
    let proof = match request {
        Request::Unspent(outpoints) => prove_unspent(engine, &view, outpoints)?,
        Request::Absent(coin) => prove_absent(engine, &view, coin.clone())?,
    };
    Ok((view.anchored, proof))
}

/// The answer to a peer's `getcoinproof`. A provisional state is served to nobody.
pub fn answer(engine: &Engine, request: &Request) -> Message {
    if engine.chain.read().is_provisional() {
        return Message::CoinProof(None);
    }
    let proof = match prove(engine, request) {
        Ok((_, proof)) => Some(proof).filter(|proof| proof.to_bytes().len() <= MAX_PAYLOAD_SIZE),
        Err(Error::Store(fault)) if !matches!(fault, StoreError::Interrupted) => {
            tracing::warn!("A coin proof could not be made: {fault}");
            None
        }
        Err(_) => None,
    };
    proof.map_or(Message::CoinProof(None), |it| {
        Message::AnyCoinProof(it.into())
    })
}

fn prove_unspent(
    engine: &Engine,
    view: &CoinsView<'_>,
    outpoints: &[OutPoint],
) -> Result<CoinProof, Error> {
    if !(1..=MAX_COINS).contains(&outpoints.len()) {
        return Err(Error::Count(outpoints.len()));
    }
    let mut seen = HashSet::new();
    if let Some(&repeated) = outpoints.iter().find(|&outpoint| !seen.insert(outpoint)) {
        return Err(Error::Repeated(repeated));
    }
    let find = |&outpoint| view.coin(outpoint)?.ok_or(Error::Missing(outpoint));
    let found: Vec<_> = outpoints.iter().map(find).collect::<Result<_, _>>()?;
    let header = anchor(view)?;
    if let Some(new) = found.iter().find(|it| !view.is_committed(&it.coin)) {
        return Err(Error::Uncommitted(new.coin.outpoint));
    }

    let primes: Vec<_> = found.iter().map(HintedCoin::prime).collect();
    let accumulator = header.accumulator();
    let membership = with_product(engine, view, move |prover, set| {
        prover.prove_membership(set, &accumulator, &primes)
    })?;
    let coins = found.into_iter().map(|hinted| hinted.coin).collect();
    Ok(CoinProof::Unspent(UnspentProof {
        header,
        membership,
        coins,
    }))
}

fn prove_absent(engine: &Engine, view: &CoinsView<'_>, coin: Coin) -> Result<CoinProof, Error> {
    if view
        .coin(coin.outpoint)?
        .is_some_and(|found| found.coin == coin)
    {
        return Err(Error::Present(coin.outpoint));
    }
    let (header, prime) = (anchor(view)?, coin.prime());
    let is_spent_since = view.backlog()?.iter().any(|(spent, _)| spent == prime);
    if is_spent_since || header.uncommitted_txid() == Some(coin.outpoint.txid) {
        return Err(Error::Uncommitted(coin.outpoint));
    }
    let absence = with_product(engine, view, move |prover, set| {
        prover.prove_absence(set, &prime)
    })?;
    Ok(CoinProof::Absent(AbsenceProof {
        header,
        absence,
        coin,
    }))
}

fn anchor(view: &CoinsView<'_>) -> Result<Anchor, Error> {
    view.anchor
        .clone()
        .ok_or(match view.block == view.anchored {
            true => Error::Genesis,
            false => Error::Unanchored,
        })
}

fn with_product<T: Send + 'static>(
    engine: &Engine,
    view: &CoinsView<'_>,
    prove: impl FnOnce(&Prover, &Product) -> Result<T, ProveError> + Send + 'static,
) -> Result<T, StoreError> {
    let (prover, shutdown) = (&engine.prover, &engine.shutdown);
    let set = prover.product(view, Pool::Proving, shutdown)?;
    let proof = prover.compute(Pool::Proving, shutdown, move |prover| prove(prover, &set))?;
    // The view has been asked already, so a refusal means that it and the product disagree.
    proof.map_err(|error| StoreError::damaged("the coin set", error))
}
