//! What a node is started with.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use secureprune_bitcoin::history::Code;

use super::Node;
use super::port::loopback;
use crate::harness::{Auth, Bandwidth, Commitment, Link, Result, Rpc};

/// The settings of a [`Node`]. Make one with [`Node::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct NodeBuilder {
    pub(crate) program: PathBuf,
    pub(crate) is_core: bool,
    pub(crate) flags: Vec<String>,
    pub(crate) env: Vec<(OsString, OsString)>,
    pub(crate) datadir: Option<PathBuf>,
    pub(crate) link: Link,
    /// The `secureprune` that shapes that link.
    pub(crate) shaper: PathBuf,
    /// Its place in a network.
    pub(crate) number: Option<usize>,
}

impl NodeBuilder {
    /// Adds a flag in bitcoind's spelling. It replaces the harness's own flag of that name.
    ///
    /// The ports and the data directory are the harness's to set.
    pub fn flag(mut self, flag: impl Into<String>) -> Self {
        self.flags.push(flag.into());
        self
    }

    /// Adds several flags.
    pub fn flags(self, flags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        flags.into_iter().fold(self, Self::flag)
    }

    /// Takes a snapshot every `interval` blocks (Δs), and prunes `confirmations` (k) later.
    pub fn snapshots(self, interval: u32, confirmations: u32) -> Self {
        self.flag(format!("-snapshotinterval={interval}"))
            .flag(format!("-snapshotconfirmations={confirmations}"))
    }

    /// Keeps a coded share of the pruned blocks, so that any `needed` (K) such nodes can rebuild them.
    pub fn history_share(self, needed: u16) -> Self {
        self.flag(format!("-historyshare={needed}"))
    }

    /// Gives the node's [`Link`] this latency, of at most 5 s.
    ///
    /// `secureprune` shapes the link. For Bitcoin Core outside a network, it must be on the `PATH`.
    pub fn latency(mut self, latency: Duration) -> Self {
        self.link.latency = latency;
        self
    }

    /// Limits the node's [`Link`] to this rate. See [`NodeBuilder::latency`].
    pub fn bandwidth(mut self, bandwidth: Bandwidth) -> Self {
        self.link.bandwidth = Some(bandwidth);
        self
    }

    /// Sets both, and the program that shapes them.
    pub(crate) fn behind(self, link: Link, shaper: &Path) -> Self {
        let shaper = shaper.into();
        Self {
            link,
            shaper,
            ..self
        }
    }

    /// Gives the node its `number`. One that keeps shares takes the share of that number, unless a flag
    /// names another. Left to chance, two of a small network might have the same.
    pub(crate) fn numbered(mut self, number: usize) -> Self {
        self.number = Some(number);
        let code = self
            .value("historyshare")
            .and_then(|it| Code::new(it.parse().ok()?));
        match code.filter(|_| self.value("historyshareindex").is_none()) {
            Some(code) => {
                let index = number % usize::from(code.shares());
                self.flag(format!("-historyshareindex={index}"))
            }
            None => self,
        }
    }

    /// Runs the chain in this form. Without it the node chooses, as it does for any flag.
    pub fn commitment(mut self, commitment: Commitment) -> Self {
        self.replace_flags(vec![commitment.flag()]);
        self
    }

    /// As [`NodeBuilder::commitment`], but names the header form only to overrule the environment.
    /// A program from before the coinbase form knows no such flag.
    pub(crate) fn held_to(self, commitment: Commitment) -> Self {
        let defaults = std::env::var("SECUREPRUNE_ARGS").unwrap_or_default();
        if self.is_core || (commitment == Commitment::Header && !defaults.contains("commitment")) {
            return self;
        }
        self.commitment(commitment)
    }

    /// The form that the flags name, if they name one.
    pub(crate) fn named_commitment(&self) -> Option<Commitment> {
        serde_json::from_value(self.value("commitment")?.into()).ok()
    }

    /// Keeps every block.
    pub fn archive(self) -> Self {
        self.flag("-prune=0")
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// Uses this data directory, and leaves it there. The default is a temporary one.
    pub fn datadir(mut self, path: impl Into<PathBuf>) -> Self {
        self.datadir = Some(path.into());
        self
    }

    /// Makes the node, with its ports and directory, but starts no process yet.
    pub fn build(self) -> Result<Node> {
        Node::new(self)
    }

    /// Starts the node, and waits until it answers calls.
    pub fn start(self) -> Result<Node> {
        let mut node = self.build()?;
        node.start()?;
        Ok(node)
    }

    /// Drops the flags that share a name with `flags`, and adds those.
    pub(super) fn replace_flags(&mut self, flags: Vec<String>) {
        self.flags
            .retain(|old| !flags.iter().any(|new| name(new) == name(old)));
        self.flags.extend(flags);
    }

    pub(super) fn client(&self, datadir: &Path, rpc_port: u16) -> Rpc {
        let auth = match self.value("rpcpassword") {
            Some(password) => Auth::Password(
                self.value("rpcuser").unwrap_or_default().into(),
                password.into(),
            ),
            None => Auth::Cookie(datadir.join("regtest/.cookie")),
        };
        Rpc::new(format!("http://{}", loopback(rpc_port)), auth)
    }

    /// The last value given to an option; empty for a bare flag.
    pub(crate) fn value(&self, option: &str) -> Option<&str> {
        let flag = self.flags.iter().rfind(|flag| name(flag) == option)?;
        Some(flag.split_once('=').map_or("", |(_, value)| value))
    }
}

/// The option that a flag sets: `listen` for `-listen=1`, `--listen` and `-nolisten`.
pub(crate) fn name(flag: &str) -> &str {
    let name = flag
        .split_once('=')
        .map_or(flag, |(name, _)| name)
        .trim_start_matches('-');
    name.strip_prefix("no").unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replacing_flags_keeps_the_others() {
        let mut builder = Node::builder("node").snapshots(10, 5);
        builder.replace_flags(vec!["-snapshotinterval=7".into()]);
        assert_eq!(
            builder.flags,
            ["-snapshotconfirmations=5", "-snapshotinterval=7"]
        );
    }
}
