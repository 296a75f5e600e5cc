//! Values that Core writes in JSON otherwise than serde would. Amounts are in [`super::amount`].

use std::fmt::Display;

use serde::{Serialize, Serializer};
use serde_json::Number;

/// Bytes that are written in hex.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hex(pub Vec<u8>);

impl Hex {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().to_vec())
    }
}

impl Serialize for Hex {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(&self.0))
    }
}

/// A float with Core's 16 significant digits, and no point where it is whole. Null if not finite.
#[derive(Debug, Clone, Copy)]
pub struct Float(pub f64);

impl Serialize for Float {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let rounded: f64 = format!("{:.15e}", self.0).parse().unwrap_or(self.0);
        let text = if rounded == 0.0 || (1e-4..1e16).contains(&rounded.abs()) {
            rounded.to_string()
        } else {
            let text = format!("{rounded:e}");
            let (digits, exponent) = text.split_once('e').unwrap_or((&text, "0"));
            format!("{digits}e{:+03}", exponent.parse().unwrap_or(0))
        };
        text.parse::<Number>().ok().serialize(serializer)
    }
}

/// An object whose keys are data, such as txids, in the order given. The keys must differ.
pub struct Object<K, V>(pub Vec<(K, V)>);

impl<K: Serialize, V: Serialize> Serialize for Object<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

/// Written `{}`, where `()` is written `null`.
#[derive(Serialize)]
pub struct EmptyObject {}

/// For `serialize_with`: writes a value as the string that it displays as.
pub fn as_text<S: Serializer>(value: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

#[cfg(test)]
mod tests {
    use serde_json::to_string;

    use super::*;

    #[test]
    fn floats_print_as_in_core() {
        for (value, text) in [
            (0.0, "0"),
            (12.0, "12"),
            (2.0 / 3.0, "0.6666666666666666"),
            (0.1 + 0.2, "0.3"),
            (0.0001, "0.0001"),
            (0.000_025, "2.5e-05"),
            (4.656_542_373_906_924_7e-10, "4.656542373906925e-10"),
            (1e15, "1000000000000000"),
            (1.5e16, "1.5e+16"),
            (f64::NAN, "null"),
        ] {
            assert_eq!(to_string(&Float(value)).unwrap(), text);
        }
    }

    #[test]
    fn an_object_keeps_its_order() {
        let object = Object(vec![("b", Hex::of([0, 255])), ("a", Hex::of([]))]);
        assert_eq!(to_string(&object).unwrap(), r#"{"b":"00ff","a":""}"#);
    }
}
