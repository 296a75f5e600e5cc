//! A network as a file that Docker runs by itself.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::layout::Layout;
use super::{Network, NetworkBuilder, capacity};
use crate::harness::docker::{File, Images, Kind, Login, P2P_PORT, Service, service_name};
use crate::harness::node::flag_name;
use crate::harness::{Error, NodeBuilder, Result};

const FIRST_PORT: u16 = 18_443;

/// What an [`Export`] is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExportFormat {
    /// `docker compose up`, on one machine.
    Compose,
    /// `docker stack deploy`, which spreads the nodes over a Swarm's machines.
    Stack,
}

/// A network's nodes, flags and links, with no chain and no partition. Its nodes link themselves.
#[derive(Debug, Clone)]
#[must_use]
pub struct Export {
    members: Vec<NodeBuilder>,
    layout: Layout,
    images: Images,
    first_port: u16,
}

impl NetworkBuilder {
    /// Describes the network for Docker, and starts nothing.
    pub fn export(&self) -> Result<Export> {
        capacity::check_count(self.nodes.saturating_add(self.cores.len()))?;
        let members = self.members()?.into_iter().zip(0..);
        Ok(Export {
            members: members
                .map(|(member, number)| member.numbered(number))
                .collect(),
            layout: self.layout,
            images: self.images.clone(),
            first_port: FIRST_PORT,
        })
    }
}

impl Network {
    /// Describes a network like this one for Docker.
    pub fn export(&self) -> Export {
        let images = self.project.as_ref().map(|it| it.images().clone());
        Export {
            members: self.nodes.iter().map(|it| it.settings().clone()).collect(),
            layout: self.layout,
            images: images.unwrap_or_default(),
            first_port: FIRST_PORT,
        }
    }
}

impl Export {
    /// As [`NetworkBuilder::image`]. Each machine of a Swarm must have it, or be able to pull it.
    pub fn image(mut self, name: impl Into<String>) -> Self {
        self.images.ours = name.into();
        self
    }

    /// As [`NetworkBuilder::core_image`].
    pub fn core_image(mut self, name: impl Into<String>) -> Self {
        self.images.core = name.into();
        self
    }

    /// Compose publishes the RPC of node n on this port of loopback, plus n. With 0 Docker chooses.
    /// The default is 18443. A Swarm cannot keep a port to loopback, so a stack publishes none.
    pub fn first_port(self, first_port: u16) -> Self {
        Self { first_port, ..self }
    }

    /// Writes the file at `path`, and the RPC login beside it in the form of a `bitcoin.conf`. It
    /// returns the path of that. A login that is there already is kept, unless the flags set one.
    pub fn write(&self, format: ExportFormat, path: &Path) -> Result<PathBuf> {
        let secret = path.with_extension("rpc.conf");
        let (login, is_saved) = match self.named_login()? {
            None if secret.exists() => (read_login(&secret)?, true),
            named => (named.unwrap_or_else(Login::generate), false),
        };
        let text = self.render(format, &login, file_name(path)?, file_name(&secret)?)?;
        if !is_saved {
            save_login(&login, &secret).map_err(Error::file("write", &secret))?;
        }
        fs::write(path, text).map_err(Error::file("write", path))?;
        Ok(secret)
    }

    /// The login that the nodes' flags set. It moves out of them, and into the file for logins.
    fn named_login(&self) -> Result<Option<Login>> {
        let named = self.members.iter().find_map(|member| {
            Some(Login {
                user: member.value("rpcuser").unwrap_or_default().into(),
                password: member.value("rpcpassword")?.into(),
            })
        });
        let is_plain = |text: &str| text.trim() == text && !text.contains(['#', '\n', '\r']);
        match named {
            Some(login) if !is_plain(&login.user) || !is_plain(&login.password) => Err(Error::Invalid(
                "a bitcoin.conf cannot hold an RPC login with a #, a line break or outer spaces".into(),
            )),
            named => Ok(named),
        }
    }

    fn render(
        &self,
        format: ExportFormat,
        login: &Login,
        file: &str,
        secret: &str,
    ) -> Result<String> {
        let links = self.layout.links(&Vec::from_iter(0..self.members.len()));
        let mut services = BTreeMap::new();
        for (number, member) in self.members.iter().enumerate() {
            member.forbid(&["conf"], "an exported file's")?;
            let listeners = links.iter().filter(|(caller, _)| *caller == number);
            let peers =
                listeners.map(|&(_, it)| format!("-connect={}:{P2P_PORT}", service_name(it)));
            let mut member = member.clone().flags(peers);
            (member.flags).retain(|flag| !["rpcuser", "rpcpassword"].contains(&flag_name(flag)));
            let service = match format {
                ExportFormat::Stack => {
                    Service::new(&member, &self.images, "-conf=/run/secrets/rpc".into())?
                }
                ExportFormat::Compose => {
                    let mut service = Service::new(&member, &self.images, login.by_hash())?;
                    service.publish(None, self.port_of(number)?);
                    service
                }
            };
            services.insert(number, service);
        }
        let (kind, usage) = match format {
            ExportFormat::Compose => (Kind::Compose, self.compose_usage(file, secret)),
            ExportFormat::Stack => (Kind::Stack { secret }, stack_usage(file)),
        };
        let comment = format!(
            "A securePrune regtest network of {} nodes. The RPC login is in {secret}.\n\n{usage}\n",
            services.len()
        );
        let (comment, services) = (&comment, &services);
        File {
            comment,
            kind,
            services,
        }
        .render()
    }

    fn port_of(&self, node: usize) -> Result<u16> {
        let offset = if self.first_port == 0 { 0 } else { node };
        u16::try_from(usize::from(self.first_port) + offset)
            .map_err(|_| Error::Invalid(format!("node{node} would get a port above 65535")))
    }

    fn compose_usage(&self, file: &str, secret: &str) -> String {
        let port = match self.first_port {
            0 => "PORT".into(),
            port => port.to_string(),
        };
        format!(
            "  docker compose --file {file} up --detach
  bitcoin-cli -regtest -conf=$PWD/{secret} -rpcport={port} getblockcount
  docker compose --file {file} down --volumes"
        )
    }
}

fn stack_usage(file: &str) -> String {
    format!(
        "  docker stack deploy --compose-file {file} regtest
  docker exec $(docker ps --quiet --filter name=regtest_node0.1) \\
      bitcoin-cli -regtest -conf=/run/secrets/rpc getblockcount
  docker stack rm regtest

No port is published. Other containers can attach to the network regtest_default."
    )
}

fn save_login(Login { user, password }: &Login, path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
    // Only its owner can read a temporary file.
    let mut draft = NamedTempFile::new_in(folder.unwrap_or(Path::new(".")))?;
    write!(draft, "rpcuser={user}\nrpcpassword={password}\n")?;
    draft.persist(path)?;
    Ok(())
}

fn read_login(path: &Path) -> Result<Login> {
    let text = fs::read_to_string(path).map_err(Error::file("read", path))?;
    let value = |name: &str| {
        let lines = text.trim_start_matches('\u{feff}').lines();
        let mut settings = lines.filter_map(|line| line.split('#').next()?.split_once('='));
        let found = settings.find(|(key, _)| key.trim() == name);
        let missing = || {
            Error::Invalid(format!(
                "{} is in the way: it sets no {name}",
                path.display()
            ))
        };
        found
            .map(|(_, value)| value.trim().to_owned())
            .ok_or_else(missing)
    };
    Ok(Login {
        user: value("rpcuser")?,
        password: value("rpcpassword")?,
    })
}

fn file_name(path: &Path) -> Result<&str> {
    let name = path.file_name().and_then(|name| name.to_str());
    name.ok_or_else(|| Error::Invalid(format!("{} does not name a file in UTF-8", path.display())))
}
