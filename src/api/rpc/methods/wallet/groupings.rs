//! `listaddressgroupings`.

use bitcoin::{Address, Amount, Script};

use super::wallet;
use crate::api::rpc::prelude::*;
use crate::wallet::address_of;

pub const METHODS: &[Method] = &[Method {
    name: "listaddressgroupings",
    params: &[],
    about: "The wallet's used addresses with their balances and labels, in the groups that spending \
            them together, or as change, has made public.",
    run: &listaddressgroupings,
}];

/// Each is written as an array.
#[derive(Serialize)]
#[serde(untagged)]
enum Member {
    Labelled(Address, Btc, String),
    Unlabelled(Address, Btc),
}

fn listaddressgroupings(ctx: &Context, _: Params) -> RpcResult<Vec<Vec<Member>>> {
    let wallet = wallet(ctx)?;
    let state = wallet.lock()?;
    let member = |(script, balance): (&Script, Amount)| {
        let address = address_of(script)?;
        Some(match state.keys.label(script) {
            Some(label) => Member::Labelled(address, balance.into(), label.into()),
            None => Member::Unlabelled(address, balance.into()),
        })
    };
    let groups = state.groupings().into_iter();
    let groups = groups.map(|group| Vec::from_iter(group.into_iter().filter_map(member)));
    Ok(groups.filter(|group| !group.is_empty()).collect())
}
