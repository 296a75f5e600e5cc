//! Snapshot files: building, keeping and serving them, and downloading one.
//!
//! [`prune`] decides what to do with them, and [`crate::engine::Engine`] does it.

mod build;
mod download;
mod file;
mod prove;
pub mod prune;
mod store;

pub use build::build;
pub use download::{Download, DownloadError, Downloads};
pub use file::{CheckError, SnapshotFile};
pub use prove::prove;
pub use store::{Snapshot, SnapshotStore};
