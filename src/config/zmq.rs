//! What is published over ZMQ, and where.

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

/// The flags of the ZMQ publisher.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("zmqpubhashblock=<endpoint>", "Publish the hash of each block that is connected"),
    ("zmqpubrawblock=<endpoint>", "Publish each block that is connected, in stock form"),
    ("zmqpubhashtx=<endpoint>", "Publish transaction ids"),
    ("zmqpubrawtx=<endpoint>", "Publish transactions"),
];

/// What a ZMQ endpoint can publish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    HashBlock,
    HashTx,
    RawBlock,
    RawTx,
}

impl Topic {
    /// The messages that `zeromq` queues for an endpoint before it drops newer ones.
    pub const HIGH_WATER_MARK: usize = 100_000;

    pub fn name(self) -> &'static str {
        match self {
            Self::HashBlock => "hashblock",
            Self::HashTx => "hashtx",
            Self::RawBlock => "rawblock",
            Self::RawTx => "rawtx",
        }
    }

    /// Each topic that is asked for, with its endpoint as written.
    pub(super) fn read(settings: &Settings) -> Result<Vec<(Self, String)>, ConfigError> {
        let mut all = Vec::new();
        for topic in [Self::HashBlock, Self::HashTx, Self::RawBlock, Self::RawTx] {
            let flag = format!("zmqpub{}", topic.name());
            all.extend(
                settings.read_all(&flag, "tcp://address:port or ipc://path", |text| {
                    let text = text
                        .strip_prefix("unix:")
                        .map_or(text.into(), |p| format!("ipc://{p}"));
                    (text.starts_with("tcp://") || text.starts_with("ipc://"))
                        .then_some((topic, text))
                })?,
            );
        }
        Ok(all)
    }
}
