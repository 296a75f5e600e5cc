//! securePrune.
