//! The shell commands that flags such as `-blocknotify` name.
//!
//! A command shares the node's standard output and error, as in Core. It inherits none of the
//! node's sockets and files, which are all closed on `exec`.

use std::collections::VecDeque;
use std::io;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::Errno;
use tracing::warn;

/// How often to look for commands that have ended, while any run.
const REAP_INTERVAL: Duration = Duration::from_millis(20);

static LAUNCHER: Launcher = Launcher::new(512, 100_000);

/// Starts `command` without waiting for it, so it is safe to call under any lock. A failure is
/// logged under the name of `flag`, such as `-blocknotify`.
///
/// Commands start in order and run side by side. While 512 are running, up to 100,000 more wait
/// for a place, and any beyond those are dropped.
pub fn start(flag: &'static str, command: String) {
    LAUNCHER.start(flag, command);
}

/// Waits, for at most `limit`, until every command given to [`start`] has begun.
pub fn flush(limit: Duration) {
    LAUNCHER.flush(limit);
}

/// Runs `commands` side by side, each to its end. A failure is logged under the name of `flag`.
pub fn run_all(flag: &str, commands: &[String]) {
    let children: Vec<_> = commands.iter().map(|command| spawn(command)).collect();
    for child in children {
        report(flag, child.and_then(|mut child| child.wait()));
    }
}

/// `text` as one word, in which the shell expands nothing.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r#"'"'"'"#))
}

fn spawn(command: &str) -> io::Result<Child> {
    Command::new("/bin/sh")
        .args(["-c", command])
        .stdin(Stdio::null())
        .spawn()
}

fn report(flag: &str, outcome: io::Result<ExitStatus>) {
    match outcome {
        Ok(status) if status.success() => {}
        Ok(status) => warn!("{flag} failed: {status}"),
        Err(cause) => warn!("{flag} could not start: {cause}"),
    }
}

/// One thread, which starts commands and reaps them.
struct Launcher {
    max_running: usize,
    max_waiting: usize,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    /// Each command with its flag. It stays here until it has begun.
    waiting: VecDeque<(&'static str, String)>,
    has_thread: bool,
    /// Whether the log has been told of an overflow since the queue was last empty.
    has_overflowed: bool,
}

impl Launcher {
    const fn new(max_running: usize, max_waiting: usize) -> Self {
        Self {
            max_running,
            max_waiting,
            state: Mutex::new(State {
                waiting: VecDeque::new(),
                has_thread: false,
                has_overflowed: false,
            }),
            changed: Condvar::new(),
        }
    }

    fn start(&'static self, flag: &'static str, command: String) {
        if command.is_empty() {
            return;
        }
        let mut state = self.state.lock();
        if state.waiting.len() >= self.max_waiting {
            if !std::mem::replace(&mut state.has_overflowed, true) {
                let waiting = self.max_waiting;
                warn!("Dropping {flag} commands, because {waiting} wait for earlier ones to end");
            }
            return;
        }
        state.waiting.push_back((flag, command));
        if !state.has_thread {
            let builder = thread::Builder::new().name("commands".into());
            match builder.spawn(|| self.work()) {
                Ok(_) => state.has_thread = true,
                Err(cause) => warn!("{flag} must wait for a thread to start it: {cause}"),
            }
        }
        self.changed.notify_all();
    }

    fn flush(&self, limit: Duration) {
        let mut state = self.state.lock();
        self.changed
            .wait_while_for(&mut state, |state| !state.waiting.is_empty(), limit);
        if !state.waiting.is_empty() {
            let count = state.waiting.len();
            warn!("{count} notification commands have not started");
        }
    }

    fn work(&self) {
        let mut running = Vec::new();
        let mut state = self.state.lock();
        loop {
            let has_place = running.len() < self.max_running;
            let next = state.waiting.front().filter(|_| has_place).cloned();
            let is_done = MutexGuard::unlocked(&mut state, || {
                reap(&mut running);
                next.is_some_and(|(flag, command)| launch(flag, &command, &mut running))
            });
            if is_done {
                state.waiting.pop_front();
            } else if running.is_empty() && state.waiting.is_empty() {
                self.changed.wait(&mut state);
            } else {
                self.changed.wait_for(&mut state, REAP_INTERVAL);
            }
            if state.waiting.is_empty() {
                state.has_overflowed = false;
                self.changed.notify_all();
            }
        }
    }
}

/// Whether `command` is dealt with. It is not if the system has no room for another process until
/// one of those `running` ends.
fn launch(flag: &'static str, command: &str, running: &mut Vec<(&'static str, Child)>) -> bool {
    let is_crowded = |cause| matches!(cause, Some(Errno::AGAIN | Errno::NOMEM));
    match spawn(command) {
        Ok(child) => running.push((flag, child)),
        Err(cause) if is_crowded(Errno::from_io_error(&cause)) && !running.is_empty() => {
            return false;
        }
        Err(cause) => report(flag, Err(cause)),
    }
    true
}

fn reap(running: &mut Vec<(&'static str, Child)>) {
    running.retain_mut(|(flag, child)| match child.try_wait() {
        Ok(None) => true,
        Ok(Some(status)) => {
            report(flag, Ok(status));
            false
        }
        // The system reaps them itself if the node was started with SIGCHLD ignored.
        Err(_) => false,
    });
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::time::Instant;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    fn wait_until(holds: impl Fn() -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !holds() {
            assert!(Instant::now() < deadline);
            thread::sleep(REAP_INTERVAL);
        }
    }

    #[test]
    fn quoted_text_reaches_the_command_as_it_is() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("it's here");
        for text in ["", "a  b", "'; echo x; '", "$(echo x) `echo y` \\ \"*\n é"] {
            let to = quote(path.to_str().unwrap());
            run_all("-test", &[format!("printf %s {} > {to}", quote(text))]);
            assert_eq!(fs::read_to_string(&path).unwrap(), text);
        }
    }

    #[test]
    fn commands_run_side_by_side_then_wait_then_are_dropped() {
        static SMALL: Launcher = Launcher::new(2, 2);
        let dir = tempfile::tempdir().unwrap();
        let (gate, has_begun) = (dir.path().join("gate"), |name| {
            dir.path().join(name).exists()
        });
        fs::write(&gate, "").unwrap();
        let start = |name| {
            let dir = quote(dir.path().to_str().unwrap());
            let command = format!("cd {dir}; : > {name}; while [ -e gate ]; do sleep 0.05; done");
            SMALL.start("-test", command);
        };
        ["a", "b"].into_iter().for_each(start);
        SMALL.flush(PATIENCE);
        wait_until(|| has_begun("a") && has_begun("b"));

        ["c", "d", "e"].into_iter().for_each(start);
        SMALL.flush(REAP_INTERVAL * 3);
        assert_eq!(SMALL.state.lock().waiting.len(), 2);
        fs::remove_file(&gate).unwrap();
        wait_until(|| has_begun("c") && has_begun("d"));
        assert!(!has_begun("e"));
    }
}
