//! What Docker says of a project's containers.

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use super::client::docker;
use crate::harness::Result;

const FORMAT: &str = "{{.Name}} {{.State.Pid}} {{.State.ExitCode}}\
    {{range $name, $_ := .NetworkSettings.Networks}} {{$name}}{{end}}";
/// A reading is used again for this long, or for this multiple of the time that it took.
const SHELF_LIFE: Duration = Duration::from_millis(300);
const SHELF_FACTOR: u32 = 4;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct State {
    /// 0 unless it runs.
    pid: u32,
    exit_code: u8,
    pub networks: Vec<String>,
}

/// The containers that have a label, by name.
#[derive(Debug)]
pub(super) struct Reading {
    pub states: HashMap<String, State>,
    good_until: Instant,
}

impl State {
    pub(crate) fn pid(&self) -> Option<u32> {
        Some(self.pid).filter(|pid| *pid != 0)
    }

    pub(crate) fn exit_status(&self) -> Option<ExitStatus> {
        (self.pid == 0).then(|| ExitStatus::from_raw(i32::from(self.exit_code) << 8))
    }
}

impl Reading {
    pub(super) fn take(filter: &str) -> Result<Self> {
        let start = Instant::now();
        // Another command may remove a container between the two steps.
        let text = inspect(filter).or_else(|_| inspect(filter))?;
        Ok(Self {
            states: text.lines().filter_map(parse).collect(),
            good_until: Instant::now() + SHELF_LIFE.max(start.elapsed() * SHELF_FACTOR),
        })
    }

    pub(super) fn is_fresh(&self) -> bool {
        Instant::now() < self.good_until
    }
}

fn inspect(filter: &str) -> Result<String> {
    let ids = docker(
        "list the containers",
        &["ps", "--all", "--quiet", "--filter"],
        &[filter],
    )?;
    match Vec::from_iter(ids.lines()) {
        ids if ids.is_empty() => Ok(String::new()),
        ids => docker(
            "describe the containers",
            &["container", "inspect", "--format", FORMAT],
            &ids,
        ),
    }
}

fn parse(line: &str) -> Option<(String, State)> {
    let mut words = line.trim_start_matches('/').split(' ');
    let name = words.next()?.into();
    let state = State {
        pid: words.next()?.parse().ok()?,
        exit_code: words.next()?.parse().unwrap_or(u8::MAX),
        networks: words.map(String::from).collect(),
    };
    Some((name, state))
}
