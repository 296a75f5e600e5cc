//! The format of `network.json`.

use serde::{Deserialize, Serialize};

use super::Topology;

const FORMAT: u32 = 1;
/// Only for a network with Core nodes, which a reader of format 1 would start as securePrune.
const FORMAT_WITH_CORE: u32 = 2;

/// All that is needed to find a network's nodes and start them again.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    /// Whether the directory itself was made for the network.
    pub(super) owns_directory: bool,
    pub(super) topology: Topology,
    /// The flags that a new node gets.
    pub(super) flags: Vec<String>,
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
    #[error("it has format {0}, and this version reads formats {FORMAT} and {FORMAT_WITH_CORE}")]
    Format(u32),
}

impl Record {
    pub(super) fn encode(&self) -> String {
        let has_core = self.nodes.iter().any(|node| node.bitcoind.is_some());
        let versioned = Versioned {
            secureprune_network: if has_core { FORMAT_WITH_CORE } else { FORMAT },
            record: self,
        };
        serde_json::to_string_pretty(&versioned).expect("every key is a string") + "\n"
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        match serde_json::from_slice::<Version>(bytes)?.secureprune_network {
            FORMAT | FORMAT_WITH_CORE => Ok(serde_json::from_slice(bytes)?),
            other => Err(Unreadable::Format(other)),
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
            flags: vec!["-snapshotinterval=20".into()],
            nodes: vec![Member {
                p2p_port: 20_001,
                rpc_port: 20_002,
                side: 1,
                flags,
                bitcoind: None,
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

    #[test]
    fn a_later_format_is_told_from_a_foreign_file() {
        let later = Record::decode(br#"{"secureprune_network": 3}"#);
        assert!(matches!(later, Err(Unreadable::Format(3))));
        assert!(matches!(
            Record::decode(br#"{"nodes": []}"#),
            Err(Unreadable::Malformed(_))
        ));
    }
}
