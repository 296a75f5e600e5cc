//! `-daemon`: the program starts itself again in a session of its own, and waits to hear how that went.
//!
//! The child's standard input is a socket, over which it sends [`READY`] or the error that stopped it.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use anyhow::{Context, bail};

/// The child's first argument.
const MARK: &str = "--detached";
const READY: &str = "ready";

/// Starts the node in the background, and returns once it takes calls.
pub fn start(flags: &[OsString]) -> anyhow::Result<()> {
    let (mut ours, theirs) = UnixStream::pair()?;
    let mut child = Command::new(std::env::current_exe()?)
        .args(["node", MARK])
        .args(flags)
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start the background process")?;
    let mut report = String::new();
    ours.read_to_string(&mut report)?;
    if report == READY {
        return Ok(writeln!(io::stdout(), "securePrune starting")?);
    }
    let status = child.wait()?;
    if report.is_empty() {
        bail!("the node ended while it started ({status}); see debug.log");
    }
    bail!(report)
}

/// The process that started this one with `-daemon`.
pub struct Parent(Option<UnixStream>);

impl Parent {
    /// If `flags` are a background child's, takes its mark off them and leaves the parent's session.
    pub fn take(flags: &mut Vec<OsString>) -> io::Result<Option<Self>> {
        if flags.first().is_none_or(|first| first != MARK) {
            return Ok(None);
        }
        flags.remove(0);
        rustix::process::setsid()?;
        Ok(Some(Self(Some(
            io::stdin().as_fd().try_clone_to_owned()?.into(),
        ))))
    }

    /// Lets the parent exit. Only the first report reaches it.
    pub fn report(&mut self, outcome: Result<(), &anyhow::Error>) {
        let text = outcome.map_or_else(|error| format!("{error:#}"), |()| READY.into());
        if let Some(mut socket) = self.0.take() {
            // The parent may have been killed, which is no reason to stop.
            let _ = socket.write_all(text.as_bytes());
            let _ = socket.shutdown(Shutdown::Write);
        }
    }
}
