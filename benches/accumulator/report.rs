//! The printed table.

use std::fmt;

use secureprune_accumulator::backend_name;

/// What a figure should be.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// It is shown for what it explains.
    None,
}

impl Target {
    fn verdict(self, value: f64, unit: &str) -> String {
        let (sign, limit, is_met) = match self {
            Target::AtLeast(limit) => ('≥', limit, value >= limit),
            Target::AtMost(limit) => ('≤', limit, value <= limit),
            Target::None => return String::new(),
        };
        format!(
            "{sign} {limit}{unit}: {}",
            if is_met { "met" } else { "MISSED" }
        )
    }
}

/// Seconds, to three digits.
pub struct Time(pub f64);

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self.0 {
            ..1e-3 => figure(self.0 * 1e6, " µs"),
            ..1.0 => figure(self.0 * 1e3, " ms"),
            _ => figure(self.0, " s"),
        })
    }
}

fn figure(value: f64, unit: &str) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}{unit}")
}

fn line(work: &str, reference: &str, ours: &str, ratio: &str, target: &str) {
    let line = format!("{work:<62} {reference:>9} {ours:>9} {ratio:>7}  {target}");
    println!("{}", line.trim_end());
}

pub fn heading() {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name: &str| {
        info.lines()
            .find_map(|line| Some(line.strip_prefix(name)?.split_once(": ")?.1))
    };
    let mut cpu = field("model name")
        .unwrap_or(std::env::consts::ARCH)
        .to_owned();
    if let Some(family) = field("cpu family") {
        cpu += &format!(" (family {family})");
    }
    println!(
        "CPU: {cpu}, {} threads. Back end: {}.",
        rayon::current_num_threads(),
        backend_name()
    );
}

/// Starts a table whose rows are measured against `reference`.
pub fn section(title: &str, reference: &str) {
    println!();
    line(title, reference, "ours", "ratio", "target");
}

fn times(work: &str, reference: f64, ours: f64, ratio: f64, target: Target) {
    let (reference, ours) = (Time(reference).to_string(), Time(ours).to_string());
    line(
        &format!("  {work}"),
        &reference,
        &ours,
        &figure(ratio, "×"),
        &target.verdict(ratio, "×"),
    );
}

/// How many times as fast as the reference we are.
pub fn speedup(work: &str, reference: f64, ours: f64, target: Target) {
    times(work, reference, ours, reference / ours, target);
}

/// How many times the reference's time we take.
pub fn cost(work: &str, reference: f64, ours: f64, target: Target) {
    times(work, reference, ours, ours / reference, target);
}

/// A figure with nothing beside it.
pub fn amount(work: &str, value: f64, unit: &str, target: Target) {
    line(
        &format!("  {work}"),
        "",
        &figure(value, unit),
        "",
        &target.verdict(value, unit),
    );
}

/// The target of the back end in use, among `targets` by name.
pub fn by_back_end(targets: &[(&str, f64)]) -> Target {
    let found = targets.iter().find(|(name, _)| *name == backend_name());
    found.map_or(Target::None, |(_, ratio)| Target::AtLeast(*ratio))
}
