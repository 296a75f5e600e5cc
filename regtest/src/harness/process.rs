//! A child process that cannot outlive its owner.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

/// A running program. Dropping this kills and reaps it.
///
/// No destructor runs when the owner is killed, so the program shares a process group with a
/// guard: a shell that reads a pipe from the owner, and kills the group when that pipe closes.
#[derive(Debug)]
pub(crate) struct Process {
    program: Owned,
    _guard: Owned,
}

/// A shell that cleans up if its owner is killed. Dropping this ends it with nothing done.
#[derive(Debug)]
pub(crate) struct Janitor {
    _shell: Owned,
}

impl Janitor {
    /// `script` gets `words` as its parameters.
    pub(crate) fn hire(script: &str, words: &[String]) -> io::Result<Self> {
        let _shell = Owned::spawn(on_owners_end(script).arg("janitor").args(words))?;
        Ok(Self { _shell })
    }
}

/// A shell in a process group of its own, which runs `script` when its pipe from the owner closes.
fn on_owners_end(script: &str) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-c", &format!("trap '' HUP INT TERM; read _; {script}")])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0);
    shell
}

/// A child that is killed and reaped on drop, unless it is released.
#[derive(Debug)]
struct Owned {
    child: Child,
    released: bool,
}

impl Process {
    pub(crate) fn spawn(mut command: Command) -> io::Result<Self> {
        let guard = Owned::spawn(&mut on_owners_end("kill -s KILL 0"))?;
        let group = Pid::from_child(&guard.child).as_raw_nonzero().get();
        Ok(Self {
            program: Owned::spawn(command.process_group(group))?,
            _guard: guard,
        })
    }

    pub(crate) fn pid(&self) -> u32 {
        self.program.child.id()
    }

    pub(crate) fn status(&mut self) -> io::Result<Option<ExitStatus>> {
        self.program.child.try_wait()
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> io::Result<()> {
        // Until it is reaped, the id can be nobody else's.
        if self.status()?.is_none() {
            kill_process(Pid::from_child(&self.program.child), signal)?;
        }
        Ok(())
    }

    /// Ends the guard, and lets the program run on.
    pub(crate) fn release(mut self) {
        self.program.released = true;
        if let Ok(None) = self.status() {
            // It is still our child, and would linger as a zombie if it ended before we do.
            let pid = Pid::from_child(&self.program.child);
            std::thread::spawn(move || waitpid(Some(pid), WaitOptions::empty()));
        }
    }
}

impl Owned {
    fn spawn(command: &mut Command) -> io::Result<Self> {
        Ok(Self {
            child: command.spawn()?,
            released: false,
        })
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        if !self.released {
            // Both calls fail only for a process that is gone already.
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}
