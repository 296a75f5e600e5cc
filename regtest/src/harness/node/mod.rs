//! One node, from start to end.

mod builder;
mod command;
mod container;
mod history;
mod links;
mod port;
mod resident;
mod status;

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};

use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

pub use self::builder::NodeBuilder;
pub(crate) use self::builder::name as flag_name;
pub(crate) use self::command::Berth;
use self::container::Container;
pub use self::port::Port;
use self::port::loopback;
use self::resident::PidFile;
pub(crate) use self::resident::{LOG_FILE, LOG_MARK_FILE, tidy};
pub use self::status::{Join, Snapshot, Status};
use crate::harness::process::Process;
use crate::harness::wait::explain;
use crate::harness::{Error, Link, Result, Rpc, wait_for, wait_until};

const LOG_TAIL_LINES: usize = 20;

/// A `secureprune` or `bitcoind` process on loopback, with its ports and data directory.
///
/// Dropping it kills the process and removes its temporary files. The process also ends when its
/// owner is killed. In a network on [Docker](crate::Engine::Docker), the process is in a container.
#[derive(Debug)]
pub struct Node {
    // First, so that it ends before its ports and files are released.
    process: Option<Process>,
    settings: NodeBuilder,
    datadir: PathBuf,
    log: PathBuf,
    /// For peers, then for RPC.
    ports: [u16; 2],
    reserved: Vec<Port>,
    /// See [`Berth::inner_ports`].
    inner_ports: Option<[Port; 2]>,
    container: Option<Container>,
    rpc: Rpc,
    /// Only for a node that may outlive this value.
    pid_file: Option<PidFile>,
    scratch: Option<TempDir>,
}

impl Node {
    /// Begins to describe a node that runs `program`: a path, or a name on the `PATH`.
    pub fn builder(program: impl Into<PathBuf>) -> NodeBuilder {
        let program = program.into();
        NodeBuilder {
            shaper: program.clone(),
            link: Link::default(),
            number: None,
            program,
            is_core: false,
            flags: Vec::new(),
            env: Vec::new(),
            datadir: None,
        }
    }

    /// As [`Node::builder`], for Bitcoin Core's `bitcoind`. Such a node can be part of a
    /// [`Network`](crate::Network) in the coinbase form.
    pub fn core(bitcoind: impl Into<PathBuf>) -> NodeBuilder {
        NodeBuilder {
            is_core: true,
            shaper: "secureprune".into(),
            ..Self::builder(bitcoind)
        }
    }

    fn new(settings: NodeBuilder) -> Result<Self> {
        settings.check_link()?;
        let scratch = scratch_dir()?;
        let datadir = settings
            .datadir
            .clone()
            .unwrap_or_else(|| scratch.path().join("data"));
        fs::create_dir_all(&datadir).map_err(Error::file("create", &datadir))?;
        let reserved = [Port::reserve()?, Port::reserve()?];
        let log = scratch.path().join("console.log");
        let mut node = Self::assemble(
            settings,
            datadir,
            log,
            reserved.each_ref().map(Port::number),
        );
        node.reserved = reserved.into();
        node.scratch = Some(scratch);
        Ok(node)
    }

    fn assemble(settings: NodeBuilder, datadir: PathBuf, log: PathBuf, ports: [u16; 2]) -> Self {
        let rpc = settings.client(&datadir, ports[1]);
        let reserved = Vec::new();
        Self {
            process: None,
            settings,
            datadir,
            log,
            ports,
            reserved,
            inner_ports: None,
            container: None,
            rpc,
            pid_file: None,
            scratch: None,
        }
    }

    pub(crate) fn settings(&self) -> &NodeBuilder {
        &self.settings
    }

    /// Whether it was made with [`Node::core`].
    pub fn is_core(&self) -> bool {
        self.settings.is_core
    }

    /// The node's JSON-RPC client.
    pub fn rpc(&self) -> &Rpc {
        &self.rpc
    }

    /// What lies between the node and its peers.
    pub fn link(&self) -> Link {
        self.settings.link
    }

    /// The value of `-datadir`. The chain's files are in its `regtest` folder.
    ///
    /// Those of a container are in its volume, and this folder has only the cookie and the log.
    pub fn datadir(&self) -> &Path {
        &self.datadir
    }

    /// Where peers reach the node. It stays the same across restarts.
    pub fn p2p_addr(&self) -> SocketAddr {
        loopback(self.ports[0])
    }

    /// Where the node answers calls. It stays the same across restarts.
    pub fn rpc_addr(&self) -> SocketAddr {
        loopback(self.ports[1])
    }

    /// The process's id, from its start until it is stopped, killed or waited for.
    pub fn pid(&self) -> Option<u32> {
        if let Some(container) = &self.container {
            return container.pid();
        }
        self.process
            .as_ref()
            .map(Process::pid)
            .or_else(|| self.pid_file.as_ref()?.holder())
    }

    /// Whether the process is alive.
    pub fn is_running(&mut self) -> bool {
        match &mut self.process {
            Some(process) => matches!(process.status(), Ok(None)),
            None => self.pid().is_some(),
        }
    }

    /// The file that [`Node::log`] reads.
    pub fn log_path(&self) -> &Path {
        &self.log
    }

    /// Brings that file up to date. Only a container's is ever behind.
    pub fn update_log(&self) -> Result<()> {
        self.container.iter().try_for_each(Container::update_log)
    }

    /// All that the node has written to standard output and error, over all its runs.
    pub fn log(&self) -> String {
        // What has been collected so far is better than nothing.
        let _ = self.update_log();
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits until the log holds `text`.
    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_until(&format!("{text:?} in the log"), || {
            Ok(self.log().contains(text))
        })
        .map_err(explain(|| self.last_words()))
    }

    /// Waits until the tip is at `height` or above.
    pub fn wait_for_height(&self, height: u32) -> Result<()> {
        wait_until(&format!("height {height}"), || {
            Ok(self.rpc.height()? >= height)
        })
        .map_err(explain(|| self.last_words()))
    }

    /// Waits until the blocks below `height` are pruned.
    pub fn wait_for_prune(&self, height: u32) -> Result<()> {
        wait_until(&format!("pruning below {height}"), || {
            Ok(self.rpc.prune_height()? >= height)
        })
        .map_err(explain(|| self.last_words()))
    }

    /// Waits until the node's tip is that of `other`.
    pub fn wait_for_tip_of(&self, other: &Node) -> Result<()> {
        wait_until("two nodes to share a tip", || {
            Ok(self.rpc.tip()? == other.rpc.tip()?)
        })
        .map_err(explain(|| self.last_words()))
    }

    /// Sets flags for later starts. Each replaces those of the same name.
    pub fn set_flags(&mut self, flags: impl IntoIterator<Item = impl Into<String>>) {
        self.settings
            .replace_flags(flags.into_iter().map(Into::into).collect());
    }

    /// Leaves a flag, such as `-prune`, out of later starts.
    pub fn remove_flag(&mut self, name: &str) {
        self.settings
            .flags
            .retain(|flag| builder::name(flag) != builder::name(name));
    }

    /// Sets an environment variable for later starts.
    pub fn set_env(&mut self, name: impl Into<OsString>, value: impl Into<OsString>) {
        self.settings.env.push((name.into(), value.into()));
    }

    /// Leaves a variable that was set here out of later starts.
    pub fn remove_env(&mut self, name: impl AsRef<OsStr>) {
        self.settings.env.retain(|(set, _)| set != name.as_ref());
    }

    /// Starts the process, and waits until it answers calls.
    ///
    /// If it ends instead, the error is [`Error::Exited`], with the end of its log.
    pub fn start(&mut self) -> Result<()> {
        self.spawn()?;
        self.wait_until_ready().inspect_err(|_| self.kill())
    }

    /// Starts the process and returns at once.
    pub fn spawn(&mut self) -> Result<()> {
        self.prepare()?;
        if let Some(container) = &self.container {
            return container.start();
        }
        if self.inner_ports.is_none() && !self.link().is_perfect() {
            self.inner_ports = Some([Port::reserve()?, Port::reserve()?]);
        }
        let open_log = || {
            let log = File::options().create(true).append(true).open(&self.log);
            log.map_err(Error::file("write", &self.log))
        };
        let input = self.pid_file.as_ref().map(PidFile::claim).transpose()?;
        let mut command = self.settings.command(&Berth {
            datadir: &self.datadir,
            p2p: self.p2p_addr(),
            rpc_port: self.ports[1],
            inner_ports: (self.inner_ports.as_ref()).map(|it| it.each_ref().map(Port::number)),
            flags: &[],
        });
        command.stdin(input.map_or_else(Stdio::null, Stdio::from));
        command.stdout(open_log()?).stderr(open_log()?);
        let failure = Error::file("run", command.get_program().as_ref());
        let process = Process::spawn(command).map_err(failure)?;
        if let Some(pid_file) = &self.pid_file {
            pid_file.record(process.pid())?;
        }
        self.process = Some(process);
        Ok(())
    }

    /// All that comes before a start, which for containers is one start of many.
    pub(crate) fn prepare(&mut self) -> Result<()> {
        if self.is_running() {
            return Err(Error::Invalid("the node is running already".into()));
        }
        self.process = None;
        self.reclaim_ports()?;
        self.rpc = self.settings.client(&self.datadir, self.ports[1]);
        self.enlist()
    }

    /// Waits until a spawned node answers calls.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        let mut refusal = String::new();
        wait_until("the node to start", || {
            if let Some(status) = self.exit_status()? {
                return Err(Error::Exited {
                    status,
                    log: self.log_tail(),
                });
            }
            // The cookie may be missing or stale, the port closed, or the node warming up.
            Ok(self
                .rpc
                .height()
                .inspect_err(|error| refusal = error.to_string())
                .is_ok())
        })
        .map_err(explain(|| format!("{refusal}; {}", self.last_words())))?;
        if self.is_core() && self.rpc.call("getsnapshotinfo", json!([])).is_ok() {
            let path = self.settings.program.display();
            return Err(Error::Invalid(format!(
                "{path} is securePrune, not Bitcoin Core"
            )));
        }
        Ok(())
    }

    /// Ends the process with SIGTERM, and fails unless it exits cleanly.
    ///
    /// A node that is stopped already stays so.
    pub fn stop(&mut self) -> Result<()> {
        if let Some(container) = &self.container {
            return container.stop();
        }
        if self.process.is_none() {
            return self.stop_detached();
        }
        self.signal(Signal::TERM)?;
        match self.wait_for_exit()? {
            status if status.success() => Ok(()),
            status => Err(Error::Exited {
                status,
                log: self.log_tail(),
            }),
        }
    }

    /// Ends the process as `kill -9` does.
    pub fn kill(&mut self) {
        if let Some(container) = &self.container {
            // This fails only where Docker has gone, and its containers with it.
            let _ = container.kill();
        } else if self.process.take().is_none() {
            // This fails only for a detached process that is gone, or no longer ours to signal.
            let _ = self.kill_detached();
        }
    }

    /// Stops the node and starts it again. Its peers must be connected again.
    pub fn restart(&mut self) -> Result<()> {
        self.stop()?;
        self.start()
    }

    /// Waits for the process to end by itself.
    pub fn wait_for_exit(&mut self) -> Result<ExitStatus> {
        let status = wait_for("the node to end", || self.exit_status())
            .map_err(explain(|| self.last_words()))?;
        self.process = None;
        Ok(status)
    }

    fn process(&mut self) -> Result<&mut Process> {
        self.process
            .as_mut()
            .ok_or_else(|| Error::Invalid("the node is not running".into()))
    }

    fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process()?
            .signal(signal)
            .map_err(Error::io("signal the node"))
    }

    fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        if let Some(container) = &self.container {
            return container.exit_status();
        }
        self.process()?
            .status()
            .map_err(Error::io("wait for the node"))
    }

    fn log_tail(&self) -> String {
        tail(&self.log())
    }

    pub(crate) fn last_words(&self) -> String {
        format!("the node's log ends:\n{}", self.log_tail())
    }
}

/// The last lines of a log.
pub(crate) fn tail(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n")
}

impl Drop for Node {
    /// Shows the end of the log when a test fails, since the file is about to go.
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- {}: {}", self.p2p_addr(), self.last_words());
        }
    }
}

/// A new folder, which is removed on drop.
pub(crate) fn scratch_dir() -> Result<TempDir> {
    TempDir::with_prefix("secureprune-")
        .map_err(Error::file("make a directory in", &std::env::temp_dir()))
}
