//! What the light client remembers besides headers: where it saw each coin unspent, and its peers.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use bitcoin::{BlockHash, OutPoint, TxOut};
use secureprune_bitcoin::Coin;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::directory::Directory;
use crate::consensus::{BlockId, HeaderTree, Height};

const FILE: &str = "notebook.json";
const VERSION: u32 = 1;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct WatchList {
    /// The last peers named on the command line of which one answered.
    pub peers: Vec<String>,
    /// Reorganisations can give an output several, at most one on any chain.
    coins: BTreeMap<OutPoint, Vec<Sighting>>,
}

/// A coin, and a block at which a proof showed it unspent.
#[derive(Debug, Serialize, Deserialize)]
struct Sighting {
    height: Height,
    coinbase: bool,
    output: TxOut,
    unspent_at: BlockHash,
}

/// The file. Its version is read first, as a later format may have other contents.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(rename = "notebook")]
    watch_list: T,
}

impl WatchList {
    pub fn load(directory: &Directory) -> anyhow::Result<Self> {
        let Some(bytes) = directory.read(FILE)? else {
            return Ok(Self::default());
        };
        Self::decode(&bytes)
            .with_context(|| format!("cannot use {}", directory.file(FILE).display()))
    }

    /// Edits the stored watch list, keeping what other processes have written, and returns it.
    pub fn update(directory: &Directory, edit: impl FnOnce(&mut Self)) -> anyhow::Result<Self> {
        let _lock = directory.lock()?;
        let mut watch_list = Self::load(directory)?;
        let before = watch_list.encode()?;
        edit(&mut watch_list);
        let after = watch_list.encode()?;
        if after != before {
            directory.replace(FILE, &after)?;
        }
        Ok(watch_list)
    }

    /// Stores `peers` for later runs. One of them has answered, so they are no typing error.
    pub fn keep_peers(directory: &Directory, peers: &[String]) -> anyhow::Result<()> {
        Self::update(directory, |watch_list| watch_list.peers = peers.to_vec()).map(drop)
    }

    fn encode(&self) -> serde_json::Result<Vec<u8>> {
        serde_json::to_vec_pretty(&Versioned {
            version: VERSION,
            watch_list: self,
        })
    }

    fn decode(bytes: &[u8]) -> anyhow::Result<Self> {
        let Versioned::<Option<IgnoredAny>> { version, .. } = serde_json::from_slice(bytes)?;
        ensure!(
            version == VERSION,
            "it has format {version}, and this release reads format {VERSION}"
        );
        Ok(serde_json::from_slice::<Versioned<Self>>(bytes)?.watch_list)
    }

    /// Notes that `coin` is unspent at `block`. On each chain only the earliest such block is kept,
    /// since it outlasts the most reorganisations.
    pub fn note(&mut self, tree: &HeaderTree, coin: &Coin, block: BlockHash) {
        let sightings = self.coins.entry(coin.outpoint).or_default();
        if sightings
            .iter()
            .any(|seen| leads_to(tree, seen.unspent_at, block))
        {
            return;
        }
        sightings.retain(|seen| !leads_to(tree, block, seen.unspent_at));
        sightings.push(Sighting {
            height: Height::of(coin),
            coinbase: coin.is_coinbase,
            output: coin.output.clone(),
            unspent_at: block,
        });
    }

    /// Whether the output was ever seen, on any chain.
    pub fn knows(&self, outpoint: OutPoint) -> bool {
        self.coins.contains_key(&outpoint)
    }

    /// The coin at `outpoint` and where it was seen unspent, if that was at `block` or an ancestor.
    pub fn seen_by(
        &self,
        tree: &HeaderTree,
        outpoint: OutPoint,
        block: BlockHash,
    ) -> Option<(Coin, BlockId)> {
        let sightings = self.coins.get(&outpoint)?;
        let seen = sightings
            .iter()
            .find(|seen| leads_to(tree, seen.unspent_at, block))?;
        let (height, is_coinbase, output) = (seen.height, seen.coinbase, seen.output.clone());
        Some((
            Coin {
                outpoint,
                height: height.to_u32(),
                is_coinbase,
                output,
            },
            tree.get(seen.unspent_at)?.id(),
        ))
    }
}

/// Whether `earlier` is `later` or one of its ancestors.
fn leads_to(tree: &HeaderTree, earlier: BlockHash, later: BlockHash) -> bool {
    let ends = tree.get(earlier).zip(tree.get(later));
    ends.is_some_and(|(earlier, later)| tree.contains(later, earlier.id()))
}
