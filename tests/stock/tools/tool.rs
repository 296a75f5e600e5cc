//! Finding an outside program, running it in a folder of its own, and waiting on it.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use secureprune_regtest::{PATIENCE, Value, wait_for};
use tempfile::TempDir;

use super::process::Process;
use crate::common::say_skipped;

/// The Python that has the packages in this folder's `requirements.txt`.
pub const PYTHON: &str = "SECUREPRUNE_TOOLS_PYTHON";

const LOG: &str = "console.log";
const LOG_TAIL_LINES: usize = 40;

/// The programs that `variables` name. If one is not set, this says that the test is skipped.
pub fn installed<const N: usize>(variables: [&str; N], run_command: &str) -> Option<[PathBuf; N]> {
    let paths = variables.map(|variable| std::env::var_os(variable).unwrap_or_default());
    let Some(missing) = paths.iter().position(|path| path.is_empty()) else {
        return Some(paths.map(PathBuf::from));
    };
    say_skipped(&format!(
        "{}: {} is not set. `./run {run_command}` sets it where it can install the program.",
        std::thread::current().name().unwrap_or("a test"),
        variables[missing],
    ));
    None
}

/// A Python script of this folder. It is isolated, so that nothing turns its assertions off.
pub fn script(python: &Path, name: &str) -> Command {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stock/tools");
    let mut command = command(python);
    command.arg("-I").arg(folder.join(name));
    command
}

/// A command that gets none of the user's settings, such as a proxy.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear();
    command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

/// A running program. A test that fails shows the end of its log.
pub struct Tool {
    // First, so that it ends before its folder goes.
    process: RefCell<Process>,
    name: &'static str,
    home: TempDir,
}

impl Tool {
    /// Runs `command` with `home` as its home and working directory.
    pub fn start(name: &'static str, command: Command, home: TempDir) -> Result<Self> {
        Self::spawn(name, command, home, None)
    }

    fn spawn(
        name: &'static str,
        mut command: Command,
        home: TempDir,
        console: Option<OwnedFd>,
    ) -> Result<Self> {
        let log = File::create(home.path().join(LOG))?;
        command.current_dir(&home).env("HOME", home.path());
        match console {
            Some(console) => command.stdin(console.try_clone()?).stdout(console),
            None => command.stdin(Stdio::null()).stdout(log.try_clone()?),
        };
        command.stderr(log);
        let process = Process::spawn(command).with_context(|| format!("cannot run {name}"))?;
        Ok(Self {
            process: process.into(),
            name,
            home,
        })
    }

    /// Polls until `probe` succeeds. The wait ends early if the program does.
    fn wait_for<T>(&self, what: &str, mut probe: impl FnMut() -> Result<T>) -> Result<T> {
        let what = format!("{what} in {}", self.name);
        let mut last = String::new();
        wait_for(&what, || {
            Ok(match (probe(), self.process.borrow_mut().status()) {
                (Ok(value), _) => Some(Ok(value)),
                (Err(error), Ok(Some(status))) => Some(Err(
                    error.context(format!("no {what}, which ended with {status}"))
                )),
                (Err(error), _) => {
                    last = format!("{error:#}");
                    None
                }
            })
        })
        .with_context(|| last.clone())?
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        self.wait_for(&format!("{text:?}"), || {
            ensure!(self.log().contains(text), "the log lacks it");
            Ok(())
        })
    }

    fn log(&self) -> String {
        let log = fs::read(self.home.path().join(LOG)).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }

    /// Polls until the answer of `probe` [`has`] all that is `wanted`.
    pub fn expect(
        &self,
        wanted: &Value,
        mut probe: impl FnMut() -> Result<Value>,
    ) -> Result<Value> {
        self.wait_for(&wanted.to_string(), || {
            let answer = probe()?;
            ensure!(has(&answer, wanted), "the last answer was {answer}");
            Ok(answer)
        })
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n");
        eprintln!("--- the log of {} ends:\n{tail}", self.name);
    }
}

/// Whether two values are equal, but for fields of an object that `wanted` leaves out.
fn has(answer: &Value, wanted: &Value) -> bool {
    match (answer, wanted) {
        (Value::Object(_), Value::Object(fields)) => {
            (fields.iter()).all(|(name, wanted)| has(&answer[name], wanted))
        }
        (Value::Array(answers), Value::Array(items)) => {
            answers.len() == items.len() && answers.iter().zip(items).all(|(a, b)| has(a, b))
        }
        _ => answer == wanted,
    }
}

/// A library, in a small program of ours that answers each line of words with a line of JSON.
pub struct Shell {
    tool: Tool,
    console: UnixStream,
}

impl Shell {
    pub fn start(name: &'static str, command: Command) -> Result<Self> {
        let (console, theirs) = UnixStream::pair()?;
        console.set_read_timeout(Some(PATIENCE))?;
        let tool = Tool::spawn(name, command, TempDir::new()?, Some(theirs.into()))?;
        Ok(Self { tool, console })
    }

    pub fn ask(&self, request: &str) -> Result<Value> {
        writeln!(&self.console, "{request}")?;
        let mut answer = String::new();
        BufReader::new(&self.console).read_line(&mut answer)?;
        serde_json::from_str(&answer)
            .with_context(|| format!("{} answered {request:?} with {answer:?}", self.tool.name))
    }

    /// Waits until the answer to `status` has these fields.
    pub fn expect(&self, wanted: &Value) -> Result<Value> {
        self.tool.expect(wanted, || self.ask("status"))
    }
}
