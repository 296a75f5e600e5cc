//! `secureprune node`: the process around a node, from its flags to its exit.

mod daemon;
mod hooks;
mod logging;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::Context as _;
use rustix::process::{Resource, getrlimit, setrlimit};
use secureprune_accumulator::backend_name;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use self::daemon::Parent;
use self::logging::Log;
use crate::api::{rpc, zmq};
use crate::config::{self, Config};
use crate::engine::Engine;
use crate::node::Node;
use crate::store::DataDir;

/// tokio only moves bytes here; all the work is on other threads.
const IO_THREADS: usize = 2;
/// Threads that may block besides those of RPC calls, so that calls cannot starve the rest.
const SPARE_THREADS: usize = 512;
/// The open files to ask for, sockets included.
const OPEN_FILES: u64 = 8192;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    /// bitcoind's flags; -help lists them
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    flags: Vec<OsString>,
}

pub fn run(Args { mut flags }: Args) -> anyhow::Result<ExitCode> {
    if let Some(mut parent) = Parent::take(&mut flags)? {
        let outcome = Config::load(&flags).map_err(Into::into);
        let outcome = outcome.and_then(|config| serve(config, || parent.report(Ok(()))));
        outcome.inspect_err(|error| parent.report(Err(error)))?;
    } else if let Some(text) = config::requested_text(&flags)? {
        io::stdout().write_all(text.as_bytes())?;
    } else {
        let config = Config::load(&flags)?;
        if config.process.daemon {
            daemon::start(&flags)?;
        } else {
            serve(config, || ())?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Runs the node until it stops, and calls `on_ready` once it takes calls.
fn serve(config: Config, on_ready: impl FnOnce()) -> anyhow::Result<()> {
    // Those that come during the start are kept until there is a node to stop.
    let signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
    // Nothing is written before this: a directory that is refused stays as it was.
    let datadir = DataDir::lock(&config.chain_dir)?;
    let log = Log::start(&config.process)?;
    info!(
        "securePrune {} in {}",
        env!("CARGO_PKG_VERSION"),
        config.chain_dir.display()
    );
    info!("Using the {} arithmetic back end", backend_name());
    config.notes.iter().for_each(|note| info!("{note}"));
    allow_more_files();

    let outcome = operate(config, datadir, (signals, log), on_ready);
    match &outcome {
        Ok(()) => info!("Shutdown done"),
        Err(fault) => error!("{fault:#}"),
    }
    outcome
}

/// Under the usual limit of 1,024, callers and peers could leave the store no file to open.
fn allow_more_files() {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(OPEN_FILES).min(OPEN_FILES);
    if limit.current.is_some_and(|current| current < wanted) {
        limit.current = Some(wanted);
        if let Err(cause) = setrlimit(Resource::Nofile, limit) {
            warn!("Cannot raise the limit on open files to {wanted}: {cause}");
        }
    }
}

fn operate(
    config: Config,
    datadir: DataDir,
    (signals, log): (Signals, Arc<Log>),
    on_ready: impl FnOnce(),
) -> anyhow::Result<()> {
    let pid_file = config
        .process
        .pid_file
        .clone()
        .map(PidFile::write)
        .transpose()?;
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.max_blocking_threads(rpc::MAX_CALLS + SPARE_THREADS);
    let runtime = builder.worker_threads(IO_THREADS).enable_all().build()?;
    // Ports first, so that one in use is found before the chain is touched.
    let publisher = runtime.block_on(zmq::Publisher::bind(&config.zmq))?;
    let server = runtime.block_on(rpc::Server::bind(&config.rpc))?;
    let node = Arc::new(Node::open(datadir, config, runtime.handle())?);
    let engine = node.engine.clone();
    publisher.follow(&engine.events);
    let watching =
        hooks::install(&node.config.process, &engine).and_then(|()| watch(signals, log, engine));
    if let Err(cause) = watching {
        node.engine
            .shutdown
            .fail(&format_args!("cannot start a thread: {cause}"));
    } else {
        info!("Done loading");
        on_ready();
    }

    let context = rpc::Context::new(node.clone());
    let waiting = context.clone();
    let stopped = runtime.spawn_blocking(move || {
        // `close` reports the fault, if there is one.
        let _ = waiting.engine.shutdown.wait();
        info!("Shutdown in progress");
        waiting.release_waiters();
        hooks::before_shutdown(&waiting.node.config.process);
    });
    runtime.block_on(server.serve(context, async { drop(stopped.await) }));
    let outcome = node.close();
    runtime.shutdown_timeout(Duration::from_secs(1));
    // Scripts take the pid file's end as leave to start the next node, which needs the lock.
    drop(node);
    drop(pid_file);
    outcome
}

fn watch(mut signals: Signals, log: Arc<Log>, engine: Arc<Engine>) -> io::Result<()> {
    // A weak hold lets the database close when the node does.
    let engine = Arc::downgrade(&engine);
    let handle = move || {
        for signal in &mut signals {
            match (signal, engine.upgrade()) {
                (SIGHUP, _) => log.reopen(),
                (SIGINT | SIGTERM, Some(engine)) => engine.shutdown.request(),
                // A write past the file size limit then fails as on a full disk.
                _ => {}
            }
        }
    };
    thread::Builder::new()
        .name("signals".into())
        .spawn(handle)
        .map(drop)
}

/// The file with our process id, which is removed with this value.
struct PidFile(PathBuf);

impl PidFile {
    fn write(path: PathBuf) -> anyhow::Result<Self> {
        fs::write(&path, format!("{}\n", std::process::id()))
            .with_context(|| format!("Unable to create the PID file {}", path.display()))?;
        Ok(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // By now the next node may have written its own.
        let is_ours =
            fs::read_to_string(&self.0).is_ok_and(|id| id.trim().parse() == Ok(std::process::id()));
        if is_ours && let Err(cause) = fs::remove_file(&self.0) {
            warn!("Cannot remove {}: {cause}", self.0.display());
        }
    }
}
