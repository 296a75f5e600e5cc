//! Programs beside the node that share its code.

pub mod import;
pub mod light;
pub mod shape;
