//! `secureprune health`: whether the node that was started with the given flags takes calls.

use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::ExitCode;
use std::time::Duration;

use secureprune_regtest::{Auth, Error, Rpc};

use crate::config::{Config, Endpoint, RpcConfig};

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// The node's own flags
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    flags: Vec<OsString>,
}

pub fn run(Args { flags }: Args) -> anyhow::Result<ExitCode> {
    let config = Config::load(&flags)?.rpc;
    if !config.enabled {
        println!("The node has no RPC to ask.");
        return Ok(ExitCode::SUCCESS);
    }
    let (url, login) = (format!("http://{}", address(&config)), config.login.clone());
    let auth = super::rpc::auth_of(login);
    let has_login = auth.is_some();
    let auth = auth.unwrap_or(Auth::Password(String::new(), String::new()));
    match Rpc::new(url, auth).with_timeout(Some(TIMEOUT)).height() {
        Ok(height) => println!("The node is at height {height}."),
        // The flags give no login that may make this call, so a refusal is all that can be had.
        Err(Error::Unauthorized { .. }) if !has_login => println!("The node answers."),
        Err(Error::Answer { cause, .. }) if cause.contains("HTTP status 403") => {
            println!("The node answers.")
        }
        Err(error) => return Err(error.into()),
    }
    Ok(ExitCode::SUCCESS)
}

/// Where the server can be reached from its own host.
fn address(config: &RpcConfig) -> Endpoint {
    let bind = config.binds.first().cloned();
    let mut address = bind.unwrap_or_else(|| Endpoint::loopback(config.port));
    match address.host.parse() {
        Ok(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) => address.host = Ipv4Addr::LOCALHOST.to_string(),
        Ok(IpAddr::V6(Ipv6Addr::UNSPECIFIED)) => address.host = Ipv6Addr::LOCALHOST.to_string(),
        _ => {}
    }
    address
}
