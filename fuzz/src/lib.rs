//! The node's decoders, for the fuzz targets.
//!
//! The node is a binary, and links RocksDB and Bitcoin Core's interpreter. So the files that decode are
//! compiled again here, under the module paths by which they name one another.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

#[path = "../../src/net/bans.rs"]
pub mod bans;
#[path = "../../src/config/mod.rs"]
pub mod config;
#[path = "../../src/tools/import/address.rs"]
pub mod import_address;
#[path = "../../src/mempool/format.rs"]
pub mod mempool_format;
#[path = "../../src/net/transport/packet.rs"]
pub mod packet;

#[path = "../../src/base"]
pub mod base {
    pub mod disk;
    #[expect(unexpected_cfgs, reason = "the node's `failpoints` feature")]
    pub mod failpoint;
}

#[path = "../../src/formats"]
pub mod formats {
    pub mod amount;
    pub mod descriptor;
    pub mod json;
    pub mod musig;
    pub mod psbt;
    pub mod script;
    pub mod transaction;
    pub mod wif;
}

#[path = "../../src/tools/light"]
pub mod light {
    pub mod directory;
    pub mod headers;
    pub mod proof_file;
    pub mod watch_list;
}

#[path = "../../regtest/src/harness/network"]
pub mod network {
    #[expect(dead_code, reason = "only its type is stored")]
    mod layout;
    #[expect(dead_code, reason = "only its type is stored")]
    #[path = "../link.rs"]
    mod link;
    mod record;
    use layout::Topology;
    use link::Link;
    use record::Record;

    /// Checks that a `network.json` which decodes is written back with the same meaning.
    pub fn check_record(bytes: &[u8]) {
        if let Ok(record) = Record::decode(bytes) {
            assert_eq!(Record::decode(record.encode().as_bytes()).unwrap(), record);
        }
    }
}

#[path = "../../src/api/rpc/rest"]
pub mod rest {
    pub mod question;
    pub mod wire;
}

#[path = "../../src/api/rpc"]
pub mod rpc {
    pub mod auth;
    pub mod envelope;
    pub mod error;
    pub mod method;
    mod survey;
    pub mod value;

    /// Stands in for the node that a method is run on.
    pub struct Context;

    /// Stands in for the HTTP server's error.
    #[derive(Debug)]
    pub enum ServerError {
        Cookie {
            path: std::path::PathBuf,
            cause: std::io::Error,
        },
    }
}

#[path = "../../src/consensus"]
pub mod consensus {
    mod error;
    pub mod header;
    mod height;
    mod hints;
    mod params;
    mod tree;
    pub use secureprune_bitcoin::form::{Anchor, Form};
    pub use {error::*, height::*, hints::*, params::*, tree::*};
}

#[path = "../../src/store"]
pub mod store {
    mod datadir;
    #[expect(dead_code, reason = "no block file is opened")]
    mod layout;
    pub mod records;
    mod upgrade;
    pub use {datadir::*, layout::Layout};
}

#[path = "../../src/wallet"]
pub mod wallet {
    pub mod journal;
}

/// A temporary directory with one file in it.
pub struct Scratch {
    directory: TempDir,
    pub file: PathBuf,
}

impl Scratch {
    pub fn with(name: &str, bytes: &[u8]) -> Self {
        let directory = TempDir::new().unwrap();
        let file = directory.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, bytes).unwrap();
        Self { directory, file }
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }
}
