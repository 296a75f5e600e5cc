//! How the process runs, and what it reports.

use std::path::PathBuf;

use tracing::Level;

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
    ("debugexclude=<category>", "Leave a category, such as net or rpc, out of -debug; may repeat"),
    ("loglevel=<[category:]level>", "How far -debug goes: info, debug (default) or trace; may repeat"),
    ("logtimestamps", "Begin each line of the log with the time (default: on)"),
    ("logtimemicros", "Give that time in microseconds"),
    ("logthreadnames", "Name the thread in each line"),
    ("logsourcelocations", "Name the source file and line in each line"),
    ("loglevelalways", "Give each line's level with its category, as in [net:debug]"),
    ("logratelimit", "Write at most 1 MiB an hour of each kind of line (default: on)"),
    ("shrinkdebugfile", "Cut a long log at start (default: on, unless -debug)"),
    ("blocknotify=<command>", "Run a shell command at each new tip; %s is the block hash"),
    ("alertnotify=<command>", "Run a shell command at each warning or fatal fault; %s is the message"),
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
    debug_excluded: Vec<String>,
    /// Each `-loglevel` in order, with its category if it names one.
    log_levels: Vec<(Option<String>, Level)>,
    pub log_timestamps: bool,
    pub log_time_micros: bool,
    pub log_thread_names: bool,
    pub log_source_locations: bool,
    pub log_level_always: bool,
    pub log_rate_limit: bool,
    pub block_notify: Option<String>,
    pub alert_notify: Option<String>,
    pub startup_notify: Option<String>,
    pub shutdown_notify: Vec<String>,
    pub stop_at_height: Option<u32>,
    /// Faults in the configuration that do not stop the node.
    pub warnings: Vec<String>,
}

impl ProcessConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let daemon_wait = settings.switch("daemonwait")?.unwrap_or(false);
        let daemon = daemon_wait || settings.switch("daemon")?.unwrap_or(false);
        let debug = settings
            .strings("debug")
            .last()
            .is_some_and(|c| c != "0" && c != "none");
        let switch = |name, default| settings.lenient_switch(name).unwrap_or(default);
        let a_level = "info, debug or trace, alone or as in net:debug";
        Ok(Self {
            daemon,
            pid_file: settings.file("pid", "bitcoind.pid"),
            log_file: settings.file("debuglogfile", "debug.log"),
            shrink_log: settings.switch("shrinkdebugfile")?.unwrap_or(!debug),
            print_to_console: settings.switch("printtoconsole")?.unwrap_or(!daemon),
            debug,
            debug_excluded: settings.strings("debugexclude"),
            log_levels: settings.lenient(|s| s.read_all("loglevel", a_level, parse_level)),
            log_timestamps: switch("logtimestamps", true),
            log_time_micros: switch("logtimemicros", false),
            log_thread_names: switch("logthreadnames", false),
            log_source_locations: switch("logsourcelocations", false),
            log_level_always: switch("loglevelalways", false),
            log_rate_limit: switch("logratelimit", true),
            alert_notify: settings.string("alertnotify").map(Into::into),
            block_notify: settings.string("blocknotify").map(Into::into),
            startup_notify: settings.string("startupnotify").map(Into::into),
            shutdown_notify: settings.strings("shutdownnotify"),
            warnings: settings.warnings.clone(),
            stop_at_height: settings
                .number("stopatheight")?
                .filter(|&height| height != 0),
        })
    }

    /// The finest level that is logged of `category`.
    pub fn log_level(&self, category: &str) -> Level {
        let excludes = |name: &String| ["", "1", "all", category].contains(&name.as_str());
        if !self.debug || self.debug_excluded.iter().any(excludes) {
            return Level::INFO;
        }
        let last_for = |wanted| {
            let mut levels = self.log_levels.iter();
            Some(levels.rfind(|(name, _)| name.as_deref() == wanted)?.1)
        };
        (last_for(Some(category)).or(last_for(None))).unwrap_or(Level::DEBUG)
    }
}

fn parse_level(text: &str) -> Option<(Option<String>, Level)> {
    let (category, level) = text.split_once(':').unwrap_or(("all", text));
    let level = match level {
        "info" => Level::INFO,
        "debug" => Level::DEBUG,
        "trace" => Level::TRACE,
        _ => return None,
    };
    Some(((category != "all").then(|| category.into()), level))
}
