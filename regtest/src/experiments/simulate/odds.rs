//! Probabilities, worked in logarithms so that long chains neither overflow nor vanish.

pub(super) fn ln_factorial(n: u32) -> f64 {
    (2..=n).map(|factor| f64::from(factor).ln()).sum()
}

/// The chance of `at_least` successes or more in `trials` tries, each with the given `chance`.
pub(super) fn binomial_tail(trials: u32, chance: f64, at_least: u32) -> f64 {
    if at_least == 0 || (chance >= 1.0 && at_least <= trials) {
        return 1.0;
    }
    if chance <= 0.0 || at_least > trials {
        return 0.0;
    }
    let ln_odds = (chance / (1.0 - chance)).ln();
    let mut ln_term = f64::from(trials) * chance.ln();
    let mut tail = 0.0;
    for successes in (at_least..=trials).rev() {
        tail += ln_term.exp();
        ln_term += (f64::from(successes) / f64::from(trials - successes + 1)).ln() - ln_odds;
    }
    tail.min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tails_match_counting() {
        assert!((binomial_tail(4, 0.5, 3) - 5.0 / 16.0).abs() < 1e-12);
        assert!((binomial_tail(3, 0.1, 1) - 0.271).abs() < 1e-12);
        assert_eq!(binomial_tail(3, 1.0, 3), 1.0);
        assert_eq!(binomial_tail(3, 0.0, 1), 0.0);
        assert_eq!(binomial_tail(3, 1.0, 4), 0.0);
    }
}
