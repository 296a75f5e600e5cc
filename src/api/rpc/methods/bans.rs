//! The list of banned subnets.

use super::network::done;
use crate::api::rpc::prelude::*;
use crate::net::{BanFileError, Subnet};

pub const METHODS: &[Method] = &[
    Method {
        name: "clearbanned",
        params: &[],
        about: "Lifts every ban.",
        run: &clearbanned,
    },
    Method {
        name: "listbanned",
        params: &[],
        about: "The bans in force.",
        run: &listbanned,
    },
    Method {
        name: "setban",
        params: &[
            required("subnet", Kind::String),
            required("command", Kind::String),
            optional("bantime", Kind::Number),
            optional("absolute", Kind::Bool),
        ],
        about: "\"add\" bans an address, subnet or onion name for bantime seconds, or until then if absolute. \
                \"remove\" lifts the ban.",
        run: &setban,
    },
];

impl From<BanFileError> for RpcError {
    fn from(error: BanFileError) -> Self {
        Code::Database.with(error)
    }
}

fn clearbanned(ctx: &Context, _: Params) -> RpcResult<()> {
    Ok(ctx.node.net.clear_bans()?)
}

fn setban(ctx: &Context, params: Params) -> RpcResult<()> {
    let subnet = Subnet::parse(&params.get::<String>("subnet")?);
    let subnet = subnet.ok_or_else(|| Code::InvalidIpOrSubnet.with("Error: Invalid IP/Subnet"))?;
    match params.get::<String>("command")?.as_str() {
        "add" => {
            let time = u64::try_from(params.get_or("bantime", 0_i64)?).unwrap_or(0);
            let now = ctx.engine.clock.now();
            let until = match params.get_or("absolute", false)? {
                true if time < now => {
                    return Err(
                        Code::InvalidParameter.with("Error: Absolute timestamp is in the past")
                    );
                }
                true => Some(time),
                false => (time > 0).then(|| now.saturating_add(time)),
            };
            let why = "Error: IP/Subnet already banned";
            done(
                ctx.node.net.ban(subnet, until)?,
                Code::NodeAlreadyAdded,
                why,
            )
        }
        "remove" => {
            let why =
                "Error: Unban failed. Requested address/subnet was not previously manually banned.";
            done(ctx.node.net.unban(&subnet)?, Code::InvalidIpOrSubnet, why)
        }
        _ => Err(Code::Misc.with(r#"setban takes the command "add" or "remove""#)),
    }
}

#[derive(Serialize)]
struct BanInfo {
    #[serde(serialize_with = "as_text")]
    address: Subnet,
    ban_created: u64,
    banned_until: u64,
    ban_duration: u64,
    time_remaining: u64,
}

fn listbanned(ctx: &Context, _: Params) -> RpcResult<Vec<BanInfo>> {
    let now = ctx.engine.clock.now();
    let mut bans = ctx.node.net.bans();
    bans.sort_by(|a, b| a.subnet.cmp(&b.subnet));
    let described = bans.into_iter().map(|ban| BanInfo {
        address: ban.subnet,
        ban_created: ban.created,
        banned_until: ban.until,
        ban_duration: ban.until.saturating_sub(ban.created),
        time_remaining: ban.until.saturating_sub(now),
    });
    Ok(described.collect())
}
