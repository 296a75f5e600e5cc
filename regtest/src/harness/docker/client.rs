//! Docker's and Compose's own programs. They find the engine as they always do.

use std::ffi::OsStr;
use std::io::{self, Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::sync::LazyLock;

use crate::harness::process::Process;
use crate::harness::{Error, Result, wait_for};

/// The plugin, or else the program of its own.
static COMPOSE: LazyLock<Option<&[&str]>> = LazyLock::new(|| {
    let spellings: [&[&str]; 2] = [&["docker", "compose"], &["docker-compose"]];
    spellings.into_iter().find(|words| {
        let answer = command(words).arg("version").output();
        answer.is_ok_and(|answer| answer.status.success())
    })
});

/// Runs `docker` with `words` and then `items`, and returns what it prints.
pub(super) fn docker(action: &str, words: &[&str], items: &[impl AsRef<OsStr>]) -> Result<String> {
    let answer = output(action, words, items)?;
    Ok(String::from_utf8_lossy(&answer.stdout).into_owned())
}

/// As [`docker`], for both of its streams. An interrupt does not end it, so it can clean up after one.
pub(super) fn output(action: &str, words: &[&str], items: &[impl AsRef<OsStr>]) -> Result<Output> {
    let answer = command(&["docker"])
        .args(words)
        .args(items)
        .process_group(0)
        .output();
    match answer {
        Ok(answer) if answer.status.success() => Ok(answer),
        Ok(answer) => Err(failure(action, String::from_utf8_lossy(&answer.stderr))),
        Err(cause) => Err(failure(action, format!("cannot run `docker`: {cause}"))),
    }
}

/// Runs Compose on the `file` of `project`. It ends if we do.
pub(super) fn compose(action: &str, project: &str, file: &Path, words: &[String]) -> Result<()> {
    let missing = "neither `docker compose` nor `docker-compose` is installed";
    let mut command = command(COMPOSE.ok_or_else(|| failure(action, missing))?);
    command
        .args(["--project-name", project, "--file"])
        .arg(file)
        .args(words);
    let start = || {
        let said = tempfile::tempfile()?;
        command.stdout(said.try_clone()?).stderr(said.try_clone()?);
        io::Result::Ok((Process::spawn(command)?, said))
    };
    let (mut process, mut said) = start().map_err(Error::io("run Compose"))?;
    let status = wait_for(&format!("Compose to {action}"), || {
        process.status().map_err(Error::io("wait for Compose"))
    })?;
    if status.success() {
        return Ok(());
    }
    let mut text = Vec::new();
    (said.rewind().and_then(|()| said.read_to_end(&mut text)))
        .map_err(Error::io("read what Compose said"))?;
    Err(failure(action, String::from_utf8_lossy(&text)))
}

/// The memory of the engine's machine, which need not be this one.
pub(crate) fn memory_bytes() -> Option<u64> {
    let answer = docker("tell its memory", &["info", "--format"], &["{{.MemTotal}}"]);
    answer.ok()?.trim().parse().ok().filter(|bytes| *bytes > 0)
}

fn command(words: &[&str]) -> Command {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).stdin(Stdio::null());
    command
}

fn failure(action: &str, cause: impl AsRef<str>) -> Error {
    Error::Docker {
        action: action.into(),
        cause: cause.as_ref().trim().into(),
    }
}
