//! `./run` on systems that lack something. Mocks stand in for every installer and compiler.
#![cfg(target_os = "linux")]

use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use tempfile::TempDir;

const RUN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/run");
/// The real programs that the script and the mocks may use.
const REAL: &str = "bash cmp cp dirname env ln mkdir readlink script sed sh";

/// A home folder, which also holds the only folder on the `PATH`.
struct System(TempDir);

struct Outcome {
    succeeded: bool,
    text: String,
}

impl System {
    /// It has a C++ toolchain, and no Rust, RocksDB or package manager.
    fn new() -> Self {
        let system = Self(TempDir::new().unwrap());
        for folder in ["bin", "lib", "rust"] {
            fs::create_dir(system.path(folder)).unwrap();
        }
        let path = env::var_os("PATH").unwrap();
        for name in REAL.split(' ') {
            let mut places = env::split_paths(&path).map(|folder| folder.join(name));
            let real = places.find(|place| place.is_file()).expect(name);
            symlink(real, system.path("bin").join(name)).unwrap();
        }
        for tool in ["c++", "clang", "m4", "make"] {
            system.mock(&format!("bin/{tool}"), "");
        }
        system.mock("bin/cc", "echo $HOME/lib/librocksdb.so");
        system.rust("rust", env!("CARGO_PKG_RUST_VERSION"));
        system
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn mock(&self, name: &str, body: &str) {
        let path = self.path(name);
        // A shell writes it. A file that this process had open could be busy in another test's child.
        let mut writer = Command::new("sh");
        writer.args(["-c", r#"printf '#!/bin/sh\n%s\n' "$1" >"$0""#]);
        assert!(writer.arg(&path).arg(body).status().unwrap().success());
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    fn rust(&self, folder: &str, version: &str) {
        self.mock(
            &format!("{folder}/rustc"),
            &format!("echo rustc {version}.0"),
        );
        let cargo = r#"[ $1 = metadata ] && echo '{"target_directory":"/target"}' ||
            echo "built by <$RUSTUP_TOOLCHAIN> with <$ROCKSDB_LIB_DIR>""#;
        self.mock(&format!("{folder}/cargo"), cargo);
    }

    /// A `curl` whose download installs Rust where rustup would.
    fn offer_rustup(&self) {
        let installer = "mkdir $HOME/.cargo; cp -R $HOME/rust $HOME/.cargo/bin";
        self.mock("bin/curl", &format!("echo '{installer}'"));
    }

    /// Runs `./run build`; with an `answer`, on a terminal where that is typed.
    fn build(&self, answer: Option<&str>) -> Outcome {
        let line = match answer {
            Some(_) => r#"script -qec '"$RUN" build' /dev/null"#,
            None => r#""$RUN" build 2>&1"#,
        };
        self.shell(line, answer)
    }

    /// Runs a command of `./run` that needs Bitcoin Core. Cargo prints what it was given.
    fn test(&self, command: &str) -> Outcome {
        self.rust("bin", "1.100");
        let tools = "<$SECUREPRUNE_TOOLS_PYTHON> <$ELECTRUM_EXE> <$ELECTRS_EXE> <$LDK_NODE_EXE>";
        self.mock("bin/cargo", &format!(r#"echo "cargo $* with {tools}""#));
        self.mock("bin/bitcoind", "");
        let line =
            format!(r#"BITCOIND_EXE=bitcoind SECUREPRUNE_CACHE=cache "$RUN" {command} 2>&1"#);
        self.shell(&line, None)
    }

    /// A Python 3 of this `minor` version, whose pip fails for the tools unless `has_wheels`.
    fn python(&self, minor: u32, has_wheels: bool) {
        let python = format!(
            r#"case $* in
            *"version_info < (3, "*) wanted=${{2#*, }}; [ {minor} -ge ${{wanted%%)*}} ] ;;
            "-m venv"*) mkdir -p $4/bin; cp $0 $4/bin/python ;;
            *tools/requirements.txt) {has_wheels} ;;
            esac"#
        );
        self.mock("bin/python3", &python);
    }

    /// An apt that offers every package in this version.
    fn apt(&self, version: &str) {
        self.mock("bin/id", "echo 0");
        self.mock("bin/uname", "echo x86_64");
        self.mock("bin/apt-cache", &format!("echo '  Candidate: {version}'"));
        self.mock("bin/apt-get", "");
    }

    fn shell(&self, line: &str, answer: Option<&str>) -> Outcome {
        let mut command = Command::new(self.path("bin/sh"));
        command.current_dir(self.path(""));
        command.args(["-c", line]).env_clear().env("RUN", RUN);
        command.envs([("HOME", self.path("")), ("PATH", self.path("bin"))]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut keyboard = child.stdin.take().unwrap();
        if let Some(answer) = answer {
            writeln!(keyboard, "{answer}").unwrap();
        }
        let output = child.wait_with_output().unwrap();
        Outcome {
            succeeded: output.status.success(),
            text: String::from_utf8(output.stdout).unwrap(),
        }
    }
}

impl Outcome {
    #[track_caller]
    fn is(&self, succeeded: bool, words: &str) {
        let text = &self.text;
        assert!(
            self.succeeded == succeeded && text.contains(words),
            "{text}"
        );
    }
}

/// A shell command that installs this version of RocksDB.
fn install_rocksdb(version: &str) -> String {
    format!("cd $HOME/lib; : >librocksdb.so.{version}; ln -s librocksdb.so.{version} librocksdb.so")
}

#[test]
fn rust_is_installed_only_after_a_yes_on_a_terminal() {
    let system = System::new();
    system.offer_rustup();
    system.build(None).is(false, "https://sh.rustup.rs | sh");
    for answer in ["", "n"] {
        system
            .build(Some(answer))
            .is(false, "nothing was installed");
    }
    assert!(!system.path(".cargo").exists());

    system.build(Some("y")).is(true, "built by <>");
    system.build(None).is(true, "built by <>");
}

#[test]
fn a_download_that_fails_is_reported() {
    let system = System::new();
    system.mock("bin/curl", "exit 6");
    system.build(Some("y")).is(false, "installing Rust failed");
}

#[test]
fn an_old_rust_gives_way_to_a_new_one() {
    let system = System::new();
    system.rust("bin", "1.9");
    system.offer_rustup();
    system.build(None).is(false, "found rustc 1.9.0");
    system.build(Some("y")).is(true, "built by <>");
}

#[test]
fn rustup_adds_a_toolchain_beside_an_old_default() {
    let system = System::new();
    system.rust("bin", "1.63");
    let rustup = "case $1 in
        toolchain) : >$HOME/stable ;;
        run) [ -e $HOME/stable ] && $HOME/rust/rustc ;;
        esac";
    system.mock("bin/rustup", rustup);
    system
        .build(None)
        .is(false, "rustup toolchain install stable");
    system.build(Some("y")).is(true, "built by <stable>");
}

#[test]
fn any_rocksdb_from_7_8_on_is_used() {
    for (version, is_used) in [
        ("6.11.4", false),
        ("7.7.8", false),
        ("7.8.3", true),
        ("7.10.2", true),
        ("11.0.4", true),
    ] {
        let system = System::new();
        system.rust("bin", "1.100");
        system.mock("bin/dnf", "exit 1");
        let library = format!("librocksdb.so.{version}");
        fs::write(system.path("lib").join(&library), "").unwrap();
        symlink(library, system.path("lib/librocksdb.so")).unwrap();

        let outcome = system.build(None);
        let folder = system.path("lib").canonicalize().unwrap();
        let used = outcome.text.contains(&format!("<{}>", folder.display()));
        assert_eq!(used, is_used, "{version}: {}", outcome.text);
        if !is_used && !Path::new("/usr/local/lib/librocksdb.so").exists() {
            outcome.is(true, "rocksdb-devel");
        }
    }
}

#[test]
fn apt_installs_rocksdb_unless_its_version_is_too_old() {
    for (version, is_installed) in [("6.11.4", false), ("8.9.1", true)] {
        let system = System::new();
        system.rust("bin", "1.100");
        system.mock("bin/id", "echo 0");
        // The package lists start empty.
        let policy = format!("[ ! -e $HOME/lists ] || echo '  Candidate: {version}-2'");
        system.mock("bin/apt-cache", &policy);
        let install = install_rocksdb(version);
        let apt = format!("case $* in update*) : >$HOME/lists ;; *rocksdb*) {install} ;; esac");
        system.mock("bin/apt-get", &apt);

        let folder = system.path("lib").canonicalize().unwrap();
        let outcome = system.build(None);
        outcome.is(true, "installing build-essential m4 libclang-dev");
        assert_eq!(folder.join("librocksdb.so").exists(), is_installed);
        let used = outcome.text.contains(&format!("<{}>", folder.display()));
        assert_eq!(used, is_installed, "{}", outcome.text);
    }
}

#[test]
fn a_missing_tool_is_named_with_the_command_that_installs_it() {
    let system = System::new();
    system.rust("bin", "1.100");
    system.mock("bin/pacman", "exit 1");
    fs::remove_file(system.path("bin/m4")).unwrap();
    system
        .build(None)
        .is(false, "m4 is missing. First: sudo pacman -S");
}

#[test]
fn the_tools_are_installed_and_named_to_the_tests() {
    for (minor, compiles_plyvel) in [(11, false), (13, true)] {
        let system = System::new();
        system.python(minor, true);
        system.apt("4.3.4+dfsg1-1");
        let outcome = system.test("test-stock");
        outcome.is(true, "installing electrum");
        outcome.is(true, "--skip=tools::electrs:: --skip=tools::ldk::");
        outcome.is(true, "python-tools/bin/python> </usr/bin/electrum> <> <>");
        assert_eq!(outcome.text.contains("libleveldb-dev"), compiles_plyvel);
        assert!(!system.test("test-stock").text.contains("Python packages"));
    }
}

#[test]
fn tools_that_cannot_be_installed_are_skipped() {
    for (minor, has_wheels, reason) in [(9, true, "older than 3.10"), (11, false, "failed, so")] {
        let system = System::new();
        system.python(minor, has_wheels);
        let outcome = system.test("test-stock");
        outcome.is(true, reason);
        outcome.is(true, "apt has no Electrum");
        outcome.is(true, "with <> <> <> <>");
    }

    let system = System::new();
    system.python(11, true);
    system.apt("4.0.9-1");
    system.test("test-stock").is(true, "python> <> <> <>");
}

#[test]
fn a_failed_install_on_debian_is_no_reason_to_skip() {
    let system = System::new();
    system.python(11, false);
    system.apt("4.3.4");
    system
        .test("test-stock")
        .is(false, "requirements.txt failed");
}

#[test]
fn the_slow_tools_are_pinned_and_built_in_the_cache() {
    let outcome = System::new().test("test-slow-tools");
    outcome.is(true, "--root cache/slow-tools electrs@0.");
    outcome.is(true, "cargo build --locked");
    outcome.is(true, "<cache/slow-tools/bin/electrs> <cache/slow-tools/");
}
