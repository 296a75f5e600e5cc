//! Making room for a snapshot's download.

use std::cmp::Reverse;
use std::sync::Arc;

use secureprune_bitcoin::form::Manifest;
use secureprune_bitcoin::snapshot::ManifestHash;

use super::Outcome;
use crate::base::disk::{self, StoreError};
use crate::engine::Engine;
use crate::net::limits;
use crate::snapshot::{Download, DownloadError};

pub fn open_download(
    engine: &Engine,
    manifest: Manifest,
    on_offer: &[ManifestHash],
) -> Result<Outcome, StoreError> {
    let (hash, bytes, others) = (
        manifest.hash(),
        manifest.total_bytes(),
        engine.downloads.list(),
    );
    let room = match engine.downloads.start(manifest) {
        Ok(_) => Ok(()),
        Err(DownloadError::Store(fault)) => return Err(fault),
        Err(refusal) => Err(refusal.to_string()),
    };
    if room.is_ok() {
        let describe = |download: &Arc<Download>| Unfinished {
            manifest: download.file.hash,
            is_on_offer: on_offer.contains(&download.file.hash),
            chunks: download.file.chunk_count() as usize - download.missing().len(),
            bytes: download.file.manifest.total_bytes(),
        };
        let others = others.iter().filter(|other| other.file.hash != hash);
        // The files have holes, so each alone would seem to fit.
        let room = (disk::free_space(&engine.directory)? / 2).saturating_sub(bytes);
        for manifest in displaced(others.map(describe).collect(), room) {
            engine.downloads.discard(manifest)?;
        }
    }
    Ok(Outcome::DownloadOpened {
        manifest: hash,
        room,
    })
}

struct Unfinished {
    manifest: ManifestHash,
    is_on_offer: bool,
    /// Those that are in.
    chunks: usize,
    /// Its full size.
    bytes: u64,
}

/// Which of `others` must go for a new download, if those that stay may grow to `room` bytes.
fn displaced(mut others: Vec<Unfinished>, mut room: u64) -> Vec<ManifestHash> {
    others.sort_by_key(|other| Reverse((other.is_on_offer, other.chunks)));
    let mut places = limits::DOWNLOADS - 1;
    others.retain(|other| {
        let stays = places > 0 && other.bytes <= room;
        if stays {
            (places, room) = (places - 1, room - other.bytes);
        }
        !stays
    });
    others.iter().map(|other| other.manifest).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unfinished(name: u8, is_on_offer: bool, chunks: usize, bytes: u64) -> Unfinished {
        Unfinished {
            manifest: ManifestHash([name; 32]),
            is_on_offer,
            chunks,
            bytes,
        }
    }

    #[test]
    fn abandoned_downloads_make_room_before_one_that_is_on_offer() {
        let others = vec![
            unfinished(1, false, 9, 10),
            unfinished(2, true, 1, 10),
            unfinished(3, false, 8, 10),
        ];
        assert_eq!(displaced(others, 100), [ManifestHash([3; 32])]);
    }

    #[test]
    fn downloads_together_cannot_fill_the_disk() {
        let others = vec![unfinished(1, true, 9, 101), unfinished(2, true, 1, 10)];
        assert_eq!(displaced(others, 100), [ManifestHash([1; 32])]);
    }
}
