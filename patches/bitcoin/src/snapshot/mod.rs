//! Snapshots: the coin set after one block, in chunks that every node derives alike.
//!
//! [`ChunkEncoder`] turns coins into chunks, a [`Manifest`] lists them, and a [`FileHead`] puts
//! the manifest and its proof before them in a file. [`Verifier`] checks chunks as they arrive,
//! and [`verify_file`] checks a whole file. Nothing here holds more than a few chunks.

mod chunk;
mod error;
mod file;
mod manifest;
mod verifier;

pub use self::chunk::{CHUNK_TARGET_SIZE, ChunkEncoder, decode_chunk, visit_chunk};
pub use self::error::{ChunkError, FileError, SnapshotError};
pub use self::file::{FileHead, verify_file};
pub use self::manifest::{ChunkInfo, MAX_CHUNK_SIZE, MAX_CHUNKS, Manifest, ManifestHash};
pub use self::verifier::{CheckedChunk, Folded, Summary, Verifier};
