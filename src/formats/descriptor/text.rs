//! What is done to a descriptor as text: its checksum, and its choices of path.

use std::collections::HashSet;

use miniscript::descriptor::checksum::desc_checksum;

use super::{DescriptorError, MAX_LENGTH, MAX_PATHS};

/// The checksum of a descriptor that has none yet.
pub fn checksum(body: &str) -> Result<String, DescriptorError> {
    desc_checksum(body).map_err(|_| DescriptorError::Characters)
}

pub(super) fn strip_checksum(text: &str, required: bool) -> Result<&str, DescriptorError> {
    if text.len() > MAX_LENGTH {
        return Err(DescriptorError::TooLong);
    }
    match text.split_once('#') {
        None if required => Err(DescriptorError::MissingChecksum),
        None => checksum(text).map(|_| text),
        Some((_, given)) if given.contains('#') => Err(DescriptorError::SeveralChecksums),
        Some((_, given)) if given.len() != 8 => Err(DescriptorError::ChecksumLength(given.len())),
        Some((body, given)) => match checksum(body)? {
            computed if computed == given => Ok(body),
            computed => Err(DescriptorError::Checksum {
                given: given.into(),
                computed,
            }),
        },
    }
}

/// One text for each choice in the `<a;b>` of `body` (BIP389).
pub(super) fn expand_paths(body: &str) -> Result<Vec<String>, DescriptorError> {
    let mut pieces = body.split('<');
    let mut texts = Vec::from_iter(pieces.next().map(String::from));
    let mut is_new_key = true;
    for (position, piece) in pieces.enumerate() {
        let (choices, rest) = piece.split_once('>').ok_or(DescriptorError::Multipath)?;
        let choices: Vec<&str> = choices.split(';').collect();
        if position == 0 && choices.len() <= MAX_PATHS {
            texts = vec![texts.concat(); choices.len()];
        }
        let distinct = choices.iter().collect::<HashSet<_>>().len();
        if !is_new_key || distinct < 2 || distinct != choices.len() || distinct != texts.len() {
            return Err(DescriptorError::Multipath);
        }
        is_new_key = rest.contains(',');
        for (text, choice) in texts.iter_mut().zip(choices) {
            text.extend([choice, rest]);
        }
    }
    Ok(texts)
}

/// What `function(…)` encloses.
pub(super) fn argument<'a>(body: &'a str, function: &str) -> Option<&'a str> {
    body.strip_prefix(function)?
        .strip_prefix('(')?
        .strip_suffix(')')
}

/// `body` must be a descriptor that was read or made here, never a caller's unchecked text.
pub fn with_checksum(body: &str) -> String {
    let checksum = checksum(body).expect("a parsed descriptor has only valid characters");
    format!("{body}#{checksum}")
}

/// Splits at the commas that no bracket encloses.
pub(super) fn arguments(text: &str) -> Vec<&str> {
    let mut depth = 0_usize;
    let is_divider = |mark| {
        match mark {
            '(' | '{' => depth += 1,
            ')' | '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        mark == ',' && depth == 0
    };
    text.split(is_divider).collect()
}

/// What stands between the names, numbers and keys of a descriptor.
pub(super) const PUNCTUATION: [char; 5] = ['(', ')', '{', '}', ','];

/// `body` with each name, number or key replaced for which `map` has an answer.
pub(super) fn map_words(body: &str, mut map: impl FnMut(&str) -> Option<String>) -> String {
    let pieces = body.split_inclusive(PUNCTUATION).map(|piece| {
        let word = piece.trim_end_matches(PUNCTUATION);
        map(word).map_or_else(|| piece.into(), |new| new + &piece[word.len()..])
    });
    pieces.collect()
}
