//! The same transactions and blocks get the same verdicts from us and from Core, and leave the same
//! coins. Each limit is tried on both of its sides.

mod blocks;
mod fees;
mod flags;
mod packages;
mod scripts;
mod seeded;
mod standard;
mod transactions;
