//! Snapshot files: building, keeping and serving them, and downloading one.
//!
//! [`crate::prune`] decides what to do with them, and [`crate::node::Core`] does it.

mod build;
mod download;
mod file;
mod shelf;

pub use build::build;
pub use download::{Download, DownloadError, Downloads};
pub use file::{CheckError, SnapshotFile};
pub use shelf::{Shelf, Snapshot};
