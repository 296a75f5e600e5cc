//! The addresses of nodes that this one has heard of.

use std::net::IpAddr;

use rand::seq::SliceRandom;

use super::peers::network_name;
use crate::api::rpc::prelude::*;
use crate::config::Network;

pub const METHODS: &[Method] = &[Method {
    name: "getnodeaddresses",
    params: &[
        optional("count", Kind::Number),
        optional("network", Kind::String),
    ],
    about: "Addresses that peers have told of, at random: one by default, and all for a count of 0.",
    run: &getnodeaddresses,
}];

#[derive(Serialize)]
struct NodeAddress {
    time: u32,
    services: u64,
    address: IpAddr,
    port: u16,
    network: &'static str,
}

fn getnodeaddresses(ctx: &Context, params: Params) -> RpcResult<Vec<NodeAddress>> {
    let count = match usize::try_from(params.get_or("count", 1_i32)?) {
        Err(_) => return Err(Code::InvalidParameter.with("Address count out of range")),
        Ok(0) => usize::MAX,
        Ok(count) => count,
    };
    let (mut known, reach) = (ctx.node.net.known_addresses(), &ctx.node.config.net.reach);
    if let Some(name) = params.get::<Option<String>>("network")? {
        let network = Network::ALL
            .into_iter()
            .find(|it| it.name().eq_ignore_ascii_case(&name));
        let unknown = || Code::InvalidParameter.with(format!("Network not recognized: {name}"));
        let network = network.ok_or_else(unknown)?;
        known.retain(|it| network_name(it.address.ip(), reach) == network.name());
    }
    known.shuffle(&mut rand::thread_rng());
    let described = known.iter().take(count).map(|it| NodeAddress {
        time: it.seen,
        services: it.services.to_u64(),
        address: it.address.ip(),
        port: it.address.port(),
        network: network_name(it.address.ip(), reach),
    });
    Ok(described.collect())
}
