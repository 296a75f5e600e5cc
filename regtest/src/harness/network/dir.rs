//! Networks that live in a directory and outlast the program that started them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::NamedTempFile;

use super::layout::Layout;
use super::record::{Docker, Member, Record};
use super::{Network, NetworkBuilder};
use crate::harness::docker::{Images, Login, Project};
use crate::harness::lock::lock;
use crate::harness::node::tidy;
use crate::harness::{Commitment, Error, Node, NodeBuilder, Result};

const RECORD_FILE: &str = "network.json";
/// Flags with which a node would slip out of the network's sight.
const RESERVED_FLAGS: [&str; 6] = [
    "datadir",
    "port",
    "rpcport",
    "rpccookiefile",
    "daemon",
    "daemonwait",
];

/// The directory of a lasting network, as `secureprune regtest --dir` names it.
///
/// A [`Network`] from here writes each change down, and its nodes run on when it is dropped.
/// Their flags are kept; their environment is that of whoever starts them.
#[derive(Debug, Clone)]
pub struct NetworkDir(PathBuf);

/// Keeps other programs from changing a lasting network until it is dropped.
#[derive(Debug)]
#[must_use]
pub struct NetworkLock {
    _directory: File,
}

/// Where a lasting network is kept.
#[derive(Debug)]
pub(super) struct Home {
    path: PathBuf,
    owns_directory: bool,
}

impl Home {
    pub(super) fn path(&self) -> PathBuf {
        self.path.clone()
    }

    pub(super) fn datadir(&self, node: usize) -> PathBuf {
        self.path.join(format!("node{node}"))
    }
}

impl NetworkDir {
    /// Names a directory, which need not exist.
    pub fn new(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        std::path::absolute(path)
            .map(Self)
            .map_err(Error::file("resolve", path))
    }

    /// The absolute path.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Whether a network has been made here.
    pub fn exists(&self) -> bool {
        self.0.join(RECORD_FILE).exists()
    }

    /// Waits for its turn to change the network. Take it before [`NetworkDir::open`].
    pub fn lock(&self) -> Result<NetworkLock> {
        let directory = File::open(&self.0).map_err(|cause| self.unopened(cause))?;
        // Whoever is next waits with the record locked, so that a program which takes one turn
        // after another cannot get in ahead of it.
        let record = self.0.join(RECORD_FILE);
        let next = File::open(&record).ok();
        next.iter().try_for_each(|file| lock(file, &record))?;
        lock(&directory, &self.0)?;
        Ok(NetworkLock {
            _directory: directory,
        })
    }

    /// Makes a network here and starts it. If that fails, it leaves no process and no file.
    pub fn create(&self, settings: NetworkBuilder) -> Result<Network> {
        let (template, members) = settings.plan()?;
        template.forbid(&RESERVED_FLAGS, "the network's")?;
        let owns_directory = !self.0.exists();
        fs::create_dir_all(&self.0).map_err(Error::file("create", &self.0))?;
        let _lock = self.lock()?;
        if self.exists() {
            return Err(Error::Invalid(format!(
                "{} holds a network already",
                self.0.display()
            )));
        }
        let mut network = Network::empty(template, settings.layout);
        network.home = Some(Home {
            path: self.0.clone(),
            owns_directory,
        });
        match network.inaugurate(&settings, members) {
            Ok(()) => Ok(network),
            Err(cause) => {
                // The first failure is the one to report.
                let _ = network.wipe();
                Err(cause)
            }
        }
    }

    /// Finds the network as it is, and starts nothing. Nodes started later run `program`, except
    /// for those of Bitcoin Core, which run the `bitcoind` that they were made with. Containers
    /// run their images, and Docker must answer.
    pub fn open(&self, program: impl Into<PathBuf>) -> Result<Network> {
        let file = self.0.join(RECORD_FILE);
        let bytes = fs::read(&file).map_err(|cause| self.unopened(cause))?;
        let record = Record::decode(&bytes)
            .map_err(|cause| Error::Invalid(format!("cannot use {}: {cause}", file.display())))?;
        let bare = Node::builder(program);
        let home = Home {
            path: self.0.clone(),
            owns_directory: record.owns_directory,
        };
        let layout = Layout {
            topology: record.topology,
            degree: record.degree.unwrap_or(Layout::default().degree),
        };
        let template = restored(bare.clone(), record.flags).behind(record.link, &bare.shaper);
        let mut network = Network::empty(template, layout);
        network.project = record.docker.map(|docker| {
            let (ours, core) = (docker.image, docker.core_image);
            let login = Login::with_password(docker.rpc_password);
            Arc::new(Project::open(
                docker.project,
                Images { ours, core },
                login,
                home.path(),
            ))
        });
        for (number, member) in record.nodes.into_iter().enumerate() {
            let settings = member.bitcoind.map_or_else(|| bare.clone(), Node::core);
            let mut settings = restored(settings, member.flags).behind(member.link, &bare.shaper);
            settings.number = Some(number);
            let ports = [member.p2p_port, member.rpc_port];
            let mut node = Node::resident(settings, home.datadir(number), ports);
            if let Some(project) = &network.project {
                node.contain(project, number)?;
            }
            network.nodes.push(node);
            network.sides.push(member.side);
        }
        if let Some(project) = &network.project {
            project.set_sides(&network.sides);
            // With Docker out of reach, the nodes would pass for stopped.
            project.state(0)?;
        }
        network.home = Some(home);
        Ok(network)
    }

    fn unopened(&self, cause: io::Error) -> Error {
        if cause.kind() != io::ErrorKind::NotFound {
            return Error::file("open the network in", &self.0)(cause);
        }
        let path = self.0.display();
        Error::Invalid(format!(
            "there is no network in {path}; `secureprune regtest up` makes one"
        ))
    }
}

/// The flags to write down. The header form goes without saying.
fn recorded(settings: &NodeBuilder) -> Vec<String> {
    let mut flags = settings.flags.clone();
    if settings.named_commitment() == Some(Commitment::Header) {
        flags.retain(|flag| !flag.trim_start_matches('-').starts_with("commitment="));
    }
    flags
}

/// Undoes [`recorded`].
fn restored(bare: NodeBuilder, flags: Vec<String>) -> NodeBuilder {
    match bare.flags(flags) {
        settings if settings.value("commitment").is_some() => settings,
        settings => settings.held_to(Commitment::Header),
    }
}

/// The program of a Core node, in a form that holds in any working directory.
fn bitcoind_of(node: &Node) -> Result<Option<String>> {
    let program = match &node.settings().program {
        _ if !node.is_core() => return Ok(None),
        name if name.components().count() == 1 => name.clone(),
        path => std::path::absolute(path).map_err(Error::file("resolve", path))?,
    };
    match program.to_str() {
        Some(text) => Ok(Some(text.into())),
        None => Err(Error::Invalid(format!(
            "cannot write {} down: the path is not UTF-8",
            program.display()
        ))),
    }
}

impl Network {
    /// Stops every node and deletes the network's files, and all that it has in Docker. What others
    /// put there stays.
    pub fn wipe(mut self) -> Result<()> {
        self.stop_all()?;
        self.project.iter().try_for_each(|project| project.wipe())?;
        let Some(home) = &self.home else {
            return Ok(());
        };
        self.nodes.iter().try_for_each(Node::erase)?;
        // The record goes last, so that a wipe that is cut short can be repeated.
        let file = home.path.join(RECORD_FILE);
        tidy(fs::remove_file(&file), &file)?;
        if home.owns_directory && !home.path.is_symlink() {
            tidy(fs::remove_dir(&home.path), &home.path)?;
        }
        Ok(())
    }

    /// Takes note of a change. A lasting network is written down, whole or not at all.
    pub(super) fn save(&self) -> Result<()> {
        if let Some(project) = &self.project {
            project.set_sides(&self.sides);
        }
        let Some(home) = &self.home else {
            return Ok(());
        };
        let member = |(node, &side): (&Node, &usize)| {
            Ok(Member {
                p2p_port: node.p2p_addr().port(),
                rpc_port: node.rpc_addr().port(),
                side,
                flags: recorded(node.settings()),
                bitcoind: bitcoind_of(node)?,
                link: node.link(),
            })
        };
        let members = self.nodes.iter().zip(&self.sides).map(member);
        let record = Record {
            owns_directory: home.owns_directory,
            topology: self.topology(),
            degree: self.degree(),
            docker: self.project.as_ref().map(|project| Docker {
                project: project.name().into(),
                image: project.images().ours.clone(),
                core_image: project.images().core.clone(),
                rpc_password: project.login().password.clone(),
            }),
            link: self.template.link,
            flags: recorded(&self.template),
            nodes: members.collect::<Result<_>>()?,
        };
        let file = home.path.join(RECORD_FILE);
        let write = || {
            let mut draft = NamedTempFile::new_in(&home.path)?;
            draft.write_all(record.encode().as_bytes())?;
            draft.as_file().sync_all()?;
            draft.persist(&file)?;
            Ok(())
        };
        write().map_err(Error::file("write", &file))
    }
}
