//! The format of `network.json`.

use serde::{Deserialize, Serialize};

use super::layout::DEGREES;
use super::{Link, Topology};

const FORMAT: u32 = 1;
/// Only for a network with Core nodes, which a reader of format 1 would start as securePrune.
const FORMAT_WITH_CORE: u32 = 2;
/// Only for one with containers, shaped links or a random topology, of which earlier readers know nothing.
const LATEST_FORMAT: u32 = 3;

/// All that is needed to find a network's nodes and start them again.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    /// Whether the directory itself was made for the network.
    pub(super) owns_directory: bool,
    pub(super) topology: Topology,
    /// Of a random topology.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) degree: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) docker: Option<Docker>,
    /// The flags and the link that a new node gets.
    pub(super) flags: Vec<String>,
    #[serde(default, skip_serializing_if = "Link::is_perfect")]
    pub(super) link: Link,
    pub(super) nodes: Vec<Member>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Member {
    pub(super) p2p_port: u16,
    pub(super) rpc_port: u16,
    pub(super) side: usize,
    pub(super) flags: Vec<String>,
    /// The program, if this is a node of Bitcoin Core.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) bitcoind: Option<String>,
    #[serde(default, skip_serializing_if = "Link::is_perfect")]
    pub(super) link: Link,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Docker {
    /// The name of the Compose project.
    pub(super) project: String,
    pub(super) image: String,
    pub(super) core_image: String,
    pub(super) rpc_password: String,
}

#[derive(Serialize)]
struct Versioned<'a> {
    secureprune_network: u32,
    #[serde(flatten)]
    record: &'a Record,
}

#[derive(Deserialize)]
struct Version {
    secureprune_network: u32,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("it does not describe a securePrune network ({0})")]
    Malformed(#[from] serde_json::Error),
    #[error("it has format {0}, and this version reads formats {FORMAT} to {LATEST_FORMAT}")]
    Format(u32),
    /// A wipe removes all that the project has, so it must not be someone else's.
    #[error("{0:?} is not the name of a Compose project of ours")]
    Project(String),
    #[error("its degree is not from {} to {}", DEGREES.start(), DEGREES.end())]
    Degree,
}

impl Record {
    pub(super) fn encode(&self) -> String {
        let versioned = Versioned {
            secureprune_network: self.format(),
            record: self,
        };
        serde_json::to_string_pretty(&versioned).expect("every key is a string") + "\n"
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        match serde_json::from_slice::<Version>(bytes)?.secureprune_network {
            FORMAT..=LATEST_FORMAT => serde_json::from_slice::<Self>(bytes)?.checked(),
            other => Err(Unreadable::Format(other)),
        }
    }

    /// The oldest that can hold it.
    fn format(&self) -> u32 {
        let mut links = self.nodes.iter().map(|node| node.link).chain([self.link]);
        if self.docker.is_some()
            || self.topology == Topology::Random
            || links.any(|it| !it.is_perfect())
        {
            LATEST_FORMAT
        } else if self.nodes.iter().any(|node| node.bitcoind.is_some()) {
            FORMAT_WITH_CORE
        } else {
            FORMAT
        }
    }

    fn checked(self) -> Result<Self, Unreadable> {
        let is_ours = |name: &str| {
            let id = name.strip_prefix("secureprune-");
            id.is_some_and(|id| id.len() == 12 && id.bytes().all(|it| it.is_ascii_hexdigit()))
        };
        match (&self.docker, self.degree) {
            (Some(docker), _) if !is_ours(&docker.project) => {
                Err(Unreadable::Project(docker.project.clone()))
            }
            (_, Some(degree)) if !DEGREES.contains(&degree) => Err(Unreadable::Degree),
            _ => Ok(self),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT_1: &str = r#"{
  "secureprune_network": 1,
  "owns_directory": true,
  "topology": "ring",
  "flags": [
    "-snapshotinterval=20"
  ],
  "nodes": [
    {
      "p2p_port": 20001,
      "rpc_port": 20002,
      "side": 1,
      "flags": [
        "-prune=0"
      ]
    }
  ]
}
"#;

    #[test]
    fn format_1_is_pinned() {
        let flags = vec!["-prune=0".into()];
        let record = Record {
            owns_directory: true,
            topology: Topology::Ring,
            degree: None,
            docker: None,
            link: Link::default(),
            flags: vec!["-snapshotinterval=20".into()],
            nodes: vec![Member {
                p2p_port: 20_001,
                rpc_port: 20_002,
                side: 1,
                flags,
                bitcoind: None,
                link: Link::default(),
            }],
        };
        assert_eq!(record.encode(), FORMAT_1);
        assert_eq!(Record::decode(FORMAT_1.as_bytes()).unwrap(), record);
        let edited = format!("\u{feff}{}", FORMAT_1.replace('\n', "\r\n"));
        assert_eq!(Record::decode(edited.as_bytes()).unwrap(), record);
    }

    #[test]
    fn format_2_is_pinned() {
        let format_2 = FORMAT_1.replace("network\": 1", "network\": 2").replace(
            "      ]\n",
            "      ],\n      \"bitcoind\": \"/opt/bitcoind\"\n",
        );
        let record = Record::decode(format_2.as_bytes()).unwrap();
        assert_eq!(record.nodes[0].bitcoind.as_deref(), Some("/opt/bitcoind"));
        assert_eq!(record.encode(), format_2);
    }

    const FORMAT_3: &str = r#"{
  "secureprune_network": 3,
  "owns_directory": true,
  "topology": "random",
  "degree": 4,
  "docker": {
    "project": "secureprune-0123456789ab",
    "image": "secureprune",
    "core_image": "secureprune-core",
    "rpc_password": "secret"
  },
  "flags": [],
  "link": {
    "latency_microseconds": 100000,
    "bits_per_second": 10000000
  },
  "nodes": [
    {
      "p2p_port": 20001,
      "rpc_port": 20002,
      "side": 0,
      "flags": [],
      "link": {
        "latency_microseconds": 600000,
        "bits_per_second": null
      }
    }
  ]
}
"#;

    #[test]
    fn format_3_is_pinned() {
        let record = Record::decode(FORMAT_3.as_bytes()).unwrap();
        assert_eq!(record.link.to_string(), "10Mbit/s, 100 ms");
        assert_eq!(record.nodes[0].link.to_string(), "600 ms");
        assert_eq!(record.encode(), FORMAT_3);
    }

    #[test]
    fn an_edited_record_is_checked() {
        for (old, new, cause) in [
            ("secureprune-0123456789ab", "production", "Compose project"),
            (": 10000000", ": 0", "bandwidth must be"),
            ("\"degree\": 4", "\"degree\": 1", "degree"),
        ] {
            let refusal = Record::decode(FORMAT_3.replace(old, new).as_bytes()).unwrap_err();
            assert!(refusal.to_string().contains(cause), "{refusal}");
        }
    }

    #[test]
    fn a_later_format_is_told_from_a_foreign_file() {
        let later = Record::decode(br#"{"secureprune_network": 4}"#);
        assert!(matches!(later, Err(Unreadable::Format(4))));
        assert!(matches!(
            Record::decode(br#"{"nodes": []}"#),
            Err(Unreadable::Malformed(_))
        ));
    }
}
