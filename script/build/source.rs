//! Finds Bitcoin Core's source, in the package that `Cargo.lock` pins.
//!
//! Cargo neither downloads a package that it does not build nor says where it lies. So this asks
//! Cargo about a scratch project that does depend on it. That works alike in a checkout, under
//! `cargo install` and with a mirror or a vendor folder, and Cargo checks the hash.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const PACKAGE: &str = "libbitcoinkernel-sys";

/// The root of Core's source tree. `scratch` is a folder to work in.
pub fn locate(scratch: &Path) -> Result<PathBuf, Box<dyn Error>> {
    let pin = pin()?;
    let version = (pin.lines())
        .find_map(|line| line.strip_prefix("version = \"")?.strip_suffix('"'))
        .ok_or("Cargo.lock gives no version")?;
    let manifest = format!(
        "[workspace]\n\
         [package]\nname = \"scratch\"\nedition = \"2021\"\n\
         [lib]\npath = \"none.rs\"\n\
         [dependencies]\n{PACKAGE} = \"={version}\"\n"
    );
    fs::create_dir_all(scratch)?;
    fs::write(scratch.join("Cargo.toml"), manifest)?;

    // The network is used only if the package is not here yet.
    let metadata = metadata(scratch, &pin, &["--offline"])
        .or_else(|_| metadata(scratch, &pin, &[]))
        .inspect_err(|error| eprintln!("{error}"))
        .map_err(|_| format!("cannot get {PACKAGE} {version}; `cargo fetch` downloads it"))?;
    manifest_paths(&metadata)
        .map(|manifest| manifest.with_file_name("bitcoin"))
        .find(|root| root.join("src/script/interpreter.cpp").is_file())
        .ok_or_else(|| format!("{PACKAGE} {version} does not hold Bitcoin Core's source").into())
}

/// The package's entry in the nearest `Cargo.lock`: the workspace's, or the one packaged with this crate.
fn pin() -> Result<String, Box<dyn Error>> {
    let here = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?);
    let name = format!("name = \"{PACKAGE}\"");
    let entry = |lock: String| {
        let lines = lock.lines().skip_while(|line| *line != name);
        let fields: Vec<&str> = lines
            .take_while(|line| !line.is_empty() && !line.starts_with("dependencies"))
            .collect();
        (!fields.is_empty()).then(|| fields.join("\n"))
    };
    here.ancestors()
        .find_map(|folder| entry(fs::read_to_string(folder.join("Cargo.lock")).ok()?))
        .ok_or_else(|| format!("no Cargo.lock above {} pins {PACKAGE}", here.display()).into())
}

/// Runs from this crate's folder, so that the user's Cargo configuration applies.
fn metadata(scratch: &Path, pin: &str, flags: &[&str]) -> Result<String, Box<dyn Error>> {
    let lock = format!("version = 4\n\n[[package]]\n{pin}\n");
    fs::write(scratch.join("Cargo.lock"), lock)?;
    let output = Command::new(env::var("CARGO")?)
        .args(["metadata", "--format-version=1", "--manifest-path"])
        .arg(scratch.join("Cargo.toml"))
        .args(flags)
        .output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

/// Each `manifest_path` in Cargo's JSON. A parser would be compiled a second time for this alone.
fn manifest_paths(metadata: &str) -> impl Iterator<Item = PathBuf> {
    let values = metadata.split("\"manifest_path\":\"").skip(1);
    values.filter_map(|rest| {
        let (folder, _) = rest.split_once("Cargo.toml\"")?;
        let folder = folder.replace("\\\"", "\"").replace("\\\\", "\\");
        Some(Path::new(&folder).join("Cargo.toml"))
    })
}
