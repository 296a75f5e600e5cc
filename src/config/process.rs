//! How the process runs, and what it reports.

use std::path::PathBuf;

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

/// The flags of the process and its log.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("daemon", "Run in the background, and return once the node answers"),
    ("daemonwait", "The same as -daemon"),
    ("pid=<file>", "Where to write the process id (default: bitcoind.pid)"),
    ("printtoconsole", "Copy the log to standard output (default: on, unless -daemon)"),
    ("debuglogfile=<file>", "The log (default: debug.log)"),
    ("debug=<category>", "Log more; every category but 0 and none turns on all detail"),
    ("shrinkdebugfile", "Cut a long log at start (default: on, unless -debug)"),
    ("blocknotify=<command>", "Run a shell command at each new tip; %s is the block hash"),
    ("startupnotify=<command>", "Run a shell command once the node has started"),
    ("shutdownnotify=<command>", "Run a shell command before the node stops; may repeat"),
    ("stopatheight=<n>", "Stop once the tip has reached this height"),
];

/// How the process runs and what it reports.
#[derive(Clone, Debug)]
pub struct ProcessConfig {
    pub daemon: bool,
    pub pid_file: Option<PathBuf>,
    pub log_file: Option<PathBuf>,
    pub shrink_log: bool,
    pub print_to_console: bool,
    pub debug: bool,
    pub block_notify: Option<String>,
    pub startup_notify: Option<String>,
    pub shutdown_notify: Vec<String>,
    pub stop_at_height: Option<u32>,
}

impl ProcessConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let daemon_wait = settings.switch("daemonwait")?.unwrap_or(false);
        let daemon = daemon_wait || settings.switch("daemon")?.unwrap_or(false);
        let debug = settings
            .strings("debug")
            .last()
            .is_some_and(|c| c != "0" && c != "none");
        Ok(Self {
            daemon,
            pid_file: settings.file("pid", "bitcoind.pid"),
            log_file: settings.file("debuglogfile", "debug.log"),
            shrink_log: settings.switch("shrinkdebugfile")?.unwrap_or(!debug),
            print_to_console: settings.switch("printtoconsole")?.unwrap_or(!daemon),
            debug,
            block_notify: settings.string("blocknotify").map(Into::into),
            startup_notify: settings.string("startupnotify").map(Into::into),
            shutdown_notify: settings.strings("shutdownnotify"),
            stop_at_height: settings
                .number("stopatheight")?
                .filter(|&height| height != 0),
        })
    }
}
