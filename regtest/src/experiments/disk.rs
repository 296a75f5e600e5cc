//! Weighs a data directory, file by file.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use serde::Serialize;

use crate::harness::{Error, Node, Result};

/// Every byte in one node's directory at one height.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct DiskSample<Name> {
    pub node: Name,
    pub height: u32,
    pub blocks: u64,
    pub undo: u64,
    /// The chain state database, with the indexes that securePrune keeps in it.
    pub coins: u64,
    pub snapshots: u64,
    /// For Core, its block index.
    pub headers: u64,
    pub prover: u64,
    /// Logs, settings, peers and the like.
    pub other: u64,
    pub total: u64,
}

impl<Name> DiskSample<Name> {
    /// Weighs a node's `regtest` directory. Files that vanish meanwhile count nothing.
    pub(super) fn take(name: Name, height: u32, node: &Node) -> Result<Self> {
        Self::weigh(
            name,
            height,
            &node.datadir().join("regtest"),
            node.is_core(),
        )
    }

    fn weigh(node: Name, height: u32, chain_dir: &Path, is_core: bool) -> Result<Self> {
        let mut sample = Self {
            node,
            height,
            blocks: 0,
            undo: 0,
            coins: 0,
            snapshots: 0,
            headers: 0,
            prover: 0,
            other: 0,
            total: 0,
        };
        let mut pending = vec![chain_dir.to_path_buf()];
        while let Some(path) = pending.pop() {
            let visited = fs::symlink_metadata(&path).and_then(|metadata| {
                if !metadata.is_dir() {
                    return sample.add(&path, chain_dir, &metadata, is_core);
                }
                fs::read_dir(&path)?
                    .try_for_each(|entry| entry.map(|entry| pending.push(entry.path())))
            });
            match visited {
                Err(error) if error.kind() != io::ErrorKind::NotFound || path == chain_dir => {
                    return Err(Error::file("weigh", &path)(error));
                }
                _ => {}
            }
        }
        Ok(sample)
    }

    /// The parts, named, from the bottom of a plot upward.
    pub(super) fn parts(&self) -> [(&'static str, u64); 7] {
        [
            ("Blocks", self.blocks),
            ("Undo", self.undo),
            ("Coins", self.coins),
            ("Snapshots", self.snapshots),
            ("Headers", self.headers),
            ("Prover table", self.prover),
            ("Logs, other", self.other),
        ]
    }

    fn add(
        &mut self,
        path: &Path,
        chain_dir: &Path,
        metadata: &Metadata,
        is_core: bool,
    ) -> io::Result<()> {
        let name = path
            .strip_prefix(chain_dir)
            .unwrap_or(path)
            .to_string_lossy();
        let under = |prefix| name.starts_with(prefix);
        let bytes = if !is_core {
            reserved_length(metadata)
        } else if under("blocks/blk") || under("blocks/rev") {
            written_length(path, metadata.len())?
        } else {
            metadata.len()
        };
        let parts = [
            ("blocks/blk", &mut self.blocks),
            ("blocks/rev", &mut self.undo),
            ("chainstate/", &mut self.coins),
            ("blocks/snapshots/", &mut self.snapshots),
            ("indexes/prover/", &mut self.prover),
            ("blocks/index/", &mut self.headers),
        ];
        let part = parts.into_iter().find(|(prefix, _)| under(prefix));
        *part.map_or(&mut self.other, |(_, part)| part) += bytes;
        self.total += bytes;
        Ok(())
    }
}

/// A file's length, or the space that it holds if it has reserved more than its last disk block.
fn reserved_length(metadata: &Metadata) -> u64 {
    let allocated = metadata.blocks() * 512;
    if allocated > metadata.len().next_multiple_of(metadata.blksize().max(1)) {
        allocated
    } else {
        metadata.len()
    }
}

/// The length of one of Core's block or undo files, without the zeros that it allocates ahead.
///
/// Core masks what it writes with a random key, so its data hardly ever ends in a zero.
fn written_length(path: &Path, mut end: u64) -> io::Result<u64> {
    const STEP: u64 = 1 << 16;
    let file = File::open(path)?;
    let (mut buffer, zeros) = (vec![0; STEP as usize], vec![0; STEP as usize]);
    while end > 0 {
        let start = end.saturating_sub(STEP);
        let read = file.read_at(&mut buffer[..(end - start) as usize], start)?;
        if buffer[..read] != zeros[..read] {
            let last = buffer[..read].iter().rposition(|&byte| byte != 0);
            return Ok(start + last.map_or(0, |last| last as u64 + 1));
        }
        end = start;
    }
    Ok(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn weigh(is_core: bool, files: &[(&str, usize, usize)]) -> DiskSample<()> {
        let dir = tempfile::tempdir().unwrap();
        for &(name, written, zeros) in files {
            let path = dir.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, [vec![7; written], vec![0; zeros]].concat()).unwrap();
        }
        DiskSample::weigh((), 1, dir.path(), is_core).unwrap()
    }

    #[test]
    fn cores_preallocated_space_is_not_counted() {
        let files = [
            ("blocks/blk00000.dat", 70_000, 200_000),
            ("blocks/rev00000.dat", 0, 1_000),
            ("blocks/index/000003.log", 30, 0),
            ("blocks/xor.dat", 8, 0),
            ("chainstate/000003.log", 400, 100),
        ];
        let sample = weigh(true, &files);
        assert_eq!(
            sample.parts().map(|(_, bytes)| bytes),
            [70_000, 0, 500, 0, 30, 0, 8]
        );
        assert_eq!(sample.total, 70_538);
    }

    #[test]
    fn every_file_of_ours_is_counted() {
        let files = [
            ("blocks/blk1.dat", 1, 9),
            ("blocks/rev1.dat", 2, 0),
            ("chainstate/LOG", 3, 0),
            ("blocks/snapshots/100.dat", 4, 0),
            ("blocks/index/headers.dat", 5, 0),
            ("indexes/prover/table", 6, 0),
            ("debug.log", 7, 0),
        ];
        let sample = weigh(false, &files);
        assert_eq!(
            sample.parts().map(|(_, bytes)| bytes),
            [10, 2, 3, 4, 5, 6, 7]
        );
    }

    #[test]
    fn a_missing_directory_is_an_error_and_not_an_empty_node() {
        let dir = tempfile::tempdir().unwrap();
        assert!(DiskSample::weigh((), 1, &dir.path().join("gone"), false).is_err());
    }
}
