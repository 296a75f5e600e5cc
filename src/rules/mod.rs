//! Bitcoin's consensus rules, as pure functions.
