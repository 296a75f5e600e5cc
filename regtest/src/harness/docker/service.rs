//! What one node's container runs.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use crate::harness::node::{Berth, flag_name};
use crate::harness::{Error, NodeBuilder, Result};

pub(crate) const P2P_PORT: u16 = 18_444;
const RPC_PORT: u16 = 18_443;
/// See [`Berth::inner_ports`].
const INNER_PORTS: [u16; 2] = [18_445, 9_050];
/// Where the images of both programs keep their data.
pub(super) const DATADIR: &str = "/home/bitcoin/.bitcoin";

/// The images that the two kinds of node run.
#[derive(Debug, Clone)]
pub(crate) struct Images {
    pub ours: String,
    pub core: String,
}

#[derive(Debug, Clone)]
pub(crate) struct Service {
    pub image: String,
    pub command: Vec<String>,
    pub environment: BTreeMap<String, String>,
    /// On the host's loopback, and in the container. Docker chooses for 0.
    pub ports: Vec<(u16, u16)>,
    /// The host's file that is the node's `bitcoin.conf`.
    pub conf: Option<PathBuf>,
    /// For an image that has no health check of its own.
    pub health_check: Option<Vec<String>>,
}

impl Default for Images {
    fn default() -> Self {
        Self {
            ours: "secureprune".into(),
            core: "secureprune-core".into(),
        }
    }
}

/// The name of a node's service, which is also its host name.
pub(crate) fn service_name(number: usize) -> String {
    format!("node{number}")
}

impl Service {
    /// `login` is the flag that sets the RPC password.
    pub(crate) fn new(settings: &NodeBuilder, images: &Images, login: String) -> Result<Self> {
        settings.check_link()?;
        let own = [
            "datadir",
            "port",
            "rpcport",
            "bind",
            "rpcbind",
            "daemon",
            "daemonwait",
        ];
        settings.forbid(&own, "a container's")?;
        if settings.datadir.is_some() {
            return Err(Error::Invalid(
                "a container keeps its data in a volume".into(),
            ));
        }
        let mut health_check = ["bitcoin-cli", "-regtest"].map(String::from).to_vec();
        health_check.push(format!("-datadir={DATADIR}"));
        health_check.extend((flag_name(&login) == "conf").then(|| login.clone()));
        health_check.push("getblockcount".into());

        // These may repeat, so the user's own do not displace them.
        let mut settings = settings
            .clone()
            .flags([login, "-rpcallowip=0.0.0.0/0".into()]);
        if !settings.is_core && settings.value("commitment").is_none() {
            // The image's default is the other form.
            settings = settings.flag("-commitment=header");
        }
        let berth = Berth {
            datadir: Path::new(DATADIR),
            p2p: (Ipv4Addr::UNSPECIFIED, P2P_PORT).into(),
            rpc_port: RPC_PORT,
            inner_ports: (!settings.link.is_perfect()).then_some(INNER_PORTS),
            flags: &["-rpcbind=0.0.0.0".into()],
        };
        let command = settings.words("bitcoind".as_ref(), "secureprune".as_ref(), &berth);
        let variables = settings.env.iter().cloned();
        let variables = variables.map(|(name, value)| Ok((text(name)?, text(value)?)));
        Ok(Self {
            image: (if settings.is_core {
                &images.core
            } else {
                &images.ours
            })
            .clone(),
            command: command.into_iter().map(text).collect::<Result<_>>()?,
            environment: variables.collect::<Result<_>>()?,
            ports: Vec::new(),
            conf: None,
            health_check: settings.is_core.then_some(health_check),
        })
    }

    /// Opens the node's ports on these ports of the host's loopback.
    pub(crate) fn publish(&mut self, p2p_port: Option<u16>, rpc_port: u16) {
        self.ports = vec![(rpc_port, RPC_PORT)];
        self.ports.extend(p2p_port.map(|port| (port, P2P_PORT)));
    }
}

pub(super) fn text(word: OsString) -> Result<String> {
    word.into_string().map_err(|word| {
        Error::Invalid(format!(
            "Compose cannot take {}: it is not UTF-8",
            word.display()
        ))
    })
}
