//! How many confirmations hold off an attacker with a share of the hash power.

use super::odds::{binomial_tail, ln_factorial};
use crate::experiments::report::ensure;
use crate::harness::Result;

/// The deepest confirmation that is worked out.
const MAX_DEPTH: u32 = 1_000_000;

/// A formula for the chance that an attacker's secret chain overtakes the honest one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RaceModel {
    /// Section 11 of the Bitcoin white paper. It takes the honest blocks to arrive in exactly their
    /// expected time, which understates the risk of a deep reorganisation.
    Nakamoto,
    /// Rosenfeld's "Analysis of hashrate-based double-spending", which is exact.
    Rosenfeld,
}

impl RaceModel {
    /// The chance that an attacker with `share` of the hash power undoes `depth` confirmations.
    ///
    /// # Errors
    ///
    /// If `share` is not at least 0 and below 0.5, or `depth` is over a million.
    pub fn risk(self, share: f64, depth: u32) -> Result<f64> {
        ensure(
            (0.0..0.5).contains(&share),
            format!(
                "the attacker's share must be at least 0 and below 0.5, not {share}: \
                 no number of confirmations stops half of the hash power"
            ),
        )?;
        ensure(
            depth <= MAX_DEPTH,
            format!("at most {MAX_DEPTH} confirmations can be worked out"),
        )?;
        Ok(match self {
            _ if depth == 0 => 1.0,
            _ if share == 0.0 => 0.0,
            Self::Nakamoto => nakamoto(share, depth),
            // His sum is twice the chance that the attacker is the first to find `depth` blocks.
            Self::Rosenfeld => 2.0 * binomial_tail(2 * depth - 1, share, depth),
        })
    }

    /// The fewest confirmations that bring the attacker's chance below `risk`.
    ///
    /// # Errors
    ///
    /// If `share` or `risk` is out of range, or a million confirmations are not enough.
    pub fn confirmations(self, share: f64, risk: f64) -> Result<u32> {
        ensure(
            risk > 0.0 && risk < 1.0,
            format!("the risk must be above 0 and below 1, not {risk}"),
        )?;
        let (mut too_few, mut enough) = (0, 1);
        while self.risk(share, enough)? >= risk {
            ensure(
                enough < MAX_DEPTH,
                format!("a share of {share} needs more than {MAX_DEPTH} confirmations"),
            )?;
            (too_few, enough) = (enough, MAX_DEPTH.min(2 * enough));
        }
        while enough - too_few > 1 {
            let middle = too_few.midpoint(enough);
            if self.risk(share, middle)? < risk {
                enough = middle;
            } else {
                too_few = middle;
            }
        }
        Ok(enough)
    }
}

/// Sums, over the attacker's Poisson-distributed progress, the chance of catching up from there.
///
/// The white paper subtracts from one instead, which loses every risk below about 10⁻¹⁵.
fn nakamoto(share: f64, depth: u32) -> f64 {
    let odds = share / (1.0 - share);
    let mean = f64::from(depth) * odds;
    let ln_level = f64::from(depth) * mean.ln() - mean - ln_factorial(depth);
    // Both sums are relative to the term in which the attacker has drawn level, and fall from it.
    let behind = (1..=depth)
        .rev()
        .map(|found| f64::from(found) / f64::from(depth));
    let ahead = (depth + 1..).map(|found| mean / f64::from(found));
    ln_level.exp() * (1.0 + sum_of_products(behind) + sum_of_products(ahead))
}

/// r₁ + r₁r₂ + r₁r₂r₃ + …, until the terms no longer matter.
fn sum_of_products(ratios: impl Iterator<Item = f64>) -> f64 {
    let terms = ratios.scan(1.0, |term, ratio| {
        *term *= ratio;
        Some(*term)
    });
    terms.take_while(|term| *term > 1e-20).sum()
}

#[cfg(test)]
mod tests {
    use super::RaceModel::{Nakamoto, Rosenfeld};

    #[test]
    fn nakamoto_gives_the_white_papers_tables() {
        for (share, depth, risk) in [
            (0.1, 1, 0.2045873),
            (0.1, 5, 0.0009137),
            (0.3, 10, 0.0416605),
        ] {
            assert!((Nakamoto.risk(share, depth).unwrap() - risk).abs() < 1e-7);
        }
        for (share, depth) in [(0.1, 5), (0.25, 15), (0.3, 24), (0.4, 89), (0.45, 340)] {
            assert_eq!(Nakamoto.confirmations(share, 1e-3).unwrap(), depth);
        }
    }

    #[test]
    fn rosenfeld_equals_his_own_sum() {
        let (q, p) = (0.3_f64, 0.7_f64);
        for n in 1..20 {
            let mut ways = 1.0;
            let mut safe = 0.0;
            for m in 0..=n {
                safe += ways * (p.powi(n) * q.powi(m) - p.powi(m) * q.powi(n));
                ways *= f64::from(m + n) / f64::from(m + 1);
            }
            assert!((Rosenfeld.risk(q, n as u32).unwrap() - (1.0 - safe)).abs() < 1e-12);
        }
    }

    #[test]
    fn extremes_have_answers() {
        for model in [Nakamoto, Rosenfeld] {
            assert_eq!(model.confirmations(0.0, 1e-9).unwrap(), 1);
            let depth = model.confirmations(0.1, 1e-100).unwrap();
            assert!(model.risk(0.1, depth).unwrap() > 0.0);
            assert!(model.risk(0.1, depth - 1).unwrap() >= 1e-100);
            assert!(model.confirmations(0.499_999, 1e-9).is_err());
            assert!(model.confirmations(f64::NAN, 0.1).is_err());
        }
    }
}
