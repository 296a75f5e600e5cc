//! The demo, `secureprune regtest` and the library behind them.

#[path = "../common/mod.rs"]
pub mod common;

mod commands;
mod demo;
mod export;
mod forms;
mod import;
mod library;
mod processes;
mod scale;
mod slow_links;
mod support;
