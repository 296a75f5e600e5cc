//! A child process that cannot outlive its owner.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

/// A running program. Dropping this kills and reaps it.
///
/// No destructor runs when the owner is killed, so the program shares a process group with a
/// guard: a shell that reads a pipe from the owner, and kills the group when that pipe closes.
#[derive(Debug)]
pub(super) struct Process {
    child: Child,
    _guard: Guard,
}

#[derive(Debug)]
struct Guard(Child);

impl Process {
    pub(super) fn spawn(mut command: Command) -> io::Result<Self> {
        let guard = Command::new("/bin/sh")
            .args(["-c", "trap '' HUP INT TERM; read _; kill -s KILL 0"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .map(Guard)?;
        let group = Pid::from_child(&guard.0).as_raw_nonzero().get();
        Ok(Self {
            child: command.process_group(group).spawn()?,
            _guard: guard,
        })
    }

    pub(super) fn pid(&self) -> u32 {
        self.child.id()
    }

    pub(super) fn status(&mut self) -> io::Result<Option<ExitStatus>> {
        self.child.try_wait()
    }

    pub(super) fn signal(&mut self, signal: Signal) -> io::Result<()> {
        // Until it is reaped, the id can be nobody else's.
        if self.status()?.is_none() {
            kill_process(Pid::from_child(&self.child), signal)?;
        }
        Ok(())
    }
}

/// Both calls fail only for a process that is gone already.
fn end(child: &mut Child) {
    let _ = child.kill();
    let _ = child.wait();
}

impl Drop for Process {
    fn drop(&mut self) {
        end(&mut self.child);
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        end(&mut self.0);
    }
}
