//! Amounts in JSON, which never pass through a float.

use std::fmt;

use bitcoin::{Amount, SignedAmount};
use serde::ser::{Error, Serialize, Serializer};
use serde_json::{Number, Value};

/// Why a JSON value is no amount, in Bitcoin Core's words.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum AmountError {
    #[error("Amount is not a number or string")]
    Type,
    #[error("Invalid amount")]
    Syntax,
    #[error("Amount out of range")]
    Range,
}

/// An amount that is written as a JSON number of bitcoins, with all eight decimals.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Btc(SignedAmount);

impl From<Amount> for Btc {
    /// The wire format is signed, so a decoded output may be negative.
    fn from(amount: Amount) -> Self {
        Self(SignedAmount::from_sat(amount.to_sat().cast_signed()))
    }
}

impl From<SignedAmount> for Btc {
    fn from(amount: SignedAmount) -> Self {
        Self(amount)
    }
}

impl fmt::Display for Btc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let satoshis = self.0.to_sat();
        let (sign, size) = (if satoshis < 0 { "-" } else { "" }, satoshis.unsigned_abs());
        write!(f, "{sign}{}.{:08}", size / 100_000_000, size % 100_000_000)
    }
}

impl Serialize for Btc {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // With serde_json's `arbitrary_precision`, a `Number` keeps the digits that it was read from.
        let number: Number = self.to_string().parse().map_err(S::Error::custom)?;
        number.serialize(serializer)
    }
}

/// A number, or a string that holds one, in units of 10^-`decimals`.
pub fn fixed_point(value: &Value, decimals: u32) -> Result<u64, AmountError> {
    let text = match value {
        Value::Number(number) => number.as_str(),
        Value::String(text) => text,
        _ => return Err(AmountError::Type),
    };
    let units = parse(text, decimals).ok_or(AmountError::Syntax)?;
    u64::try_from(units)
        .ok()
        .filter(|&units| units <= Amount::MAX_MONEY.to_sat())
        .ok_or(AmountError::Range)
}

/// JSON's number syntax. `None` also where the result is fractional or has over 18 digits.
fn parse(text: &str, decimals: u32) -> Option<i64> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    let all_digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
    if !all_digits(whole) || !all_digits(fraction) || (whole.len() > 1 && whole.starts_with('0')) {
        return None;
    }
    let exponent = i64::from(exponent.parse::<i32>().ok()?);
    let digits = [whole, fraction].concat();
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        // Core refuses an exponent that would be out of range for a 1.
        return (0..18)
            .contains(&(exponent + i64::from(decimals)))
            .then_some(0);
    }
    let point = i64::try_from(whole.len()).ok()? + exponent + i64::from(decimals);
    let zeros = u32::try_from(point - i64::try_from(significant.len()).ok()?).ok()?;
    let units = significant
        .parse::<i64>()
        .ok()?
        .checked_mul(10_i64.checked_pow(zeros)?)?;
    (units < 10_i64.pow(18)).then_some(sign * units)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(text: &str) -> Result<u64, String> {
        fixed_point(&text.into(), 8).map_err(|error| error.to_string())
    }

    #[test]
    fn every_spelling_is_exact() {
        for (text, satoshis) in [
            ("0", 0),
            ("-0", 0),
            ("0.00000001", 1),
            ("1e-8", 1),
            ("0.1E+1", 100_000_000),
            ("100e-10", 1),
            ("0.29", 29_000_000),
            ("20999999.99999999", 2_099_999_999_999_999),
            ("0.0000000100000000000000000000000000", 1),
            ("0.00000000000000000000000000000001e24", 1),
        ] {
            assert_eq!(read(text), Ok(satoshis), "{text}");
            let number: Value = serde_json::from_str(text).unwrap();
            assert_eq!(fixed_point(&number, 8), Ok(satoshis), "{text}");
        }
    }

    #[test]
    fn what_is_not_an_amount_is_refused() {
        let bad = [
            "",
            ".1",
            "1.",
            "01",
            "+1",
            " 1",
            "1e",
            "0.000000001",
            "1e10",
            "1e99999999999",
        ];
        for text in bad {
            assert_eq!(read(text), Err("Invalid amount".into()), "{text}");
        }
        for text in ["-0.00000001", "21000000.00000001"] {
            assert_eq!(read(text), Err("Amount out of range".into()), "{text}");
        }
    }

    #[test]
    fn amounts_print_with_eight_decimals() {
        for (amount, text) in [
            (Btc::from(Amount::ZERO), "0.00000000"),
            (Amount::from_sat(1).into(), "0.00000001"),
            (SignedAmount::from_sat(-150_000_000).into(), "-1.50000000"),
            (Amount::from_sat(1 << 63).into(), "-92233720368.54775808"),
        ] {
            assert_eq!(serde_json::to_string(&amount).unwrap(), text);
        }
    }

    #[test]
    fn the_decimals_survive_flatten_and_each_form_of_output() {
        #[derive(serde::Serialize)]
        struct Inner {
            fee: Btc,
        }
        #[derive(serde::Serialize)]
        struct Outer {
            #[serde(flatten)]
            inner: Option<Inner>,
        }
        let fee = Amount::ONE_BTC.into();
        let outer = Outer {
            inner: Some(Inner { fee }),
        };
        let expected = r#"{"fee":1.00000000}"#;
        assert_eq!(
            serde_json::value::to_raw_value(&outer).unwrap().get(),
            expected
        );
        assert_eq!(serde_json::to_value(&outer).unwrap().to_string(), expected);
    }

    proptest! {
        #[test]
        fn printed_amounts_read_back(satoshis in 0..=Amount::MAX_MONEY.to_sat()) {
            let printed = serde_json::to_value(Btc::from(Amount::from_sat(satoshis))).unwrap();
            prop_assert_eq!(fixed_point(&printed, 8), Ok(satoshis));
        }
    }
}
