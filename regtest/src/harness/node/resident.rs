//! Nodes that outlive the program that started them, and are found again by their files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{Node, NodeBuilder, Port};
use crate::harness::lock::lock;
use crate::harness::{Error, Result, wait_for, wait_within};

const PID_FILE: &str = "node.pid";
pub(crate) const LOG_FILE: &str = "console.log";
/// How far a container's log has been copied to that file.
pub(crate) const LOG_MARK_FILE: &str = "console.mark";
pub(super) const CHAIN_FOLDER: &str = "regtest";
/// How long a node may take to stop before it is killed.
const GRACE: Duration = Duration::from_secs(60);

/// A file that names a process, and is locked for exactly as long as that process lives.
///
/// The process gets the locked file as its standard input and so holds the lock without knowing.
/// The system lets go when it ends, however it ends, so a stale id is never believed.
#[derive(Debug)]
pub(super) struct PidFile(PathBuf);

impl PidFile {
    /// Locks and empties the file, for a process that is about to start.
    pub(super) fn claim(&self) -> Result<File> {
        let failure = || Error::file("lock", &self.0);
        let file = File::options()
            .create(true)
            .read(true)
            .append(true)
            .open(&self.0);
        let file = file.map_err(failure())?;
        // A reader holds the lock for a moment.
        lock(&file, &self.0)?;
        file.set_len(0).map_err(failure())?;
        Ok(file)
    }

    pub(super) fn record(&self, pid: u32) -> Result<()> {
        let file = File::options().append(true).open(&self.0);
        file.and_then(|mut file| writeln!(file, "{pid}"))
            .map_err(Error::file("write", &self.0))
    }

    /// The id of the process, while it lives.
    pub(super) fn holder(&self) -> Option<u32> {
        let mut file = File::open(&self.0).ok()?;
        let Err(TryLockError::WouldBlock) = file.try_lock_shared() else {
            return None;
        };
        let mut text = String::new();
        file.read_to_string(&mut text).ok()?;
        text.trim().parse().ok()
    }

    fn signal(&self, signal: Signal) -> io::Result<()> {
        let Some(pid) = self.holder() else {
            return Ok(());
        };
        let target = i32::try_from(pid).ok().and_then(Pid::from_raw);
        match target.filter(|_| self.is_input_of(pid)) {
            Some(target) => Ok(kill_process(target, signal)?),
            None => Err(io::Error::other(format!("process {pid} is not this node"))),
        }
    }

    /// Guards against an id from another container, where the system can tell.
    fn is_input_of(&self, pid: u32) -> bool {
        let identity = |path: &Path| fs::metadata(path).map(|file| (file.dev(), file.ino())).ok();
        let input = identity(format!("/proc/{pid}/fd/0").as_ref());
        !Path::new("/proc/self/fd").exists() || (input.is_some() && input == identity(&self.0))
    }
}

impl Node {
    /// A handle on the node that lives in `datadir`, running or not. It touches no file.
    pub(crate) fn resident(settings: NodeBuilder, datadir: PathBuf, ports: [u16; 2]) -> Self {
        let (log, pid_file) = (datadir.join(LOG_FILE), PidFile(datadir.join(PID_FILE)));
        let mut node = Self::assemble(settings, datadir, log, ports);
        node.pid_file = Some(pid_file);
        node
    }

    /// Makes the directory of a new resident node. It must not exist, so all in it is ours.
    pub(crate) fn settle(settings: NodeBuilder, datadir: PathBuf) -> Result<Self> {
        settings.check_link()?;
        let reserved = [Port::reserve()?, Port::reserve()?];
        fs::create_dir(&datadir).map_err(Error::file("create", &datadir))?;
        let mut node = Self::resident(settings, datadir, reserved.each_ref().map(Port::number));
        node.reserved = reserved.into();
        Ok(node)
    }

    /// Takes its former ports again, or others where those have gone to someone else.
    pub(super) fn reclaim_ports(&mut self) -> Result<()> {
        for number in &mut self.ports {
            if !self.reserved.iter().any(|port| port.number() == *number) {
                let port = Port::claim(*number).or_else(|_| Port::reserve())?;
                *number = port.number();
                self.reserved.push(port);
            }
        }
        Ok(())
    }

    /// Lets a resident node's process go on after this value is dropped.
    pub(crate) fn detach(&mut self) {
        if let Some(process) = self.process.take() {
            process.release();
        }
    }

    /// Ends a detached process: by asking, and by force if it takes too long.
    pub(super) fn stop_detached(&self) -> Result<()> {
        // With no process there is no wait, which an interrupt would fail.
        let Some(pid_file) = self.pid_file.as_ref().filter(|_| self.pid().is_some()) else {
            return Ok(());
        };
        if pid_file.signal(Signal::TERM).is_err() && pid_file.holder().is_some() {
            self.rpc.with_timeout(Some(GRACE)).call("stop", json!([]))?;
        }
        let ended = || Ok(pid_file.holder().is_none().then_some(()));
        match wait_within(GRACE, "the node to stop", ended) {
            Err(Error::Timeout { .. }) => self.kill_detached(),
            outcome => outcome,
        }
    }

    pub(super) fn kill_detached(&self) -> Result<()> {
        let Some(pid_file) = &self.pid_file else {
            return Ok(());
        };
        pid_file
            .signal(Signal::KILL)
            .map_err(Error::io("kill the node"))?;
        wait_for("the node to end", || {
            Ok(pid_file.holder().is_none().then_some(()))
        })
    }

    /// Deletes what the harness and the node made. Anything else stays, and its folder with it.
    pub(crate) fn erase(&self) -> Result<()> {
        if self.datadir.is_symlink() {
            return Ok(());
        }
        let chain = self.datadir.join(CHAIN_FOLDER);
        tidy(fs::remove_dir_all(&chain), &chain)?;
        for file in [LOG_FILE, LOG_MARK_FILE, PID_FILE].map(|name| self.datadir.join(name)) {
            tidy(fs::remove_file(&file), &file)?;
        }
        tidy(fs::remove_dir(&self.datadir), &self.datadir)
    }
}

/// Judges a deletion: what is gone already, or holds someone else's files, is no failure.
pub(crate) fn tidy(outcome: io::Result<()>, path: &Path) -> Result<()> {
    use io::ErrorKind::{DirectoryNotEmpty, NotFound};
    match outcome {
        Err(error) if matches!(error.kind(), NotFound | DirectoryNotEmpty) => Ok(()),
        outcome => outcome.map_err(Error::file("delete", path)),
    }
}
