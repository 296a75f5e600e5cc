//! How RocksDB is set up.

use std::path::Path;

use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, ErrorKind, IteratorMode, LogLevel, Options,
    ReadOptions,
};

use crate::base::disk::StoreError;

/// Bounds the write-ahead log too, which counts against the node's disk use.
const WRITE_BUFFER: usize = 4 << 20;
const BLOCK_CACHE: usize = 32 << 20;
/// The newest table format that RocksDB 7.8 reads. Later releases would choose a newer one, and
/// their data directories could not move to a node that is linked against an older library.
const TABLE_FORMAT: i32 = 5;
/// With the flat files and the snapshots, this keeps the store within 64 file descriptors.
const OPEN_FILES: i32 = 32;
/// It names the manifest, which names every other file.
pub const ROOT_FILE: &str = "CURRENT";

pub fn options() -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_format_version(TABLE_FORMAT);
    table.set_block_cache(&Cache::new_lru_cache(BLOCK_CACHE));
    // Every new coin is looked up first, and is not there.
    table.set_bloom_filter(10.0, false);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&table);
    // Coins are mostly hashes, and the bundled RocksDB is built without compression.
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(WRITE_BUFFER);
    options.set_max_write_buffer_number(3);
    // With one column family, this only sets how much the log reserves ahead.
    options.set_max_total_wal_size(128 << 10);
    options.set_memtable_prefix_bloom_ratio(0.02);
    options.set_memtable_whole_key_filtering(true);
    options.set_level_compaction_dynamic_level_bytes(true);
    options.set_max_bytes_for_level_base(4 * WRITE_BUFFER as u64);
    options.set_max_open_files(OPEN_FILES);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(1);
    options.set_max_log_file_size(64 << 10);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options.set_max_manifest_file_size(64 << 10);
    options.set_manifest_preallocation_size(0);
    options
}

pub fn open(path: &Path) -> Result<DB, StoreError> {
    Ok(DB::open(&options(), path)?)
}

/// Opens a database without changing it, and overlooks what faults it can.
pub fn open_to_read(path: &Path) -> Result<DB, StoreError> {
    let mut options = options();
    options.create_if_missing(false);
    options.set_paranoid_checks(false);
    Ok(DB::open_for_read_only(&options, path, false)?)
}

/// A key and its value.
pub type Row = (Box<[u8]>, Box<[u8]>);

/// The rows whose keys start with `prefix`.
pub fn rows(db: &DB, prefix: u8) -> impl Iterator<Item = Result<Row, rocksdb::Error>> {
    db.iterator_opt(IteratorMode::Start, scan(vec![prefix]..vec![prefix + 1]))
}

/// Options for one pass over `keys`, which should not push the hot coins out of the cache.
pub fn scan(keys: std::ops::Range<Vec<u8>>) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_iterate_range(keys);
    options.fill_cache(false);
    options
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        // These are the words of `strerror`, and of RocksDB for a table that is cut short.
        let gone = [
            "No such file",
            "Is a directory",
            "Not a directory",
            "truncated",
        ];
        let is_damage = match error.kind() {
            ErrorKind::Corruption | ErrorKind::NotFound | ErrorKind::InvalidArgument => true,
            ErrorKind::IOError => gone.iter().any(|words| error.as_ref().contains(words)),
            _ => false,
        };
        match is_damage {
            true => Self::damaged("the coin database", error),
            false => Self::Database(error.into_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rocksdb::SstFileWriter;

    use super::*;

    #[test]
    fn flushed_and_loaded_tables_have_format_5() {
        let directory = tempfile::tempdir().unwrap();
        let db = open(directory.path()).unwrap();
        db.put("key", "value").unwrap();
        db.flush().unwrap();
        let options = options();
        let mut writer = SstFileWriter::create(&options);
        writer.open(directory.path().join("loaded.sst")).unwrap();
        writer.put("key", "value").unwrap();
        writer.finish().unwrap();

        // A table ends with its format version and an eight-byte magic number.
        let formats: Vec<u32> = fs::read_dir(directory.path())
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .filter(|path| path.extension().is_some_and(|extension| extension == "sst"))
            .map(|path| *fs::read(path).unwrap().last_chunk::<12>().unwrap())
            .map(|footer| u32::from_le_bytes(*footer.first_chunk().unwrap()))
            .collect();
        assert_eq!(formats, [5, 5]);
    }
}
