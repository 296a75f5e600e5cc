//! Regtest's block subsidy.

use bitcoin::Amount;

/// Blocks between halvings of the subsidy.
pub const HALVING_INTERVAL: u32 = 150;

/// The new money that the block at `height` may claim.
pub fn subsidy(height: u32) -> Amount {
    let first = Amount::from_int_btc(50).to_sat();
    Amount::from_sat(first.checked_shr(height / HALVING_INTERVAL).unwrap_or(0))
}

/// The subsidies of heights 1 to `height`: the most that the coins at that height can be worth.
pub fn total_subsidy(height: u32) -> Amount {
    (0..=height)
        .step_by(HALVING_INTERVAL as usize)
        .take_while(|&start| subsidy(start) > Amount::ZERO)
        .map(|start| {
            let last = height.min(start + HALVING_INTERVAL - 1);
            // The genesis block's output is no coin.
            subsidy(start) * u64::from(last + 1 - start.max(1))
        })
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn halves_every_150_blocks_down_to_nothing() {
        assert_eq!(subsidy(149), Amount::from_int_btc(50));
        assert_eq!(subsidy(150), Amount::from_int_btc(25));
        assert_eq!(subsidy(64 * 150), Amount::ZERO);
        assert_eq!(subsidy(u32::MAX), Amount::ZERO);
    }

    #[test]
    fn the_total_is_the_sum_of_the_subsidies() {
        let mut sum = Amount::ZERO;
        for height in 0..5_200 {
            assert_eq!(total_subsidy(height), sum, "at height {height}");
            sum += subsidy(height + 1);
        }
        assert_eq!(total_subsidy(u32::MAX), sum);
    }
}
