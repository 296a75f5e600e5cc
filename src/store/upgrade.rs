//! Moves the files of a format 1 directory to where they lie now. No file's bytes change.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use bitcoin::BlockHash;

use super::Layout;
use super::records::FileId;
use crate::base::disk::{self, At, Durability, StoreError};
use crate::base::failpoint;

/// A crash leaves each file whole in one place at least, and the next start goes on.
pub(super) fn move_old_files(layout: &Layout) -> Result<(), StoreError> {
    let old = |name: &str| layout.directory.join(name);
    relocate(&old("headers.dat"), &layout.path(FileId::Headers))?;
    relocate(&old("filters.dat"), &layout.indexes().join("filters.dat"))?;
    relocate(&old("prover/table.dat"), &layout.prover().join("table.dat"))?;
    for entry in fs::read_dir(old("snapshots")).into_iter().flatten() {
        let path = entry.at(&old("snapshots"))?.path();
        if let Some(name) = path.file_name().filter(|_| is_snapshot(&path)) {
            relocate(&path, &layout.snapshots().join(name))?;
        }
    }
    // A folder stays if it has a user's own files, or is a link or a mount point.
    for folder in ["prover", "snapshots"] {
        let _ = fs::remove_dir(old(folder));
    }
    Ok(())
}

/// Whether the node made this file: a snapshot, or a download.
fn is_snapshot(path: &Path) -> bool {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let hash = stem.split_once('-').map_or(&*stem, |(_, hash)| hash);
    hash.parse::<BlockHash>().is_ok()
}

fn relocate(from: &Path, to: &Path) -> Result<(), StoreError> {
    let (Some(source), Some(target)) = (from.parent(), to.parent()) else {
        return Ok(());
    };
    if !from.is_file() {
        return Ok(());
    }
    let durability = Durability::Synced;
    fs::create_dir_all(target).at(target)?;
    (target.ancestors().skip(1).take(2)).try_for_each(|folder| durability.sync(folder))?;
    failpoint::hit("upgrade.moving")?;
    // A relative link would lead elsewhere from its new place.
    let renamed = match from.is_symlink() {
        true => Err(ErrorKind::CrossesDevices.into()),
        false => fs::rename(from, to),
    };
    match renamed {
        Err(error) if error.kind() == ErrorKind::CrossesDevices => {
            let copy = to.with_extension("moving");
            fs::copy(from, &copy).at(&copy)?;
            durability.publish(&copy, to)?;
            disk::remove_file(from)?;
        }
        other => other.at(from).and_then(|()| durability.sync(target))?,
    }
    durability.sync(source)
}
