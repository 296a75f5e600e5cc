//! The user's bans, and the file that keeps them.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::config::{self, DEFAULT_PEER_PORT, Endpoint};

/// The version of a record, which has the fields of Bitcoin Core's `banlist.json`.
const VERSION: u32 = 1;

/// What can be banned. The order is that of `listbanned`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subnet {
    Ip(IpNet),
    /// The name of a Tor service, in lower case.
    Onion(String),
}

impl Subnet {
    pub fn parse(text: &str) -> Option<Self> {
        let name = text.to_ascii_lowercase();
        // A key, a checksum and the version 3, in base 32.
        let is_service = |label: &str| {
            let is_digit = |byte| matches!(byte, b'a'..=b'z' | b'2'..=b'7');
            label.len() == 56 && label.ends_with('d') && label.bytes().all(is_digit)
        };
        match name.strip_suffix(".onion").is_some_and(is_service) {
            true => Some(Self::Onion(name)),
            false => config::subnet(text).map(Self::Ip),
        }
    }
}

impl fmt::Display for Subnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(subnet) => subnet.fmt(f),
            Self::Onion(name) => name.fmt(f),
        }
    }
}

/// Times are seconds since 1970.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ban {
    pub subnet: Subnet,
    pub created: u64,
    pub until: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Bans(Vec<Ban>);

#[derive(Debug, thiserror::Error)]
#[error("Cannot use the list of bans in {}: {cause}", path.display())]
pub struct BanFileError {
    path: PathBuf,
    cause: io::Error,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    banned_nets: Vec<Record>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    ban_created: u64,
    banned_until: u64,
    address: String,
}

impl Bans {
    pub fn list(&self) -> &[Ban] {
        &self.0
    }

    /// Those still in force at `now`.
    pub fn at(&self, now: u64) -> Self {
        Self(
            self.0
                .iter()
                .filter(|ban| now < ban.until)
                .cloned()
                .collect(),
        )
    }

    pub fn covers(&self, host: IpAddr, now: u64) -> bool {
        self.0.iter().any(|ban| {
            now < ban.until && matches!(ban.subnet, Subnet::Ip(it) if it.contains(&host))
        })
    }

    /// Whether the host in `target`, a `host[:port]`, has a ban of its own.
    pub fn names(&self, target: &str, now: u64) -> bool {
        let name =
            Endpoint::parse(target, DEFAULT_PEER_PORT).and_then(|it| Subnet::parse(&it.host));
        (self.0.iter()).any(|ban| now < ban.until && Some(&ban.subnet) == name.as_ref())
    }

    /// False if the subnet is banned already. A single host also is if a wider ban covers it.
    pub fn add(&mut self, ban: Ban) -> bool {
        let is_covered = matches!(ban.subnet, Subnet::Ip(it)
            if it.prefix_len() == it.max_prefix_len() && self.covers(it.addr(), ban.created));
        let is_new = !is_covered && self.0.iter().all(|old| old.subnet != ban.subnet);
        if is_new {
            self.0.push(ban);
            self.0.sort_by(|a, b| a.subnet.cmp(&b.subnet));
        }
        is_new
    }

    pub fn remove(&mut self, subnet: &Subnet) -> bool {
        self.0.extract_if(.., |ban| ban.subnet == *subnet).count() > 0
    }

    /// A missing file is an empty list.
    pub fn load(path: &Path) -> Result<Self, BanFileError> {
        let loaded = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            bytes => bytes.and_then(|bytes| Self::decode(&bytes)),
        };
        loaded.map_err(|cause| BanFileError {
            path: path.to_owned(),
            cause,
        })
    }

    /// As [`Self::load`], but a file that is not a list is set aside, as Bitcoin Core starts without
    /// it too. The second value says what was wrong.
    pub fn load_or_set_aside(path: &Path) -> Result<(Self, Option<BanFileError>), BanFileError> {
        use io::ErrorKind::{InvalidData, UnexpectedEof};

        match Self::load(path) {
            Err(error) if matches!(error.cause.kind(), InvalidData | UnexpectedEof) => {
                match fs::rename(path, path.with_extension("json.damaged")) {
                    Ok(()) => Ok((Self::default(), Some(error))),
                    Err(_) => Err(error),
                }
            }
            loaded => loaded.map(|bans| (bans, None)),
        }
    }

    pub fn save(&self, path: &Path) -> Result<(), BanFileError> {
        let temporary = path.with_extension("json.new");
        let save = || {
            let mut file = File::create(&temporary)?;
            file.write_all(&self.encode()?)?;
            file.sync_all()?;
            fs::rename(&temporary, path)
        };
        save().map_err(|cause| BanFileError {
            path: path.to_owned(),
            cause,
        })
    }

    fn decode(bytes: &[u8]) -> io::Result<Self> {
        // An editor may have saved it with a byte-order mark.
        let (text, ..) = encoding_rs::UTF_8.decode(bytes);
        let contents: Contents = serde_json::from_str(&text)?;
        let bans = contents.banned_nets.into_iter().map(|record| {
            let Record {
                version,
                ban_created: created,
                banned_until: until,
                address,
            } = record;
            if version != VERSION {
                return Err(io::Error::other(format!("version {version} is not known")));
            }
            let subnet = Subnet::parse(&address).ok_or_else(|| {
                io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("{address:?} is not a subnet"),
                )
            })?;
            Ok(Ban {
                subnet,
                created,
                until,
            })
        });
        bans.collect::<Result<_, _>>().map(Self)
    }

    fn encode(&self) -> io::Result<Vec<u8>> {
        let records = self.0.iter().map(|ban| Record {
            version: VERSION,
            ban_created: ban.created,
            banned_until: ban.until,
            address: ban.subnet.to_string(),
        });
        Ok(serde_json::to_vec(&Contents {
            banned_nets: records.collect(),
        })?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = r#"{"banned_nets":[{"version":1,"ban_created":5,"banned_until":9,"address":"192.0.2.0/24"}]}"#;

    fn ban(subnet: &str) -> Ban {
        Ban {
            subnet: Subnet::parse(subnet).unwrap(),
            created: 5,
            until: 9,
        }
    }

    #[test]
    fn the_file_keeps_its_bytes() {
        let bans = Bans(vec![ban("192.0.2.0/24")]);
        assert_eq!(bans.encode().unwrap(), FILE.as_bytes());
        assert_eq!(Bans::decode(FILE.as_bytes()).unwrap(), bans);
        assert_eq!(
            Bans::decode(format!("\u{feff}{FILE}\r\n").as_bytes()).unwrap(),
            bans
        );
    }

    #[test]
    fn an_onion_name_is_kept_as_it_is_and_listed_last() {
        let name = "a".repeat(55) + "d.onion";
        let mut bans = Bans::default();
        assert!(bans.add(ban(&name.to_uppercase())) && bans.add(ban("::1")));
        assert!(!bans.add(ban(&name)) && Subnet::parse(&name[1..]).is_none());
        assert_eq!(bans.list()[1].subnet.to_string(), name);
        assert_eq!(Bans::decode(&bans.encode().unwrap()).unwrap(), bans);
    }

    #[test]
    fn a_later_version_is_refused() {
        let error = Bans::decode(FILE.replace(":1,", ":2,").as_bytes()).unwrap_err();
        assert_eq!(error.to_string(), "version 2 is not known");
    }

    #[test]
    fn a_damaged_file_is_set_aside() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("banlist.json");
        for damaged in ["", &FILE[..30], &FILE.replace("192", "x92")] {
            fs::write(&path, damaged).unwrap();
            let (bans, fault) = Bans::load_or_set_aside(&path).unwrap();
            assert!(bans.list().is_empty() && fault.is_some() && !path.exists());
        }
    }

    #[test]
    fn a_ban_covers_its_subnet_until_it_ends() {
        let mut bans = Bans::default();
        assert!(bans.add(ban("192.0.2.0/24")));
        assert!(!bans.add(ban("192.0.2.7/32")));
        assert!(bans.add(ban("192.0.2.0/25")));
        let host = "192.0.2.200".parse().unwrap();
        assert!(bans.covers(host, 8));
        assert!(!bans.covers(host, 9));
        assert!(bans.at(9).list().is_empty());
    }
}
