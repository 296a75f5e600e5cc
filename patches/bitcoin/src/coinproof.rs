//! Proofs that coins are unspent, or that one is absent, checked against a header alone.
//!
//! [`CoinProof::verify`] ties a statement to a block. Whether that block is on the best chain, and
//! how long ago it was mined, is for the caller's header chain to say.

use std::collections::HashSet;

use bitcoin::{BlockHash, OutPoint};
use secureprune_accumulator::{Absence, Membership};

use crate::coin::Coin;
use crate::encoding::{DecodeError, Input, Output, read_all};
use crate::form::{Anchor, Form};
use crate::header::{Header, has_valid_work};

/// The most coins in a request, and so in a proof.
pub const MAX_COINS: usize = 1_000;

const UNSPENT: u8 = 0;
const ABSENT: u8 = 1;
/// Added to the kind of a proof in the coinbase form.
const COINBASE: u8 = 2;

/// What a prover is asked to show.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Request {
    /// That these outputs are unspent.
    Unspent(Vec<OutPoint>),
    /// That exactly this coin is not in the set.
    Absent(Coin),
}

impl Request {
    /// The payload of `getcoinproof`.
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Unspent(outpoints) => {
                let mut out = vec![UNSPENT];
                out.put_list(outpoints, Output::put);
                out
            }
            Self::Absent(coin) => [vec![ABSENT], coin.to_bytes()].concat(),
        }
    }

    /// Decodes exactly `bytes`.
    ///
    /// # Errors
    /// If they are not a request, or it names more than [`MAX_COINS`] outputs.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        read_all(bytes, Self::read)
    }

    pub(crate) fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        match input.stock()? {
            UNSPENT => input
                .list("the output count", MAX_COINS, Input::stock)
                .map(Self::Unspent),
            ABSENT => input.decode().map(Self::Absent),
            _ => Err(DecodeError::Malformed("unknown kind of coin proof request")),
        }
    }
}

/// Shows that some coins are in the set after a block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UnspentProof<A = Header> {
    /// The block's header, or its anchor.
    pub header: A,
    /// The same 512 bytes for any number of coins.
    pub membership: Membership,
    /// The coins: at least one, and distinct.
    pub coins: Vec<Coin>,
}

/// Shows that one exact coin is not in the set after a block.
///
/// A coin is also absent before it is made, and after a reorganisation gives it another height. It
/// is *spent* only if it was unspent at an ancestor of this block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AbsenceProof<A = Header> {
    /// The block's header, or its anchor.
    pub header: A,
    /// Shows that the coin's prime is no factor of the accumulator's exponent.
    pub absence: Absence,
    /// The coin.
    pub coin: Coin,
}

impl<A> UnspentProof<A> {
    fn verify(&self, anchor: &Anchor) -> Result<(), ProofError> {
        if self.coins.is_empty() {
            return Err(ProofError::NoCoins);
        }
        let mut seen = HashSet::new();
        if let Some(coin) = self.coins.iter().find(|coin| !seen.insert(coin.outpoint)) {
            return Err(ProofError::RepeatedCoin(coin.outpoint));
        }
        let holds = self
            .membership
            .verify(&anchor.accumulator(), &Coin::primes(&self.coins));
        holds.then_some(()).ok_or(ProofError::NotMembers)
    }
}

impl<A> AbsenceProof<A> {
    fn verify(&self, anchor: &Anchor) -> Result<(), ProofError> {
        if anchor.uncommitted_txid() == Some(self.coin.outpoint.txid) {
            return Err(ProofError::OwnReward);
        }
        let prime = self.coin.prime();
        if self.absence.exponent >= *prime.as_bytes() {
            return Err(ProofError::ExponentRange);
        }
        let holds = self.absence.verify(&anchor.accumulator(), &prime);
        holds.then_some(()).ok_or(ProofError::NotAbsent)
    }
}

/// Either kind of proof.
///
/// As it stands it is of the header form. [`form::CoinProof`](crate::form::CoinProof) is of either.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CoinProof<A = Header> {
    /// The coins are unspent.
    Unspent(UnspentProof<A>),
    /// The coin is absent.
    Absent(AbsenceProof<A>),
}

/// Why a proof shows nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// It lists no coin.
    #[error("the proof lists no coins")]
    NoCoins,
    /// It lists this output twice.
    #[error("the proof lists coin {0} twice")]
    RepeatedCoin(OutPoint),
    /// The coins are not shown to be in the header's accumulator.
    #[error("the proof does not show that these coins are in the header's accumulator")]
    NotMembers,
    /// a ≥ U.
    #[error("the proof's exponent is not below the coin's prime")]
    ExponentRange,
    /// The coin is not shown to be missing from the header's accumulator.
    #[error("the proof does not show that the coin is absent from the header's accumulator")]
    NotAbsent,
    /// The coin is of the anchor's own coinbase, so it is outside the accumulator even while unspent.
    #[error("the coin is a reward of the proof's own block, which its commitment does not cover")]
    OwnReward,
    /// The header in a coinbase anchor does not meet its target.
    #[error("the header's proof of work is not valid")]
    ProofOfWork,
    /// It is of this form, and the chain has the other.
    #[error("the proof is of a chain with -commitment={0}")]
    Form(Form),
}

impl<A: Clone + Into<Anchor>> CoinProof<A> {
    /// The header, or the anchor, that the proof speaks of.
    pub fn header(&self) -> &A {
        match self {
            Self::Unspent(proof) => &proof.header,
            Self::Absent(proof) => &proof.header,
        }
    }

    /// The coins that it speaks of.
    pub fn coins(&self) -> &[Coin] {
        match self {
            Self::Unspent(proof) => &proof.coins,
            Self::Absent(proof) => std::slice::from_ref(&proof.coin),
        }
    }

    /// Whether it speaks of just what `request` asks, in the same order.
    pub fn answers(&self, request: &Request) -> bool {
        match (self, request) {
            (Self::Unspent(proof), Request::Unspent(outpoints)) => {
                proof.coins.iter().map(|coin| &coin.outpoint).eq(outpoints)
            }
            (Self::Absent(proof), Request::Absent(coin)) => proof.coin == *coin,
            _ => false,
        }
    }

    /// Checks the proof against its own header, and returns that block's hash.
    ///
    /// Anyone can make up a header, so the caller must find this hash in a chain that it trusts.
    ///
    /// # Errors
    /// If the proof does not hold.
    pub fn verify(&self) -> Result<BlockHash, ProofError> {
        let anchor: Anchor = self.header().clone().into();
        if anchor.form() == Form::Coinbase && !has_valid_work(&anchor.pow_header()) {
            return Err(ProofError::ProofOfWork);
        }
        match self {
            Self::Unspent(proof) => proof.verify(&anchor)?,
            Self::Absent(proof) => proof.verify(&anchor)?,
        }
        Ok(anchor.block_hash())
    }

    /// The wire bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let anchor: Anchor = self.header().clone().into();
        let form = match anchor.form() {
            Form::Header => 0,
            Form::Coinbase => COINBASE,
        };
        let start = |kind: u8| [vec![form + kind], anchor.to_bytes()].concat();
        match self {
            Self::Unspent(proof) => {
                let mut out = start(UNSPENT);
                out.extend(proof.membership.witness.as_bytes());
                out.extend(proof.membership.proof.as_bytes());
                out.put_list(&proof.coins, Output::put);
                out
            }
            Self::Absent(proof) => {
                let mut out = start(ABSENT);
                out.extend(proof.absence.exponent);
                out.extend(proof.absence.witness.as_bytes());
                out.put(&proof.coin);
                out
            }
        }
    }

    /// Reads what follows the first byte of a proof of this `kind`.
    fn read_kind(
        kind: u8,
        input: &mut &[u8],
        read_anchor: impl FnOnce(&mut &[u8]) -> Result<A, DecodeError>,
    ) -> Result<Self, DecodeError> {
        match kind {
            UNSPENT => Ok(Self::Unspent(UnspentProof {
                header: read_anchor(input)?,
                membership: Membership {
                    witness: input.element("the witness W")?,
                    proof: input.element("the proof Q")?,
                },
                coins: input.list("the coin count", MAX_COINS, Input::decode)?,
            })),
            ABSENT => Ok(Self::Absent(AbsenceProof {
                header: read_anchor(input)?,
                absence: Absence {
                    exponent: input.array()?,
                    witness: input.element("the witness B")?,
                },
                coin: input.decode()?,
            })),
            _ => Err(DecodeError::Malformed("unknown kind of coin proof")),
        }
    }
}

impl CoinProof {
    /// Decodes exactly `bytes`, as a proof of the header form. It does not verify the proof.
    ///
    /// # Errors
    /// If they are not a proof, or it lists more than [`MAX_COINS`] coins.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        read_all(bytes, Self::read)
    }

    pub(crate) fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        Self::read_kind(input.stock()?, input, |input| input.decode())
    }
}

impl CoinProof<Anchor> {
    /// [`CoinProof::from_bytes`], for a proof of either form.
    ///
    /// # Errors
    /// Also if its anchor's parts do not fit together.
    pub fn from_any_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        read_all(bytes, Self::read_any)
    }

    pub(crate) fn read_any(input: &mut &[u8]) -> Result<Self, DecodeError> {
        let (form, kind) = match input.stock()? {
            kind @ COINBASE.. => (Form::Coinbase, kind - COINBASE),
            kind => (Form::Header, kind),
        };
        Self::read_kind(kind, input, |input| form.read_anchor(input))
    }

    /// [`CoinProof::verify`], for a chain of this `form`.
    ///
    /// # Errors
    /// Also if the proof is of the other form.
    pub fn verify_in(&self, form: Form) -> Result<BlockHash, ProofError> {
        match self.header().form() {
            own if own == form => self.verify(),
            other => Err(ProofError::Form(other)),
        }
    }
}
