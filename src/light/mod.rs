//! The light client.
