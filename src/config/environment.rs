//! `SECUREPRUNE_ARGS`: default flags, for harnesses that let you choose only the program.

use std::ffi::{OsStr, OsString};

use super::error::{ConfigError, Origin};

pub const VARIABLE: &str = "SECUREPRUNE_ARGS";

/// The flags whose values the log must not show.
const SECRET: [&str; 4] = ["rpcauth", "rpcpassword", "rpcuser", "torpassword"];

/// The variable's value, which is empty if it is not set.
pub fn default_flags() -> OsString {
    std::env::var_os(VARIABLE).unwrap_or_default()
}

/// Splits `text` as a shell would, with no expansion.
pub fn words(text: &OsStr) -> Result<Vec<String>, ConfigError> {
    // The text itself is never quoted, because it may hold a password.
    let refuse = |problem| ConfigError::Syntax {
        origin: Origin::Environment,
        problem,
    };
    let text = text.to_str().ok_or(refuse("the text is not UTF-8"))?;
    let words = shlex::split(&text.replace("\r\n", "\n")).ok_or(refuse(
        "a quote is not closed, or a backslash ends the text",
    ))?;
    match words.iter().all(|word| word.starts_with('-')) {
        true => Ok(words),
        false => Err(refuse(
            "each word must be a flag, written -name=value; quote a value that has spaces",
        )),
    }
}

/// How the log shows a flag. No `value` is a negation.
pub fn shown(name: &str, value: Option<&str>) -> String {
    match value {
        None => format!("-no{name}"),
        Some("") => format!("-{name}"),
        Some(_) if SECRET.contains(&name) => format!("-{name}=****"),
        Some(value) if value.contains(char::is_whitespace) => format!("-{name}={value:?}"),
        Some(value) => format!("-{name}={value}"),
    }
}
