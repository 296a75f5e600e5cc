//! The image, networks of containers, and exported files. `./run test-docker` makes the images that
//! these need. They touch only the containers, networks and volumes that they make.

#[path = "../common/mod.rs"]
pub mod common;
#[allow(dead_code)]
#[path = "../networks/support.rs"]
mod support;

mod commands;
mod export;
mod image;
mod library;
mod swarm;

use std::path::PathBuf;
use std::process::Command;

use secureprune_regtest::wait_until;
use tempfile::TempDir;

use crate::common::succeeds;

fn image() -> String {
    let name = std::env::var("SECUREPRUNE_TEST_IMAGE");
    name.expect("SECUREPRUNE_TEST_IMAGE is not set: use ./run test-docker")
}

fn core_image() -> String {
    std::env::var("SECUREPRUNE_TEST_CORE_IMAGE").unwrap()
}

fn docker_command(words: &str) -> Command {
    let mut command = Command::new("docker");
    command.args(words.split_whitespace());
    command
}

#[track_caller]
fn docker(words: &str) -> String {
    succeeds(&mut docker_command(words)).trim().into()
}

/// What the command prints, if it succeeds.
fn attempt(words: &str) -> Option<String> {
    let output = docker_command(words).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    output.status.success().then(|| text.trim().into())
}

#[track_caller]
fn wait_for_output(words: &str, expected: &str) {
    let outcome = wait_until(words, || Ok(attempt(words).as_deref() == Some(expected)));
    assert!(
        outcome.is_ok(),
        "`docker {words}` gives {:?}, not {expected:?}",
        attempt(words)
    );
}

#[track_caller]
fn wait_until_healthy(container: &str) {
    let words = format!("inspect --format {{{{.State.Health.Status}}}} {container}");
    wait_for_output(&words, "healthy");
}

/// The containers, networks and volumes whose names have `part` in them.
fn named(part: &str) -> Vec<String> {
    let lists = [
        "ps --all --format {{.Names}}",
        "network ls --format {{.Name}}",
        "volume ls --quiet",
    ];
    let names = lists.map(docker).join("\n");
    names
        .lines()
        .filter(|name| name.contains(part))
        .map(String::from)
        .collect()
}

/// A folder with a name that no other test has, for a Compose file. Its project is taken down on drop.
struct Project {
    folder: TempDir,
    name: String,
}

impl Project {
    fn new() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            name: format!("secureprune-test-{:08x}", rand::random::<u32>()),
        }
    }

    fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    fn command(&self, words: &str) -> Command {
        let mut command = match attempt("compose version") {
            Some(_) => docker_command("compose"),
            None => Command::new("docker-compose"),
        };
        command
            .args(["--project-name", &self.name, "--file"])
            .arg(self.path("compose.yaml"));
        command.args(words.split_whitespace());
        command
    }

    #[track_caller]
    fn compose(&self, words: &str) -> String {
        succeeds(&mut self.command(words)).trim().into()
    }

    /// The id of a service's container.
    fn container(&self, service: &str) -> String {
        self.compose(&format!("ps --all --quiet {service}"))
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.command("logs --tail 20").status();
        }
        let _ = self.command("down --volumes").output();
    }
}

/// Runs these `docker` commands on drop.
struct Undo(Vec<String>);

impl Drop for Undo {
    fn drop(&mut self) {
        self.0.iter().for_each(|words| drop(attempt(words)));
    }
}
