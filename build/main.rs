//! Lets the node link against a system RocksDB that is older than the `rocksdb` crate's own.

fn main() -> Result<(), cc::Error> {
    println!("cargo::rerun-if-changed=build");
    cc::Build::new()
        .file("build/old_rocksdb.c")
        // The linker meets this archive before the code that needs it.
        .link_lib_modifier("+whole-archive")
        .try_compile("old_rocksdb")
}
