//! Import from Bitcoin Core.
