//! Nodes as containers: the files that describe them, and Docker's commands that run them.

mod client;
mod file;
mod log;
mod login;
mod project;
mod service;
mod state;

pub(crate) use self::client::memory_bytes;
pub(crate) use self::file::{File, Kind};
pub(crate) use self::login::Login;
pub(crate) use self::project::Project;
pub(crate) use self::service::{Images, P2P_PORT, Service, service_name};
