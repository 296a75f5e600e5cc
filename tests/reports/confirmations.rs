use secureprune_regtest::Value;

use crate::common::{fails, secureprune, succeeds};

fn answer(share: &str, risk: &str) -> Value {
    let arguments = ["confirmations", "--json", "-q", share, "-p", risk];
    serde_json::from_str(&succeeds(secureprune().args(arguments))).unwrap()
}

#[test]
fn both_formulas_give_the_known_counts() {
    for (share, risk, nakamoto, rosenfeld) in [("0.45", "1e-4", 461, 754), ("0.3", "0.001", 24, 32)]
    {
        let answer = answer(share, risk);
        assert_eq!(answer["nakamoto"]["confirmations"], nakamoto);
        assert_eq!(answer["rosenfeld"]["confirmations"], rosenfeld);
    }
}

#[test]
fn the_defaults_are_the_papers_case() {
    let text = succeeds(secureprune().arg("confirmations"));
    assert!(text.contains("461") && text.contains("754"), "{text}");
    assert!(text.contains("risk at 500: 1.5e-3"), "{text}");
}

#[test]
fn impossible_questions_are_refused_with_the_reason() {
    for (flag, value, reason) in [
        ("--attacker", "0.5", "no number of confirmations"),
        ("--attacker", "-0.1", "at least 0"),
        ("--attacker", "0.4999999", "more than 1000000 confirmations"),
        ("--risk", "0", "above 0 and below 1"),
        ("--risk", "NaN", "above 0 and below 1"),
        ("--depth", "4000000000", "at most 1000000"),
    ] {
        let error = fails(secureprune().args(["confirmations", flag, value]));
        assert!(error.contains(reason), "{flag} {value}: {error}");
    }
}
