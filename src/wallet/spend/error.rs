//! Why a payment cannot be made. Where clients match on Core's wording, it is kept.

use bitcoin::OutPoint;

use crate::mempool::FeeRate;

/// Why a transaction cannot be paid for.
#[derive(Debug, thiserror::Error)]
pub enum FundingError {
    #[error("Transaction must have at least one recipient")]
    NoRecipients,
    #[error("Transaction amount too small")]
    Dust,
    #[error("Insufficient funds")]
    Insufficient,
    #[error("The total exceeds your balance when the transaction fee is included.")]
    InsufficientForFee,
    #[error(
        "Unconfirmed UTXOs are available, but spending them creates a chain of transactions that will be rejected by the mempool"
    )]
    ChainTooLong,
    #[error("too many unconfirmed transactions in cluster")]
    ClusterTooLarge,
    #[error(
        "The preselected coins total amount does not cover the transaction target. Please allow other inputs to be automatically selected or include more coins manually"
    )]
    PresetTooSmall,
    #[error("Not found pre-selected input {0}")]
    UnknownInput(OutPoint),
    #[error("Not solvable pre-selected input {0}")]
    UnsolvableInput(OutPoint),
    #[error("Input {0} is listed twice")]
    RepeatedInput(OutPoint),
    #[error("The transaction amount is too small to pay the fee")]
    FeeAboveAmount,
    #[error("The transaction amount is too small to send after the fee has been deducted")]
    DustAfterFee,
    #[error("Transaction too large")]
    TooLarge,
    #[error("Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)")]
    FeeTooHigh,
    #[error("Fee rate ({}) is lower than the minimum fee rate setting ({})", per_vbyte(*given), per_vbyte(*least))]
    RateTooLow { given: FeeRate, least: FeeRate },
    #[error("Transaction needs a change address, but we can't generate it.")]
    NoChangeAddress,
}

fn per_vbyte(rate: FeeRate) -> String {
    let thousandths = rate.per_kvb().to_sat();
    format!("{}.{:03} sat/vB", thousandths / 1000, thousandths % 1000)
}
