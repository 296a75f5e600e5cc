//! A network's Compose project: its containers, their volumes, and a Docker network for each side.
//!
//! All of them carry the project's label, and nothing else is touched. A container lasts for one run
//! of its node, so each start has the flags and the ports of that moment.

mod sides;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tempfile::TempDir;

use super::client::{compose, docker};
use super::file::{File, Kind};
use super::service::{Images, Service, service_name};
use super::state::{Reading, State};
use super::{Login, log};
use crate::harness::node::{LOG_FILE, scratch_dir, tail, tidy};
use crate::harness::process::Janitor;
use crate::harness::{Error, Result, parallel};

const COMPOSE_FILE: &str = "compose.yaml";
const COMMENT: &str = "`secureprune regtest` writes this file anew at each start.
`secureprune regtest export` writes one that stands alone.";
/// Containers that one call of Compose starts. Each call has a deadline.
const BATCH: usize = 32;
/// In seconds: how long a node may take to stop before it is killed.
const GRACE: &str = "60";
/// The pause lets the engine finish what a Compose that has just been killed had asked of it.
const REMOVE_THESE: &str = r#"sleep 2; docker rm --force --volumes "$@""#;
const REMOVE_ALL: &str = r#"sleep 2
    docker rm --force --volumes $(docker ps --all --quiet --filter "$1")
    docker network rm $(docker network ls --quiet --filter "$1")
    docker volume rm $(docker volume ls --quiet --filter "$1")"#;

#[derive(Debug)]
pub(crate) struct Project {
    name: String,
    images: Images,
    login: Login,
    /// Has the Compose file, and a folder for each node.
    directory: PathBuf,
    known: Mutex<Known>,
    /// Only for a project that ends with this value.
    scratch: Option<(Janitor, TempDir)>,
}

#[derive(Debug, Default)]
struct Known {
    services: BTreeMap<usize, Service>,
    /// The Docker network that each node belongs on.
    networks: Vec<String>,
    reading: Option<Reading>,
}

impl Project {
    /// A new project, which lasts if it has a `directory`. Docker hears nothing of it yet.
    pub(crate) fn create(images: Images, directory: Option<PathBuf>) -> Result<Self> {
        let name = format!("secureprune-{}", hex::encode(rand::random::<[u8; 6]>()));
        let mut project = Self::open(
            name,
            images,
            Login::generate(),
            directory.clone().unwrap_or_default(),
        );
        project.read(|_| ())?;
        if directory.is_none() {
            let scratch = scratch_dir()?;
            project.directory = scratch.path().into();
            project.scratch = Some((hire(REMOVE_ALL, &[project.filter()])?, scratch));
        }
        Ok(project)
    }

    pub(crate) fn open(name: String, images: Images, login: Login, directory: PathBuf) -> Self {
        Self {
            name,
            images,
            login,
            directory,
            known: Mutex::default(),
            scratch: None,
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn images(&self) -> &Images {
        &self.images
    }

    pub(crate) fn login(&self) -> &Login {
        &self.login
    }

    pub(crate) fn container_name(&self, node: usize) -> String {
        format!("{}-{}", self.name, service_name(node))
    }

    /// The node's folder on the host.
    pub(crate) fn folder(&self, node: usize) -> PathBuf {
        self.directory.join(service_name(node))
    }

    /// Sets what the node's next container runs.
    pub(crate) fn describe(&self, node: usize, service: Service) {
        self.known().services.insert(node, service);
    }

    /// `None` if the node has no container.
    pub(crate) fn state(&self, node: usize) -> Result<Option<State>> {
        self.read(|reading| reading.states.get(&self.container_name(node)).cloned())
    }

    /// While this lives, these nodes' containers are removed if we are killed.
    pub(crate) fn guard(&self, nodes: &[usize]) -> Result<Janitor> {
        hire(REMOVE_THESE, &self.container_names(nodes))
    }

    /// Starts a new container for each node.
    pub(crate) fn start(&self, nodes: &[usize]) -> Result<()> {
        if nodes.is_empty() {
            return Ok(());
        }
        self.check_images(nodes)?;
        self.remove(nodes)?;
        self.make_networks(nodes)?;
        let file = self.write_file()?;
        let outcome = nodes.chunks(BATCH).try_for_each(|batch| {
            let up = ["up", "--detach", "--no-build"].map(String::from);
            let words = up
                .into_iter()
                .chain(batch.iter().copied().map(service_name));
            compose("start the nodes", &self.name, &file, &Vec::from_iter(words))
        });
        self.changed(outcome)
    }

    /// Stops the nodes all at once, and removes their containers. As with processes, only a network
    /// that is held as a value fails for a node that does not end cleanly.
    pub(crate) fn stop(&self, nodes: &[usize]) -> Result<()> {
        let running = self.pick(nodes, |_, state| state.pid().is_some())?;
        let names = self.container_names(&running);
        if !names.is_empty() {
            self.changed(docker("stop the nodes", &["stop", "-t", GRACE], &names))?;
        }
        let mut failed = None;
        for &node in nodes.iter().filter(|_| self.scratch.is_some()) {
            let status = self.state(node)?.and_then(|state| state.exit_status());
            failed = failed.or(status.filter(|it| !it.success()).map(|it| (node, it)));
        }
        self.remove(nodes)?;
        failed.map_or(Ok(()), |(node, status)| {
            let log = fs::read(self.folder(node).join(LOG_FILE)).unwrap_or_default();
            let log = tail(&String::from_utf8_lossy(&log));
            Err(Error::Exited { status, log })
        })
    }

    /// Kills and removes the nodes' containers. Their logs and volumes stay.
    pub(crate) fn remove(&self, nodes: &[usize]) -> Result<()> {
        let present = self.pick(nodes, |_, _| true)?;
        if present.is_empty() {
            return Ok(());
        }
        // A container whose log cannot be had must still go.
        parallel::each(&present, |&node| self.collect_log(node).or(Ok(())))?;
        self.remove_containers(&self.container_names(&present))
    }

    fn remove_containers(&self, names: &[String]) -> Result<()> {
        let words = ["rm", "--force", "--volumes"];
        self.changed(docker("remove the containers", &words, names))
    }

    /// Removes all that a node has in Docker.
    pub(crate) fn discard(&self, node: usize) -> Result<()> {
        self.remove(&[node])?;
        self.known().services.remove(&node);
        let volume = format!("{}_{}", self.name, service_name(node));
        docker("remove a volume", &["volume", "rm", "--force"], &[volume]).map(drop)
    }

    pub(crate) fn collect_log(&self, node: usize) -> Result<()> {
        let collect = || match self.state(node)? {
            Some(_) => log::collect(&self.container_name(node), &self.folder(node)),
            None => Ok(()),
        };
        // Another command may have just removed the container.
        collect().or_else(|_| {
            self.forget();
            collect()
        })
    }

    /// Removes the containers, the networks, the volumes and the Compose file.
    pub(crate) fn wipe(&self) -> Result<()> {
        self.forget();
        let containers = self.read(|it| Vec::from_iter(it.states.keys().cloned()))?;
        if !containers.is_empty() {
            self.remove_containers(&containers)?;
        }
        for kind in ["network", "volume"] {
            remove_each(kind, &self.list(kind)?)?;
        }
        let file = self.directory.join(COMPOSE_FILE);
        let is_ours = fs::read_to_string(&file).is_ok_and(|text| text.contains(&self.name));
        match is_ours {
            true => tidy(fs::remove_file(&file), &file),
            false => Ok(()),
        }
    }

    /// Compose would fetch a missing image, from whoever has that name.
    fn check_images(&self, nodes: &[usize]) -> Result<()> {
        let services = &self.known().services;
        let images = nodes
            .iter()
            .filter_map(|node| Some(&services.get(node)?.image));
        BTreeSet::from_iter(images).into_iter().try_for_each(|image| {
            let words = ["image", "inspect", "--format", "{{.Id}}", "--"];
            docker("find an image", &words, &[image]).map(drop).map_err(|_| {
                let option = if *image == self.images.ours { "" } else { " --core" };
                Error::Invalid(format!(
                    "Docker has no image {image:?}. Make one with `./run image{option}`, or pull one yourself"
                ))
            })
        })
    }

    fn write_file(&self) -> Result<PathBuf> {
        let (known, path) = (self.known(), self.directory.join(COMPOSE_FILE));
        if fs::read_to_string(&path)
            .is_ok_and(|text| !text.is_empty() && !text.contains(&self.name))
        {
            let path = path.display();
            return Err(Error::Invalid(format!(
                "{path} is in the way of the network's own"
            )));
        }
        let file = File {
            comment: COMMENT,
            kind: Kind::Managed {
                project: &self.name,
                networks: &known.networks,
            },
            services: &known.services,
        };
        fs::write(&path, file.render()?).map_err(Error::file("write", &path))?;
        Ok(path)
    }

    /// The project's networks or volumes.
    fn list(&self, kind: &str) -> Result<Vec<String>> {
        let words = [kind, "ls", "--format", "{{.Name}}", "--filter"];
        let names = docker(&format!("list the {kind}s"), &words, &[self.filter()])?;
        Ok(names.lines().map(String::from).collect())
    }

    /// Those of `nodes` that have a container which `passes`, as Docker says now.
    fn pick(&self, nodes: &[usize], passes: impl Fn(usize, &State) -> bool) -> Result<Vec<usize>> {
        self.forget();
        self.read(|reading| {
            let state = |node| reading.states.get(&self.container_name(node));
            let nodes = nodes.iter().copied();
            nodes
                .filter(|&node| state(node).is_some_and(|it| passes(node, it)))
                .collect()
        })
    }

    fn read<T>(&self, look: impl FnOnce(&Reading) -> T) -> Result<T> {
        let mut known = self.known();
        let reading = match known.reading.take().filter(Reading::is_fresh) {
            Some(reading) => reading,
            None => Reading::take(&self.filter())?,
        };
        Ok(look(known.reading.insert(reading)))
    }

    /// Forgets the last reading, whether or not the change went well.
    fn changed<T>(&self, outcome: Result<T>) -> Result<()> {
        self.forget();
        outcome.map(drop)
    }

    fn forget(&self) {
        self.known().reading = None;
    }

    fn container_names(&self, nodes: &[usize]) -> Vec<String> {
        nodes
            .iter()
            .map(|&node| self.container_name(node))
            .collect()
    }

    fn label(&self) -> String {
        format!("com.docker.compose.project={}", self.name)
    }

    fn filter(&self) -> String {
        format!("label={}", self.label())
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if self.scratch.is_some()
            && let Err(failure) = self.wipe()
        {
            eprintln!("{} is not cleaned up: {failure}", self.name);
        }
    }
}

fn remove_each(kind: &str, names: &[String]) -> Result<()> {
    match names {
        [] => Ok(()),
        _ => docker(&format!("remove the {kind}s"), &[kind, "rm"], names).map(drop),
    }
}

fn hire(script: &str, words: &[String]) -> Result<Janitor> {
    Janitor::hire(script, words).map_err(Error::io("start a shell"))
}
