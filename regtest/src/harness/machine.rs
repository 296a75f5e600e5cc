//! Readings from Linux's `/proc`. On other systems each is `None`, and reports leave it blank.

use std::fs;

use crate::harness::Node;

/// Linux reports process times in these units, whatever its own clock rate.
const TICKS_PER_SECOND: f64 = 100.0;

/// Counts the user and system time that a node uses, in all its threads.
///
/// A reading is in whole ticks of 10 ms. Over many readings, the rounding evens out.
pub(crate) struct CpuMeter<'a> {
    node: &'a Node,
    start: Option<f64>,
}

impl<'a> CpuMeter<'a> {
    pub(crate) fn start(node: &'a Node) -> Self {
        Self {
            node,
            start: cpu_seconds(node),
        }
    }

    pub(crate) fn seconds(&self) -> Option<f64> {
        Some(cpu_seconds(self.node)? - self.start?)
    }
}

fn cpu_seconds(node: &Node) -> Option<f64> {
    parse_cpu_seconds(&fs::read_to_string(format!("/proc/{}/stat", node.pid()?)).ok()?)
}

/// The most memory that a node has had resident.
pub(crate) fn peak_memory_bytes(node: &Node) -> Option<u64> {
    size_field(&format!("/proc/{}/status", node.pid()?), "VmHWM")
}

/// The memory that new processes can have, within the limit of any container that we run in.
pub(crate) fn available_memory_bytes() -> Option<u64> {
    let limits = ["memory.max", "memory/memory.limit_in_bytes"].map(|file| {
        let text = fs::read_to_string(format!("/sys/fs/cgroup/{file}")).ok()?;
        text.trim().parse().ok()
    });
    let free = size_field("/proc/meminfo", "MemAvailable");
    limits.into_iter().chain([free]).flatten().min()
}

fn size_field(path: &str, name: &str) -> Option<u64> {
    let value = field(path, name)?;
    Some(value.strip_suffix(" kB")?.parse::<u64>().ok()? * 1_024)
}

/// The cores that this process may use. This one reading works without `/proc` too.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub(crate) fn cpu_model() -> Option<String> {
    field("/proc/cpuinfo", "model name")
}

/// How many threads wanted a core, on average over the last minute.
pub(crate) fn load_average() -> Option<f64> {
    fs::read_to_string("/proc/loadavg")
        .ok()?
        .split(' ')
        .next()?
        .parse()
        .ok()
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim().into())
}

fn parse_cpu_seconds(stat: &str) -> Option<f64> {
    // The second field is the program's name, which may hold anything. The times are fields 14 and 15.
    let (_, after_name) = stat.rsplit_once(')')?;
    let mut fields = after_name
        .split_whitespace()
        .skip(11)
        .map(str::parse::<f64>);
    Some((fields.next()?.ok()? + fields.next()?.ok()?) / TICKS_PER_SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_found_after_an_awkward_name() {
        let stat = "7 (a) b c) S 1 7 7 0 -1 4194304 90 0 0 0 150 25 3 4 20 0 1 0";
        assert_eq!(parse_cpu_seconds(stat), Some(1.75));
        assert_eq!(parse_cpu_seconds("7 (a) S 1"), None);
    }
}
