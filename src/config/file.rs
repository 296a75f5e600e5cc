//! The syntax of `bitcoin.conf`.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

use super::error::{ConfigError, Origin};

/// No configuration comes near this size, so a larger file was named by mistake.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// One `key=value` line.
#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    /// Empty above the first section heading.
    pub section: String,
    pub key: String,
    pub value: String,
    pub origin: Origin,
}

pub fn read(path: &Path) -> Result<Vec<Line>, ConfigError> {
    let unreadable = |cause| ConfigError::Unreadable {
        path: path.to_owned(),
        cause,
    };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(unreadable(io::Error::other("it is larger than 4 MiB")));
    }
    parse(&decode_text(&bytes), path)
}

/// UTF-8 or UTF-16 with any line ending. Bytes that do not decode become U+FFFD, which is harmless in a comment.
pub fn decode_text(bytes: &[u8]) -> String {
    // A byte-order mark overrides this guess. Without one, ASCII in UTF-16 shows by its zeros.
    let guess = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    guess
        .decode(bytes)
        .0
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// Also trims what editors leave unseen: zero-width spaces, the byte-order mark of a file that
/// was appended, and the DOS end-of-file mark.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\x1a'))
}

pub fn parse(text: &str, path: &Path) -> Result<Vec<Line>, ConfigError> {
    let mut section = "";
    let mut lines = Vec::new();
    for (index, whole) in text.lines().enumerate() {
        let origin = Origin::File {
            path: path.to_owned(),
            line: index + 1,
        };
        // The line itself is never quoted, because it may hold a password.
        let refuse = |problem| {
            Err(ConfigError::Syntax {
                origin: origin.clone(),
                problem,
            })
        };
        let (content, comment) = whole
            .split_once('#')
            .map_or((whole, false), |s| (s.0, true));
        let content = trim(content);
        if content.is_empty() {
            continue;
        }
        if content.contains(['\u{fffd}', '\0']) {
            return refuse("the text is neither UTF-8 nor UTF-16; save the file as UTF-8");
        }
        if let Some(name) = content
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            section = trim(name);
            continue;
        }
        if content.starts_with('-') {
            return refuse("options in configuration file must be specified without leading -");
        }
        let Some((key, value)) = content.split_once('=') else {
            return refuse("expected name=value or [section]; a switch is written name=1");
        };
        let (section, key) = match trim(key).split_once('.') {
            Some(prefixed) if section.is_empty() => prefixed,
            _ => (section, trim(key)),
        };
        if key.is_empty() || key.contains(char::is_whitespace) {
            return refuse("expected one option name before the =");
        }
        if comment && key == "rpcpassword" {
            return refuse("using # in rpcpassword can be ambiguous and should be avoided");
        }
        let (section, key, value) = (section.to_owned(), key.to_owned(), trim(value).to_owned());
        lines.push(Line {
            section,
            key,
            value,
            origin,
        });
    }
    Ok(lines)
}
