//! Whole coin sets in and out: installing a downloaded snapshot, and the files that users pass around.

use std::path::{Path, PathBuf};
use std::time::Instant;

use secureprune_accumulator::Element;
use secureprune_bitcoin::HintedCoin;
use secureprune_bitcoin::form::Manifest;
use secureprune_bitcoin::snapshot::{ChunkError, FileError, ManifestHash, SnapshotError};
use tracing::info;

use super::snapshots::own_fault;
use super::{Engine, Event};
use crate::base::disk::{self, StoreError};
use crate::base::{Shutdown, failpoint};
use crate::chain::StageError;
use crate::config::Prune;
use crate::consensus::BlockId;
use crate::snapshot::{self, CheckError, Download, DownloadError, SnapshotFile};

#[derive(Debug, thiserror::Error)]
pub enum InstallError {
    /// The download stays, with these chunks missing.
    #[error("its download is not complete")]
    Incomplete,
    /// The download stays, for other proofs to be tried.
    #[error("its proof fails")]
    Proofs,
    /// No proof can save it; the download is deleted.
    #[error(transparent)]
    Invalid(SnapshotError),
    /// It may be sound, but does not fit our chain; the download is deleted.
    #[error(transparent)]
    Stage(#[from] StageError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("an archive node (-prune=0) validates from genesis, and takes no snapshot")]
    Archive,
    #[error("its block has no more work than the active chain")]
    NoMoreWork,
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Download(#[from] DownloadError),
    #[error(transparent)]
    Install(#[from] InstallError),
}

#[derive(Debug, thiserror::Error)]
pub enum DumpError {
    #[error("the genesis block has no snapshot; mine a block first")]
    Genesis,
    #[error("no block has a commitment yet, so there is no snapshot; mine one here first")]
    Uncommitted,
    #[error("the chain has moved on; try again")]
    Moved,
    #[error("{} already exists. If you are sure this is what you want, move it out of the way first", .0.display())]
    Exists(PathBuf),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Engine {
    /// Verifies a finished download and makes it the staged state. Returns the place in `proofs` of
    /// the first one that passes. The tail is left to [`Self::advance`].
    pub fn install_snapshot(
        &self,
        hash: ManifestHash,
        proofs: &[Element],
    ) -> Result<usize, InstallError> {
        let download = self.downloads.get(hash).ok_or(InstallError::Incomplete)?;
        self.install(&download, proofs, false)
    }

    /// Stages genesis, for a chain that forks below the live state's base and has no snapshot.
    pub fn start_replay(&self) -> Result<(), StoreError> {
        let _installing = self.installing.lock();
        let empty = self.chain.load_set().and_then(|loader| loader.finish());
        let empty = self.shutdown.check(empty)?;
        self.transact(&mut self.chain.writer(), None, |writer| {
            writer.stage_genesis(empty)
        })
    }

    /// `loadtxoutset`: stages the snapshot in the file at `path`, which is only read.
    pub fn load_snapshot(&self, path: &Path) -> Result<Manifest, LoadError> {
        if self.settings.prune == Prune::Archive {
            return Err(LoadError::Archive);
        }
        let (file, proof) = SnapshotFile::open(self.chain.params().form, path, false)?;
        file.check_length()?;
        {
            let index = self.chain.read();
            index.check_stage(file.block).map_err(InstallError::from)?;
            if index
                .headers
                .get(file.block.hash)
                .is_none_or(|entry| entry.work <= index.tip().work)
            {
                return Err(LoadError::NoMoreWork);
            }
        }
        let download = self.downloads.start(file.manifest.clone())?;
        let installed = copy(&file, &download, &self.shutdown)
            .and_then(|()| self.install(&download, &[proof], true));
        self.downloads
            .discard(file.hash)
            .map_err(InstallError::from)?;
        installed?;
        self.advance().map_err(InstallError::from)?;
        Ok(file.manifest)
    }

    /// `dumptxoutset`: writes the snapshot of the last committing block, with its proof, to a new file.
    pub fn dump_snapshot(&self, path: &Path) -> Result<Manifest, DumpError> {
        if path.symlink_metadata().is_ok() {
            return Err(DumpError::Exists(path.to_owned()));
        }
        let view = self.chain.view();
        let anchor = &view
            .anchor
            .clone()
            .ok_or(match view.block == view.anchored {
                true => DumpError::Genesis,
                false => DumpError::Uncommitted,
            })?;
        let view = view.at_commitment()?.ok_or(DumpError::Moved)?;
        let [incomplete, scratch] = [".incomplete", ".chunks.incomplete"].map(|ending| {
            let mut name = path.as_os_str().to_owned();
            name.push(ending);
            PathBuf::from(name)
        });
        let written = snapshot::build(&view, anchor, &incomplete, &scratch, &self.shutdown)
            .and_then(|file| {
                let proof = snapshot::prove(&self.prover, &file, &self.shutdown, || false);
                file.write_proof(&proof.map_err(own_fault)?)?;
                self.settings.durability.publish(&incomplete, path)?;
                Ok(file.manifest)
            });
        // The first error is the one to report.
        Ok(written.inspect_err(|_| drop(disk::remove_file(&incomplete)))?)
    }

    fn install(
        &self,
        download: &Download,
        proofs: &[Element],
        by_user: bool,
    ) -> Result<usize, InstallError> {
        let _installing = self.installing.lock();
        let outcome = self.verify_and_stage(download, proofs, by_user);
        match &outcome {
            Err(InstallError::Incomplete | InstallError::Proofs) => {}
            Err(InstallError::Store(fault)) => self.shutdown.report(fault),
            _ => self
                .shutdown
                .check(self.downloads.discard(download.file.hash))?,
        }
        outcome
    }

    fn verify_and_stage(
        &self,
        download: &Download,
        proofs: &[Element],
        by_user: bool,
    ) -> Result<usize, InstallError> {
        let (file, started) = (&download.file, Instant::now());
        let BlockId { hash, height } = file.block;
        while let Some(disputed) = { self.chain.read().dispute_before(hash) } {
            self.settle(disputed)?;
        }
        self.chain.read().check_stage(file.block)?;

        let mut loader = self.chain.load_set()?;
        let load = |coins: Vec<HintedCoin>| {
            failpoint::hit("install.loading")?;
            self.shutdown.check_running()?;
            coins.iter().try_for_each(|coin| loader.push(coin))
        };
        let folded = match file.fold(|coin| HintedCoin::from(coin), load) {
            Ok(folded) => folded,
            Err(CheckError::Store(fault)) => return Err(fault.into()),
            Err(error) if error.is_damage() => {
                download.rescan()?;
                return Err(InstallError::Incomplete);
            }
            Err(CheckError::Invalid(error)) => return Err(InstallError::Invalid(error)),
        };
        let passing = proofs.iter().position(|proof| folded.verify(proof).is_ok());
        let passing = passing.ok_or(InstallError::Proofs)?;
        let set = loader.finish()?;
        failpoint::hit("install.loaded")?;

        let coins = file.manifest.coins;
        // Until the file is in the snapshot store, the writer keeps the state from being swapped in.
        let mut writer = self.chain.writer();
        self.transact(&mut writer, None, |writer| {
            writer.stage(set, file.anchor(), height, by_user)
        })??;
        failpoint::hit("install.staged")?;
        self.snapshots
            .add_proved(&download.path, file.try_clone()?, folded, proofs[passing])?;
        drop(writer);
        self.events.publish(&Event::SnapshotsChanged);
        info!(
            "Verified the snapshot at height {height}: {coins} coins in {:.1?}",
            started.elapsed()
        );
        Ok(passing)
    }
}

fn copy(file: &SnapshotFile, download: &Download, shutdown: &Shutdown) -> Result<(), InstallError> {
    for index in download.missing() {
        shutdown.check_running()?;
        let wrong = SnapshotError::Chunk {
            index,
            reason: ChunkError::Hash,
        };
        download.put(
            index,
            &file.chunk(index)?.ok_or(InstallError::Invalid(wrong))?,
        )?;
    }
    Ok(())
}
