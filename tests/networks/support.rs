//! A network directory that is driven through the command line, and a view of its processes.

use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use secureprune_regtest::{Value, wait_until};
use tempfile::TempDir;

use crate::common::{fails, secureprune, succeeds};

/// Small enough that 15 blocks make every node prune.
pub const SMALL: &str = "--snapshot-interval 10 --snapshot-confirmations 5";

/// A place for one network, which is taken down on drop.
pub struct Site {
    pub dir: PathBuf,
    _scratch: TempDir,
}

impl Site {
    pub fn new() -> Self {
        let scratch = TempDir::new().unwrap();
        Self {
            dir: scratch.path().join("my network"),
            _scratch: scratch,
        }
    }

    pub fn up(options: &str) -> Self {
        let site = Self::new();
        site.run(&format!("up {SMALL} {options}"));
        site
    }

    pub fn command(&self, words: &str) -> Command {
        let mut words = words.split_whitespace();
        let mut command = secureprune();
        command
            .arg("regtest")
            .args(words.next())
            .arg("--dir")
            .arg(&self.dir)
            .args(words);
        command
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> String {
        succeeds(&mut self.command(words))
    }

    #[track_caller]
    pub fn refuses(&self, words: &str, cause: &str) {
        let error = fails(&mut self.command(words));
        assert!(
            error.contains(cause),
            "`{words}` should name {cause:?}, but said: {error}"
        );
    }

    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.run(words)).unwrap()
    }

    /// One field of `status --json`, as an array over the nodes.
    pub fn column(&self, field: &str) -> Value {
        let status = self.json("status --json");
        status["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|node| node[field].clone())
            .collect()
    }

    #[track_caller]
    pub fn wait_for(&self, field: &str, expected: Value) {
        let outcome = wait_until(field, || Ok(self.column(field) == expected));
        assert!(
            outcome.is_ok(),
            "{field} is {}, not {expected}",
            self.column(field)
        );
    }

    #[track_caller]
    pub fn assert_one_tip(&self) {
        let tips = self.column("tip");
        assert!(
            tips.as_array().unwrap().iter().all(|tip| *tip == tips[0]),
            "{tips}"
        );
    }

    pub fn pid(&self, node: usize) -> u32 {
        self.column("pid")[node].as_u64().unwrap() as u32
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = self.command("down").output();
    }
}

/// A child that ends with the test.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// How many live nodes have their data directory under `path`.
pub fn nodes_under(path: &Path) -> usize {
    let commands = succeeds(Command::new("ps").args(["-A", "-ww", "-o", "args="]));
    let flag = format!("-datadir={}", path.display());
    commands
        .lines()
        .filter(|command| command.contains(&flag))
        .count()
}

pub fn wait_for_nodes_under(path: &Path, count: usize) {
    wait_until(&format!("{count} processes"), || {
        Ok(nodes_under(path) == count)
    })
    .unwrap();
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}
