//! Real clients, unmodified, drive the node.
