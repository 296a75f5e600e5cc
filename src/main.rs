//! The `secureprune` binary.

fn main() {}
