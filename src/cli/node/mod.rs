//! `secureprune node`: the process around a node, from its flags to its exit.

mod budget;
mod daemon;
mod hooks;
mod logging;
mod signals;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Context as _;
use secureprune_accumulator::backend_name;
use tokio::runtime::Runtime;
use tracing::{error, info, warn};

use self::budget::Budget;
use self::daemon::Parent;
use self::logging::Log;
use self::signals::StopSignal;
use crate::api::{rpc, zmq};
use crate::base::failpoint;
use crate::config::{self, Config};
use crate::node::Node;
use crate::store::DataDir;

/// tokio only moves bytes here; all the work is on other threads.
const IO_THREADS: usize = 2;
/// Threads that may block besides those of RPC calls, so that calls cannot starve the rest.
const SPARE_THREADS: usize = 512;
/// After a signal, a start gets this long to finish, so that an ordinary one ends in an orderly stop.
const START_GRACE: Duration = Duration::from_millis(500);
/// How long running calls may hold up the closing of the node, and then the exit.
const CALL_GRACE: Duration = Duration::from_secs(5);
const LAST_CALL_GRACE: Duration = Duration::from_secs(30);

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
    let signals = signals::catch()?;
    // Nothing is written before this: a directory that is refused stays as it was.
    let form = DataDir::form_of(&config.chain_dir, config.commitment)?;
    config.check_form(form)?;
    let datadir = DataDir::lock(&config.chain_dir, form)?;
    let log = Log::start(&config.process)?;
    info!(
        "securePrune {} in {}",
        env!("CARGO_PKG_VERSION"),
        config.chain_dir.display()
    );
    info!("Using the {} arithmetic back end", backend_name());
    info!("The commitment is in the {form}");
    config.notes.iter().for_each(|note| info!("{note}"));
    for warning in &config.process.warnings {
        warn!("{warning}");
        let _ = writeln!(io::stderr(), "warning: {warning}");
    }
    let stop =
        StopSignal::watch(signals, log.clone()).context("cannot start the thread for signals")?;

    let outcome = operate(config, datadir, &stop, &log, on_ready);
    hooks::before_exit();
    match &outcome {
        Ok(()) => info!("Shutdown done"),
        Err(fault) => error!("{fault:#}"),
    }
    outcome
}

fn operate(
    mut config: Config,
    datadir: DataDir,
    stop: &StopSignal,
    log: &Log,
    on_ready: impl FnOnce(),
) -> anyhow::Result<()> {
    let (started, process) = (Instant::now(), config.process.clone());
    let budget = Budget::plan(&config)?;
    config.net.max_connections = budget.peers;
    let pid_file = process.pid_file.clone().map(PidFile::write).transpose()?;
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.max_blocking_threads(config.rpc.threads + SPARE_THREADS);
    let runtime = builder.worker_threads(IO_THREADS).enable_all().build()?;
    // Ports first, so that one in use is found before the chain is touched.
    let publisher = runtime.block_on(zmq::Publisher::bind(&config.zmq, budget.subscribers))?;
    let server = runtime.block_on(rpc::Server::start(&config.rpc, budget.callers))?;
    hooks::before_start(&process, log);
    let Some(node) = open(datadir, config, &runtime, stop)? else {
        info!("Shutdown in progress, before the start has finished");
        runtime.block_on(async { tokio::join!(server.stop(START_GRACE), publisher.close()) });
        drop((server, pid_file));
        info!("Shutdown done");
        // The start is safe against a kill, but not against the C++ destructors that `exit` runs.
        signal_hook::low_level::exit(0);
    };

    let node = Arc::new(node);
    stop.forward_to(&node.engine);
    publisher.follow(&node.engine.events);
    hooks::install(&node.config, &node.engine, log);
    let context = rpc::Context::new(node.clone(), started, budget.wallets, publisher.flusher());
    info!("Done loading");
    server.serve(context.clone());
    on_ready();
    hooks::after_start(&process);

    let fault = node.engine.shutdown.wait().err();
    info!("Shutdown in progress");
    if let Some(fault) = &fault {
        hooks::alert(&process, fault);
    }
    context.release_waiters();
    hooks::before_shutdown(&process);
    runtime.block_on(server.stop(CALL_GRACE));
    let outcome = node.close();
    if let (None, Err(fault)) = (fault, &outcome) {
        hooks::alert(&process, &format!("{fault:#}"));
    }
    let ends = async { tokio::join!(server.stop(LAST_CALL_GRACE), publisher.close()) };
    if let (false, ()) = runtime.block_on(ends) {
        warn!("Closing RPC connections that are still busy");
    }
    runtime.shutdown_timeout(Duration::from_secs(1));
    // Scripts take the pid file's end as leave to start the next node, which needs the lock.
    drop((server, context, node));
    drop(pid_file);
    outcome
}

/// Opens the node on a thread of its own. `None` if a signal has ended the wait for that thread.
fn open(
    datadir: DataDir,
    config: Config,
    runtime: &Runtime,
    stop: &StopSignal,
) -> anyhow::Result<Option<Node>> {
    let ((done, opened), runtime) = (mpsc::channel(), runtime.handle().clone());
    let open = move || {
        failpoint::hit("start.opening")?;
        Node::open(datadir, config, &runtime)
    };
    thread::Builder::new()
        .name("start".into())
        .spawn(move || drop(done.send(open())))
        .context("cannot start a thread")?;
    while stop.age().is_none_or(|age| age < START_GRACE) {
        match opened.recv_timeout(START_GRACE / 10) {
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            outcome => return outcome?.map(Some),
        }
    }
    Ok(None)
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
