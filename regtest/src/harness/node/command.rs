//! The command line of a node, for a process or for a container.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use super::NodeBuilder;
use super::builder::name;
use super::port::loopback;
use crate::harness::{Error, Link, Result};

/// Keeps a node to the peers that it is given, and its log where the harness reads it.
const DEFAULT_FLAGS: [&str; 9] = [
    "-regtest",
    "-server=1",
    "-listen=1",
    "-connect=0",
    "-dnsseed=0",
    "-natpmp=0",
    "-listenonion=0",
    "-discover=0",
    "-printtoconsole=1",
];

/// Bitcoin Core has one more source of peers.
const CORE_FLAG: &str = "-fixedseeds=0";

/// Where a node runs.
pub(crate) struct Berth<'a> {
    pub datadir: &'a Path,
    /// Where peers reach it.
    pub p2p: SocketAddr,
    pub rpc_port: u16,
    /// Behind a shaped link: the loopback ports of the node itself, and of its proxy.
    pub inner_ports: Option<[u16; 2]>,
    /// More flags of the harness's own.
    pub flags: &'a [String],
}

impl NodeBuilder {
    /// Refuses a link that is out of range, or that a flag would get round.
    pub(crate) fn check_link(&self) -> Result<()> {
        let link = Link::new(self.link.latency, self.link.bandwidth);
        if link
            .map_err(|it| Error::Invalid(it.to_string()))?
            .is_perfect()
        {
            return Ok(());
        }
        self.forbid(&["bind", "whitebind", "proxy"], "a shaped link's")
    }

    /// Fails if a flag sets one of `options`, which are `whose`.
    pub(crate) fn forbid(&self, options: &[&str], whose: &str) -> Result<()> {
        match options.iter().find(|it| self.value(it).is_some()) {
            Some(option) => Err(Error::Invalid(format!("-{option} is {whose} to set"))),
            None => Ok(()),
        }
    }

    /// The whole command line, given the node's `program` and the `shaper`.
    pub(crate) fn words(&self, program: &Path, shaper: &Path, berth: &Berth) -> Vec<OsString> {
        let mut words = Vec::new();
        let mut own = Vec::from(DEFAULT_FLAGS.map(String::from));
        own.extend(self.is_core.then(|| CORE_FLAG.into()));
        own.extend_from_slice(berth.flags);
        let mut bind = berth.p2p;
        if let Some([node, proxy]) = berth.inner_ports.map(|ports| ports.map(loopback)) {
            let places = [
                format!("--listen={}", berth.p2p),
                format!("--node={node}"),
                format!("--proxy={proxy}"),
                "--".into(),
            ];
            words.extend([shaper.into(), "shape".into()]);
            words.extend(
                self.link
                    .options()
                    .into_iter()
                    .chain(places)
                    .map(OsString::from),
            );
            own.push(format!("-proxy={proxy}"));
            bind = node;
        }
        // Bitcoin Core refuses to bind where it is not to listen.
        if !(self.flags.iter()).any(|flag| flag == "-listen=0" || flag == "-nolisten") {
            own.push(format!("-bind={bind}"));
        }
        own.retain(|own| !self.flags.iter().any(|flag| name(flag) == name(own)));
        let mut datadir_flag = OsString::from("-datadir=");
        datadir_flag.push(berth.datadir);
        let ports = [
            format!("-port={}", bind.port()),
            format!("-rpcport={}", berth.rpc_port),
        ];
        let is_plain = berth.inner_ports.is_none() && berth.p2p.ip().is_loopback();
        let tag = self
            .tag()
            .filter(|_| !is_plain)
            .map(|tag| format!("-uacomment={tag}"));

        words.push(program.into());
        words.extend(own.into_iter().map(OsString::from));
        words.push(datadir_flag);
        words.extend(
            ports
                .iter()
                .chain(&self.flags)
                .chain(&tag)
                .map(OsString::from),
        );
        words
    }

    /// Ends the user agent of a node whose address tells its peers nothing.
    pub(super) fn tag(&self) -> Option<String> {
        self.number.map(|number| format!("node{number}"))
    }

    pub(super) fn command(&self, berth: &Berth) -> Command {
        let words = self.words(&self.program, &self.shaper, berth);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).envs(self.env.iter().cloned());
        command
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::harness::{Commitment, Node};

    fn arguments(builder: &NodeBuilder) -> Vec<String> {
        let command = builder.command(&Berth {
            datadir: Path::new("/data"),
            p2p: loopback(1),
            rpc_port: 2,
            inner_ports: None,
            flags: &[],
        });
        command
            .get_args()
            .map(|arg| arg.to_string_lossy().into())
            .collect()
    }

    #[test]
    fn a_callers_flag_replaces_the_default() {
        let arguments = arguments(&Node::builder("node").flags(["-connect=peer", "-nolisten"]));
        let about = |option| {
            arguments
                .iter()
                .filter(|a| name(a) == option)
                .collect::<Vec<_>>()
        };
        assert_eq!(about("connect"), ["-connect=peer"]);
        assert_eq!(about("listen"), ["-nolisten"]);
        assert!(about("bind").is_empty());
    }

    #[test]
    fn core_looks_for_no_peers_of_its_own() {
        let arguments = arguments(&Node::core("bitcoind").held_to(Commitment::Coinbase));
        for flag in ["-connect=0", "-dnsseed=0", "-fixedseeds=0", "-natpmp=0"] {
            assert!(arguments.iter().any(|given| given == flag), "{flag}");
        }
        assert!(!arguments.iter().any(|given| name(given) == "commitment"));
    }
}
