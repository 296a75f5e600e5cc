//! Numbers as a reader wants them. Bytes use decimal prefixes: 1 MB is 1,000,000 bytes.

/// A whole number with its thousands grouped.
pub(crate) fn count(value: impl Into<u64>) -> String {
    let digits = value.into().to_string();
    let mut grouped = String::new();
    for (index, digit) in digits.chars().enumerate() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            grouped.push(',');
        }
        grouped.push(digit);
    }
    grouped
}

/// A size, in the largest unit that it fills.
pub(crate) fn bytes(value: u64) -> String {
    if value < 1_000 {
        return format!("{value} B");
    }
    let units = [(1e3, "kB"), (1e6, "MB"), (1e9, "GB"), (1e12, "TB")];
    scaled(value as f64, &units)
}

/// A duration, given in seconds.
pub(crate) fn seconds(value: f64) -> String {
    match value {
        ..120.0 => scaled(value, &[(1e-3, "ms"), (1.0, "s")]),
        ..7_200.0 => scaled(value, &[(60.0, "min")]),
        _ => scaled(value, &[(3_600.0, "h")]),
    }
}

/// A fraction of one, as a percentage.
pub(crate) fn percent(fraction: f64) -> String {
    format!("{:.1}%", fraction * 100.0)
}

/// How `ours` stands to `theirs`, as in "85.0% less".
pub(crate) fn less_or_more(ours: f64, theirs: f64) -> String {
    let saved = 1.0 - ours / theirs;
    let direction = if saved >= 0.0 { "less" } else { "more" };
    format!("{} {direction}", percent(saved.abs()))
}

/// How the time `ours` stands to the time `theirs`, as in "4.20× faster".
pub(crate) fn faster_or_slower(ours: f64, theirs: f64) -> String {
    if ours <= theirs {
        format!("{}× faster", three_digits(theirs / ours))
    } else {
        format!("{}× slower", three_digits(ours / theirs))
    }
}

/// `value` in the last of the ascending `units` that it fills, or else in the first.
fn scaled(value: f64, units: &[(f64, &str)]) -> String {
    let filled = units.iter().rposition(|(size, _)| value >= *size);
    let (size, name) = units[filled.unwrap_or(0)];
    format!("{} {name}", three_digits(value / size))
}

fn three_digits(value: f64) -> String {
    match value {
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ => count(value.round() as u64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_keep_three_digits_and_a_unit() {
        assert_eq!(count(1_234_567_u32), "1,234,567");
        assert_eq!(count(999_u32), "999");
        assert_eq!(bytes(80), "80 B");
        assert_eq!(bytes(375_000_000), "375 MB");
        assert_eq!(bytes(2_500_000_000), "2.50 GB");
        assert_eq!(seconds(0.000_42), "0.42 ms");
        assert_eq!(seconds(82.3), "82.3 s");
        assert_eq!(seconds(82_300.0), "22.9 h");
    }

    #[test]
    fn a_loss_reads_as_a_loss() {
        assert_eq!(less_or_more(15.0, 100.0), "85.0% less");
        assert_eq!(less_or_more(150.0, 100.0), "50.0% more");
        assert_eq!(faster_or_slower(1.0, 4.0), "4.00× faster");
        assert_eq!(faster_or_slower(3.0, 2.0), "1.50× slower");
    }
}
