// Dropping the rocksdb crate's Options frees their write buffer manager, if they have one. The node
// never makes one, but the linker still wants the function, and RocksDB 7.8 does not have it.
// This definition is weak, so it does not clash with that of a newer RocksDB.
__attribute__((weak)) void rocksdb_write_buffer_manager_destroy(void *manager)
{
    (void)manager;
}
