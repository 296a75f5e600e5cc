//! What is published over ZMQ, and where.

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

const DEFAULT_HIGH_WATER_MARK: i32 = 1000;

/// The flags of the ZMQ publisher.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("zmqpubhashblock=<endpoint>", "Publish the hash of each block that is connected"),
    ("zmqpubrawblock=<endpoint>", "Publish each block that is connected, in stock form"),
    ("zmqpubhashtx=<endpoint>", "Publish transaction ids"),
    ("zmqpubrawtx=<endpoint>", "Publish transactions"),
    ("zmqpubsequence=<endpoint>", "Publish each change to the chain and the mempool, in order"),
    ("zmqpubhashblockhwm=<n>", "Messages to queue for a slow subscriber (default: 1000; 0: all)"),
    ("zmqpubrawblockhwm=<n>", "The same for -zmqpubrawblock"),
    ("zmqpubhashtxhwm=<n>", "The same for -zmqpubhashtx"),
    ("zmqpubrawtxhwm=<n>", "The same for -zmqpubrawtx"),
    ("zmqpubsequencehwm=<n>", "The same for -zmqpubsequence"),
];

/// What a ZMQ endpoint can publish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    HashBlock,
    HashTx,
    RawBlock,
    RawTx,
    Sequence,
}

impl Topic {
    pub fn name(self) -> &'static str {
        match self {
            Self::HashBlock => "hashblock",
            Self::HashTx => "hashtx",
            Self::RawBlock => "rawblock",
            Self::RawTx => "rawtx",
            Self::Sequence => "sequence",
        }
    }
}

/// One topic on one endpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub topic: Topic,
    /// As it was written.
    pub endpoint: String,
    /// The messages that may wait for a subscriber before newer ones are dropped. 0 is no limit.
    pub high_water_mark: i32,
}

impl Publication {
    pub(super) fn read(settings: &Settings) -> Result<Vec<Self>, ConfigError> {
        use Topic::*;
        let mut all = Vec::new();
        for topic in [HashBlock, HashTx, RawBlock, RawTx, Sequence] {
            let flag = format!("zmqpub{}", topic.name());
            let mark = settings.lenient(|settings| {
                settings.read(&format!("{flag}hwm"), "a number of messages", |text| {
                    text.parse().ok().filter(|&mark| mark >= 0)
                })
            });
            let expected = "tcp://address:port or ipc://path";
            let read = |settings: &Settings| {
                settings.read_all(&flag, expected, |text| {
                    let endpoint = text
                        .strip_prefix("unix:")
                        .map_or(text.into(), |path| format!("ipc://{path}"));
                    (endpoint.starts_with("tcp://") || endpoint.starts_with("ipc://")).then_some(
                        Self {
                            topic,
                            endpoint,
                            high_water_mark: mark.unwrap_or(DEFAULT_HIGH_WATER_MARK),
                        },
                    )
                })
            };
            all.extend(match topic {
                Sequence => settings.lenient(read),
                _ => read(settings)?,
            });
        }
        Ok(all)
    }
}
