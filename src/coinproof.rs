//! Coin proofs.
