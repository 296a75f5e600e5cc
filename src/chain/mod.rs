//! The chain state.
