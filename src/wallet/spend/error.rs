//! Why a payment cannot be made. Where clients match on Core's wording, it is kept.

use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Txid};

use crate::mempool::{FeeRate, format_money};
use crate::wallet::WalletError;

const CONSOLIDATE: &str =
    "Please try sending a smaller amount or manually consolidating your wallet's UTXOs";

/// Why a transaction cannot be paid for.
#[derive(Debug, thiserror::Error)]
pub enum FundingError {
    #[error("Transaction must have at least one recipient")]
    NoRecipients,
    #[error("Transaction amount too small")]
    Dust,
    #[error("Insufficient funds")]
    Insufficient,
    #[error("The total exceeds your balance when the {} transaction fee is included.", format_money(*.0))]
    /// With the fee for all but the inputs, as Core gives it.
    InsufficientForFee(Amount),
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
    #[error("Unable to find UTXO for external input {0}")]
    UnknownInput(OutPoint),
    #[error("Not solvable pre-selected input COutPoint({:.10}, {})", .0.txid.to_string(), .0.vout)]
    UnsolvableInput(OutPoint),
    #[error("Input {0} is listed twice")]
    RepeatedInput(OutPoint),
    #[error("The transaction amount is too small to pay the fee")]
    FeeAboveAmount,
    #[error("The transaction amount is too small to send after the fee has been deducted")]
    DustAfterFee,
    #[error(
        "Can't spend unconfirmed version {parent} pre-selected input with a version {child} tx"
    )]
    MixedVersions { parent: Version, child: Version },
    #[error("Transaction too large.")]
    TooLarge,
    #[error("Maximum transaction weight is less than transaction weight without inputs")]
    NoRoomForInputs,
    #[error("Maximum transaction weight is too low, can not accommodate change output")]
    NoRoomForChange,
    #[error("The inputs size exceeds the maximum weight. {CONSOLIDATE}")]
    InputsTooLarge,
    #[error(
        "The combination of the pre-selected inputs and the wallet automatic inputs selection exceeds the transaction maximum weight. {CONSOLIDATE}"
    )]
    TooLargeWithPreset,
    #[error("Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)")]
    FeeTooHigh,
    #[error("Fee rate ({}) is lower than the minimum fee rate setting ({})", per_vbyte(*given), per_vbyte(*least))]
    RateTooLow { given: FeeRate, least: FeeRate },
    #[error("Transaction needs a change address, but we can't generate it.")]
    NoChangeAddress,
    #[error("Transaction(s) are spending the same output more than once")]
    SpentTwice,
    #[error("One or more transaction inputs are missing or have been spent already")]
    MissingInputs,
    #[error("The amounts are out of range")]
    OutOfRange,
    #[error(transparent)]
    Sweep(#[from] SweepError),
    #[error(transparent)]
    Bump(#[from] BumpError),
}

/// Why coins cannot be spent whole.
#[derive(Debug, thiserror::Error)]
pub enum SweepError {
    #[error("Input not available. UTXO ({0}) was already spent.")]
    Spent(OutPoint),
    #[error("Input not found. UTXO ({0}) is not part of wallet.")]
    Foreign(OutPoint),
    #[error(
        "Unable to determine the size of the transaction, the wallet contains unsolvable descriptors"
    )]
    Unsolvable,
    #[error("Total value of UTXO pool too low to pay for transaction, try using lower feerate.")]
    BelowFee,
    #[error(
        "Total value of UTXO pool too low to pay for transaction. Try using lower feerate or excluding uneconomic UTXOs with 'send_max' option."
    )]
    Uneconomic,
    #[error("Assigned more value to outputs than available funds.")]
    Overassigned,
    #[error("Insufficient funds for fees after creating specified outputs.")]
    NoFee,
    #[error("Dynamically assigned remainder results in dust output.")]
    DustShare,
    #[error("Specified output amount to {0} is below dust threshold.")]
    DustAmount(String),
}

/// Why a payment cannot be replaced.
#[derive(Debug, thiserror::Error)]
pub enum BumpError {
    #[error(
        "bumpfee is not available with wallets that have private keys disabled. Use psbtbumpfee instead."
    )]
    WatchOnly,
    #[error(
        "The options 'outputs' and 'original_change_index' are incompatible. You can only either specify a new set of outputs, or designate a change output to be recycled."
    )]
    OutputsAndChange,
    #[error("Change position is out of range")]
    ChangeIndex,
    #[error("{0} is already spent")]
    Spent(OutPoint),
    #[error("Transaction has descendants in the wallet")]
    WalletDescendants,
    #[error("Transaction has descendants in the mempool")]
    MempoolDescendants,
    #[error("Transaction has been mined, or is conflicted with a mined transaction")]
    Settled,
    #[error("Cannot bump transaction {txid} which was already bumped by transaction {by}")]
    Replaced { txid: Txid, by: Txid },
    #[error("Transaction contains inputs that don't belong to this wallet")]
    ForeignInputs,
    #[error(
        "Insufficient total fee {}, must be at least {} (oldFee {} + incrementalFee {})",
        format_money(*fee), format_money(*old_fee + *step), format_money(*old_fee), format_money(*step)
    )]
    FeeTooLow {
        fee: Amount,
        old_fee: Amount,
        step: Amount,
    },
    #[error(
        "Specified or calculated fee {} is too high (cannot be higher than -maxtxfee {})",
        format_money(*fee), format_money(*most)
    )]
    FeeTooHigh { fee: Amount, most: Amount },
    #[error("Unable to create transaction. {0}")]
    Funding(Box<FundingError>),
    #[error("Can't sign transaction.")]
    Unsigned,
}

impl From<SweepError> for WalletError {
    fn from(error: SweepError) -> Self {
        Self::Funding(error.into())
    }
}

impl From<BumpError> for WalletError {
    fn from(error: BumpError) -> Self {
        Self::Funding(error.into())
    }
}

fn per_vbyte(rate: FeeRate) -> String {
    let thousandths = rate.per_kvb().to_sat();
    format!("{}.{:03} sat/vB", thousandths / 1000, thousandths % 1000)
}
