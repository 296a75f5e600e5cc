//! Unconfirmed transactions.
