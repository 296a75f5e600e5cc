//! Nodes that run in containers.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::process::ExitStatus;
use std::sync::Arc;

use super::Node;
use super::resident::CHAIN_FOLDER;
use crate::harness::docker::{P2P_PORT, Project, Service, service_name};
use crate::harness::{Error, Result};

/// What the nodes of a network on processes would inherit.
const INHERITED: [&str; 2] = ["SECUREPRUNE_ARGS", "SECUREPRUNE_BACKEND"];

/// A node's place in a Compose project.
#[derive(Debug)]
pub(super) struct Container {
    project: Arc<Project>,
    number: usize,
}

impl Container {
    pub(super) fn pid(&self) -> Option<u32> {
        self.project.state(self.number).ok()??.pid()
    }

    pub(super) fn exit_status(&self) -> Result<Option<ExitStatus>> {
        let state = self.project.state(self.number)?;
        let state = state.ok_or_else(|| Error::Invalid("the node is not running".into()))?;
        Ok(state.exit_status())
    }

    pub(super) fn start(&self) -> Result<()> {
        self.project.start(&[self.number])
    }

    pub(super) fn stop(&self) -> Result<()> {
        self.project.stop(&[self.number])
    }

    pub(super) fn kill(&self) -> Result<()> {
        self.project.remove(&[self.number])
    }

    pub(super) fn update_log(&self) -> Result<()> {
        self.project.collect_log(self.number)
    }

    /// The `host:port` by which this container reaches `other`, if it can.
    pub(super) fn address_of(&self, other: &Node) -> Option<String> {
        let other = other.container.as_ref()?;
        Arc::ptr_eq(&self.project, &other.project).then(|| other.address())
    }

    pub(super) fn address(&self) -> String {
        format!("{}:{P2P_PORT}", service_name(self.number))
    }
}

impl Node {
    /// The name of the node's container, for commands such as `docker exec`. A process has none.
    pub fn container(&self) -> Option<String> {
        let Container { project, number } = self.container.as_ref()?;
        Some(project.container_name(*number))
    }

    /// Makes a resident node one of the project's containers.
    pub(crate) fn contain(&mut self, project: &Arc<Project>, number: usize) -> Result<()> {
        let project = Arc::clone(project);
        (self.container, self.pid_file) = (Some(Container { project, number }), None);
        self.describe_container()
    }

    /// Gets a container ready for its next start. Clients on the host get the project's login as a
    /// cookie, so they find it as they would a process's.
    pub(super) fn enlist(&self) -> Result<()> {
        let Some(container) = &self.container else {
            return Ok(());
        };
        let folder = self.datadir.join(CHAIN_FOLDER);
        let cookie = folder.join(".cookie");
        let write = || {
            fs::create_dir_all(&folder)?;
            let mut options = File::options();
            options.create(true).write(true).truncate(true).mode(0o600);
            write!(
                options.open(&cookie)?,
                "{}",
                container.project.login().cookie()
            )
        };
        write().map_err(Error::file("write", &cookie))?;
        self.describe_container()
    }

    fn describe_container(&self) -> Result<()> {
        let Some(Container { project, number }) = &self.container else {
            return Ok(());
        };
        let mut settings = self.settings.clone();
        let inherited = INHERITED.map(|name| Some((name.into(), std::env::var_os(name)?)));
        settings.env.splice(..0, inherited.into_iter().flatten());
        let mut service = Service::new(&settings, project.images(), project.login().by_hash())?;
        service.publish(Some(self.ports[0]), self.ports[1]);
        service.conf = Some(self.datadir.join("bitcoin.conf")).filter(|file| file.is_file());
        project.describe(*number, service);
        Ok(())
    }
}
