//! The peer network.
