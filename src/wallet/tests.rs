//! Descriptors, files and funding, without a node.
