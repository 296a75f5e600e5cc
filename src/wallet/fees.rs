//! The fee rates of a payment.

use super::spend::Limits;
use super::{FundingError, Options, State, Wallet};
use crate::mempool::FeeRate;

/// The longest target that is estimated for, in blocks.
const LONGEST_TARGET: u32 = 1008;

/// What the caller says about the fee.
#[derive(Debug, Clone, Copy)]
pub enum Fee {
    Rate(FeeRate),
    Estimate {
        target: Option<u32>,
        /// By default, a payment that cannot be replaced takes the conservative estimate.
        conservative: Option<bool>,
    },
}

impl Wallet {
    /// As [`Self::fee_rate`], but it refuses a named rate that is too low to be sent.
    pub(super) fn sending_rate(
        &self,
        state: &State,
        options: &Options,
    ) -> Result<(FeeRate, &'static str), FundingError> {
        if let Fee::Rate(given) = options.fee {
            let floor = self.settings.min_fee.unwrap_or(match options.limits {
                Limits::Mempool => FeeRate::ZERO,
                Limits::Core => FeeRate::ONE_PER_VBYTE,
            });
            let now = self.engine.clock.now();
            let least = self.engine.mempool.lock().min_fee_rate(now).max(floor);
            if given < least {
                return Err(FundingError::RateTooLow { given, least });
            }
        }
        Ok(self.fee_rate(state, options))
    }

    /// The rate, and its source in Core's words.
    pub(super) fn fee_rate(&self, state: &State, options: &Options) -> (FeeRate, &'static str) {
        let (target, conservative) = match options.fee {
            Fee::Rate(given) => return (given, "PayTxFee set"),
            Fee::Estimate {
                target,
                conservative,
            } => (target, conservative.unwrap_or(!self.signals(options))),
        };
        let (mempool, now) = (self.engine.mempool.lock(), self.engine.clock.now());
        let settings = &self.settings;
        let (chosen, default_floor) = match state.pay_fee.filter(|_| target.is_none()) {
            Some(set) => ((set, "PayTxFee set"), FeeRate::ZERO),
            None => {
                let target = target.unwrap_or(settings.confirmation_target);
                let chosen = match mempool.estimate_fee(target, conservative, now).rate {
                    Some(rate) => (rate, "Target 85% Threshold"),
                    None => (settings.fallback_fee, "Fallback fee"),
                };
                (chosen, FeeRate::ONE_PER_VBYTE)
            }
        };
        let required =
            (settings.min_fee.unwrap_or(default_floor)).max(mempool.policy().min_relay_fee);
        let floors = [
            (required, "Minimum Required Fee"),
            (mempool.min_fee_rate(now), "Mempool Min Fee"),
        ];
        let raise =
            |held: (FeeRate, _), floor: (FeeRate, _)| if floor.0 > held.0 { floor } else { held };
        floors.into_iter().fold(chosen, raise)
    }

    /// The rate at which change must be worth spending.
    pub(super) fn discard_rate(&self) -> FeeRate {
        let (mempool, now) = (self.engine.mempool.lock(), self.engine.clock.now());
        let most = self.settings.discard_fee;
        let patient = mempool.estimate_fee(LONGEST_TARGET, false, now).rate;
        (patient.unwrap_or(most).min(most)).max(mempool.policy().dust_fee)
    }

    /// Whether the inputs that the wallet adds signal replacement.
    pub(super) fn signals(&self, options: &Options) -> bool {
        options.replaceable.unwrap_or(self.settings.replaceable)
    }
}
