//! The codes of the errors in making a payment.

use crate::api::rpc::prelude::*;
use crate::wallet::FundingError;
use crate::wallet::spend::{BumpError, SweepError};

impl From<FundingError> for RpcError {
    fn from(error: FundingError) -> Self {
        use FundingError::*;
        let code = match &error {
            RepeatedInput(_) | SpentTwice | MissingInputs | OutOfRange => Code::InvalidParameter,
            Sweep(error) => sweep_code(error),
            Bump(error) => bump_code(error),
            _ => Code::Wallet,
        };
        code.with(error)
    }
}

fn sweep_code(error: &SweepError) -> Code {
    use SweepError::*;
    match error {
        Spent(_) | Foreign(_) | DustAmount(_) => Code::InvalidParameter,
        Unsolvable => Code::Wallet,
        BelowFee | Uneconomic | Overassigned | NoFee | DustShare => Code::WalletInsufficientFunds,
    }
}

fn bump_code(error: &BumpError) -> Code {
    use BumpError::*;
    match error {
        Spent(_) => Code::Misc,
        OutputsAndChange
        | ChangeIndex
        | WalletDescendants
        | MempoolDescendants
        | FeeTooLow { .. } => Code::InvalidParameter,
        WatchOnly
        | Settled
        | Replaced { .. }
        | ForeignInputs
        | FeeTooHigh { .. }
        | Funding(_)
        | Unsigned => Code::Wallet,
    }
}
