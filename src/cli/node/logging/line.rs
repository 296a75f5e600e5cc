//! Which events are logged, and how each is written.

use std::fmt::Write;

use tracing::{Event, Level, Metadata};
use tracing_subscriber::field::{MakeVisitor, VisitOutput};
use tracing_subscriber::fmt::format::{DefaultFields, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

use crate::config::ProcessConfig;

/// Core's name for what each module logs. The first match counts.
const CATEGORIES: &[(&str, &str)] = &[
    ("api::rpc::http", "http"),
    ("api::rpc", "rpc"),
    ("api::zmq", "zmq"),
    ("net", "net"),
    ("mempool", "mempool"),
    ("engine::transactions", "mempool"),
    ("engine::snapshots", "prune"),
    ("snapshot", "prune"),
    ("engine", "validation"),
    ("chain", "validation"),
    ("store", "coindb"),
    ("wallet", "walletdb"),
];

fn category(source: &Metadata) -> &'static str {
    let module = source.target().strip_prefix("secureprune::");
    let found = (CATEGORIES.iter()).find(|(path, _)| module.is_some_and(|m| m.starts_with(path)));
    found.map_or("all", |(_, category)| category)
}

/// As in Core, only detail can be switched off.
pub fn is_wanted(config: &ProcessConfig, source: &Metadata) -> bool {
    *source.level() <= config.log_level(category(source))
}

pub fn format(config: &ProcessConfig, event: &Event) -> String {
    let (mut line, source) = (String::new(), event.metadata());
    // Writing to a string cannot fail.
    if config.log_timestamps {
        let _ = SystemTime.format_time(&mut Writer::new(&mut line));
        if let Some(fraction) = line.find('.').filter(|_| !config.log_time_micros) {
            line.replace_range(fraction.., "Z");
        }
        line.push(' ');
    }
    if config.log_thread_names {
        let thread = std::thread::current();
        let _ = write!(line, "[{}] ", thread.name().unwrap_or("unknown"));
    }
    if let Some((file, number)) = source.file().zip(source.line())
        && config.log_source_locations
    {
        let _ = write!(line, "[{file}:{number}] ");
    }
    let _ = match config.log_level_always {
        true => write!(line, "[{}:{}] ", category(source), name(*source.level())),
        false if *source.level() > Level::INFO => {
            write!(line, "{} [{}] ", source.level(), category(source))
        }
        false => write!(line, "{:>5} ", source.level()),
    };
    one_line(&(line + &message(event)))
}

pub fn message(event: &Event) -> String {
    let mut text = String::new();
    let mut fields = DefaultFields::new().make_visitor(Writer::new(&mut text));
    event.record(&mut fields);
    let _ = fields.finish();
    text
}

fn name(level: Level) -> &'static str {
    match level {
        Level::ERROR => "error",
        Level::WARN => "warning",
        Level::INFO => "info",
        Level::DEBUG => "debug",
        Level::TRACE => "trace",
    }
}

/// Escapes control characters, so that text from a peer or a caller cannot forge a line.
fn one_line(event: &str) -> String {
    let mut line = String::with_capacity(event.len());
    for c in event.trim_end_matches('\n').chars() {
        if c.is_control() {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    line + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_stays_on_one_line() {
        assert_eq!(
            one_line("wallet é\nINFO forged\x1b[2J\n"),
            "wallet é\\nINFO forged\\u{1b}[2J\n"
        );
    }
}
