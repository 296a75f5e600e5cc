//! Writing a coin set out as a snapshot.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use secureprune_bitcoin::form::Manifest;
use secureprune_bitcoin::snapshot::{ChunkEncoder, ChunkInfo};

use super::SnapshotFile;
use crate::base::disk::{At, StoreError};
use crate::base::{Shutdown, failpoint};
use crate::chain::CoinsView;
use crate::consensus::Anchor;

/// Writes the set that the block of `view` commits to by `anchor` to `path`, without a proof. The chunks pass
/// through the file `scratch`, since the manifest comes before them and is known only after.
/// After an error, the caller must remove `path`.
pub fn build(
    view: &CoinsView<'_>,
    anchor: &Anchor,
    path: &Path,
    scratch: &Path,
    shutdown: &Shutdown,
) -> Result<SnapshotFile, StoreError> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(true);
    let mut spool = options.open(scratch).at(scratch)?;
    // Without a name, it cannot be left behind.
    fs::remove_file(scratch).at(scratch)?;

    let damaged = |error| StoreError::damaged("the coin set", error);
    let mut chunks = Vec::new();
    let mut keep = |chunk: Option<Vec<u8>>| {
        chunk.map_or(Ok(()), |chunk| {
            shutdown.check_running()?;
            chunks.push(ChunkInfo::of(&chunk));
            spool.write_all(&chunk).at(scratch)
        })
    };
    let mut encoder = ChunkEncoder::new();
    for coin in view.committed_coins() {
        keep(encoder.push(&coin?).map_err(damaged)?)?;
    }
    let coins = encoder.coins();
    keep(encoder.finish().map_err(damaged)?)?;

    let manifest = Manifest {
        header: anchor.clone(),
        height: view.block.height.to_u32(),
        coins,
        chunks,
    };
    let file = SnapshotFile::create(path, manifest)?;
    let (mut chunk, mut offset) = (Vec::new(), 0);
    for (listed, index) in file.manifest.chunks.iter().zip(0..) {
        failpoint::hit("snapshot.building")?;
        shutdown.check_running()?;
        chunk.resize(listed.length as usize, 0);
        spool.read_exact_at(&mut chunk, offset).at(scratch)?;
        file.write_chunk(index, &chunk)?;
        offset += u64::from(listed.length);
    }
    Ok(file)
}
