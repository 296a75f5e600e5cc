//! Flags and bitcoin.conf.
