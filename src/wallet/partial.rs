//! Partly signed inputs are in `formats::sign`.
