//! The rules as a list: one variant for each way to break one.

use std::borrow::Cow;

use bitcoin::{Amount, OutPoint, Txid, Wtxid};

use super::Height;

/// A rule that a header breaks.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("its target bits {actual:08x} are not the required {expected:08x}")]
    Target { expected: u32, actual: u32 },
    #[error("its hash does not meet its target")]
    ProofOfWork,
    #[error("its time {time} is not after the median {median} of the blocks before it")]
    TimeTooOld { time: u32, median: u32 },
    #[error("its version {0} is outdated")]
    Version(i32),
}

impl HeaderError {
    pub fn reason(&self) -> Cow<'static, str> {
        match self {
            Self::Target { .. } => "bad-diffbits".into(),
            Self::ProofOfWork => "high-hash".into(),
            Self::TimeTooOld { .. } => "time-too-old".into(),
            Self::Version(version) => format!("bad-version({version:#010x})").into(),
        }
    }

    /// What Core says after the reason.
    pub fn details(&self) -> Cow<'static, str> {
        match self {
            Self::Target { .. } => "incorrect proof of work".into(),
            Self::ProofOfWork => "proof of work failed".into(),
            Self::TimeTooOld { .. } => "block's timestamp is too early".into(),
            Self::Version(version) => format!("rejected nVersion={version:#010x} block").into(),
        }
    }
}

/// A rule that a transaction breaks.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TxError {
    #[error("it has no inputs")]
    NoInputs,
    #[error("it has no outputs")]
    NoOutputs,
    #[error("its {0} bytes without witnesses do not fit in a block")]
    Oversize(usize),
    #[error("an output's value is negative")]
    NegativeOutput,
    #[error("an output's value is above 21 million")]
    OutputTooLarge,
    #[error("its outputs add up to more than 21 million")]
    OutputsTooLarge,
    #[error("it spends {0} twice")]
    DuplicateInput(OutPoint),
    #[error("its coinbase script has {0} bytes, outside 2 to 100")]
    CoinbaseLength(usize),
    #[error("it spends the null outpoint")]
    NullInput,
    #[error("it spends {0}, which does not exist or is spent")]
    MissingInput(OutPoint),
    #[error("tried to spend coinbase at depth {depth}")]
    ImmatureCoinbase { depth: u32 },
    #[error("its inputs add up to more than 21 million")]
    InputsTooLarge,
    #[error("value in ({inputs}) < value out ({outputs})")]
    InputsBelowOutputs { inputs: Amount, outputs: Amount },
    #[error("its lock time is not reached")]
    NotFinal,
    #[error("a relative lock time is not reached")]
    SequenceLocked,
    #[error("{0}: {message}", message = .0.message)]
    Script(Box<ScriptFailure>),
    #[error("it makes {0}, which is already an unspent coin")]
    DuplicateCoin(OutPoint),
}

impl TxError {
    pub fn reason(&self) -> Cow<'static, str> {
        let reason = match self {
            Self::NoInputs => "bad-txns-vin-empty",
            Self::NoOutputs => "bad-txns-vout-empty",
            Self::Oversize(_) => "bad-txns-oversize",
            Self::NegativeOutput => "bad-txns-vout-negative",
            Self::OutputTooLarge => "bad-txns-vout-toolarge",
            Self::OutputsTooLarge => "bad-txns-txouttotal-toolarge",
            Self::DuplicateInput(_) => "bad-txns-inputs-duplicate",
            Self::CoinbaseLength(_) => "bad-cb-length",
            Self::NullInput => "bad-txns-prevout-null",
            Self::MissingInput(_) => "bad-txns-inputs-missingorspent",
            Self::ImmatureCoinbase { .. } => "bad-txns-premature-spend-of-coinbase",
            Self::InputsTooLarge => "bad-txns-inputvalues-outofrange",
            Self::InputsBelowOutputs { .. } => "bad-txns-in-belowout",
            Self::NotFinal | Self::SequenceLocked => "bad-txns-nonfinal",
            Self::Script(failure) => {
                return format!("block-script-verify-flag-failed ({})", failure.message).into();
            }
            Self::DuplicateCoin(_) => "bad-txns-BIP30",
        };
        reason.into()
    }
}

/// The first input of a transaction whose scripts fail. It prints as Core's `CScriptCheck` does.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("input {input} of {txid} (wtxid {wtxid}), spending {outpoint}")]
pub struct ScriptFailure {
    /// The interpreter's own words, which Core puts in brackets after its reason.
    pub message: String,
    pub input: usize,
    pub txid: Txid,
    pub wtxid: Wtxid,
    pub outpoint: OutPoint,
}

/// A rule that a block breaks.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BlockError {
    #[error(transparent)]
    Header(#[from] HeaderError),
    #[error("it has no transactions, or over 1,000,000 bytes without witnesses")]
    Length,
    #[error("its first transaction is no coinbase")]
    NoCoinbase,
    #[error("it has a second coinbase")]
    SecondCoinbase,
    #[error("its weight {0} is above 4,000,000")]
    Weight(u64),
    #[error("its signature operations cost {0}, above 80,000")]
    Sigops(u64),
    #[error("the signature operations in its own scripts cost {0}, above 80,000")]
    LegacySigops(u64),
    #[error("its coinbase script does not start with the height {0}")]
    CoinbaseHeight(Height),
    #[error("its fees add up to more than 21 million")]
    FeesTooLarge,
    #[error("its coinbase pays {paid}, above the {limit} allowed")]
    CoinbaseAmount { paid: Amount, limit: Amount },
    #[error("transaction {txid}: {error}")]
    Transaction { txid: Txid, error: TxError },
    #[error("its accumulator is not that of the coins after it")]
    Accumulator,
}

impl BlockError {
    pub fn reason(&self) -> Cow<'static, str> {
        let reason = match self {
            Self::Header(error) => return error.reason(),
            Self::Length => "bad-blk-length",
            Self::NoCoinbase => "bad-cb-missing",
            Self::SecondCoinbase => "bad-cb-multiple",
            Self::Weight(_) => "bad-blk-weight",
            Self::Sigops(_) | Self::LegacySigops(_) => "bad-blk-sigops",
            Self::CoinbaseHeight(_) => "bad-cb-height",
            Self::FeesTooLarge => "bad-txns-accumulated-fee-outofrange",
            Self::CoinbaseAmount { .. } => "bad-cb-amount",
            Self::Transaction { error, .. } => return error.reason(),
            Self::Accumulator => "bad-accumulator",
        };
        reason.into()
    }

    /// What Core says after the reason.
    pub fn details(&self) -> Cow<'static, str> {
        let details = match self {
            Self::Header(error) => return error.details(),
            Self::Length => "size limits failed",
            Self::NoCoinbase => "first tx is not coinbase",
            Self::SecondCoinbase => "more than one coinbase",
            Self::Weight(_) => "ContextualCheckBlock : weight limit failed",
            Self::Sigops(_) => "too many sigops",
            Self::LegacySigops(_) => "out-of-bounds SigOpCount",
            Self::CoinbaseHeight(_) => "block height mismatch in coinbase",
            Self::FeesTooLarge => "accumulated fee in the block out of range",
            Self::CoinbaseAmount { paid, limit } => {
                let (paid, limit) = (paid.to_sat(), limit.to_sat());
                return format!("coinbase pays too much (actual={paid} vs limit={limit})").into();
            }
            Self::Transaction { txid, error } => return error.details_in_block(*txid).into(),
            Self::Accumulator => return self.to_string().into(),
        };
        details.into()
    }
}

impl TxError {
    /// The fault of a block that holds the transaction `txid` with this fault.
    pub fn in_block(self, txid: Txid) -> BlockError {
        BlockError::Transaction { txid, error: self }
    }

    fn details_in_block(&self, txid: Txid) -> String {
        match self {
            Self::MissingInput(_) => {
                format!("CheckTxInputs: inputs missing/spent in transaction {txid}")
            }
            Self::ImmatureCoinbase { .. }
            | Self::InputsTooLarge
            | Self::InputsBelowOutputs { .. } => format!("{self} in transaction {txid}"),
            Self::NotFinal => format!("non-final transaction {txid}"),
            Self::SequenceLocked => format!("contains a non-BIP68-final transaction {txid}"),
            Self::Script(failure) => failure.to_string(),
            Self::DuplicateCoin(_) => format!("tried to overwrite transaction {txid}"),
            _ => format!("Transaction check failed (tx hash {txid}) {self}"),
        }
    }
}
