//! What a harness needs in order to keep in step with the node.

use std::time::Duration;

use crate::api::rpc::method::Param;
use crate::api::rpc::prelude::*;
use crate::base::shell;

/// Notification commands wait for earlier ones to end only while hundreds run, and those may never end.
const MAX_COMMAND_WAIT: Duration = Duration::from_secs(30);
const MAX_SKIP: u16 = 3600;

const TEN_VALUES: &[Param] = &[
    optional("arg0", Kind::Any),
    optional("arg1", Kind::Any),
    optional("arg2", Kind::Any),
    optional("arg3", Kind::Any),
    optional("arg4", Kind::Any),
    optional("arg5", Kind::Any),
    optional("arg6", Kind::Any),
    optional("arg7", Kind::Any),
    optional("arg8", Kind::Any),
    optional("arg9", Kind::Any),
];

pub const METHODS: &[Method] = &[
    Method {
        name: "echo",
        params: TEN_VALUES,
        about: "Returns its parameters in order, to show what a client has sent.",
        run: &echo,
    },
    Method {
        name: "echojson",
        params: TEN_VALUES,
        about: "The same as echo, but bitcoin-cli reads its parameters as JSON.",
        run: &echo,
    },
    Method {
        name: "mockscheduler",
        params: &[required("delta_time", Kind::Number)],
        about: "Brings periodic chores, such as announcing transactions again, forward by up to 3600 s.",
        run: &mockscheduler,
    },
    Method {
        name: "syncwithvalidationinterfacequeue",
        params: &[],
        about: "Waits until the wallets, the indexes, ZMQ and the notification commands have been \
                told of every block and transaction so far.",
        run: &syncwithvalidationinterfacequeue,
    },
];

fn echo(_: &Context, params: Params) -> RpcResult<Vec<Value>> {
    Ok(params.into_values())
}

fn mockscheduler(ctx: &Context, params: Params) -> RpcResult<()> {
    let seconds = u16::try_from(params.get::<i64>("delta_time")?).ok();
    let seconds = seconds.filter(|it| (1..=MAX_SKIP).contains(it));
    let why = "delta_time must be between 1 and 3600 seconds (1 hr)";
    (ctx.engine.clock).skip(seconds.ok_or_else(|| Code::Misc.with(why))?);
    ctx.node.wallets.resend_due();
    syncwithvalidationinterfacequeue(ctx, params)
}

fn syncwithvalidationinterfacequeue(ctx: &Context, _: Params) -> RpcResult<()> {
    ctx.engine.sync_indexes()?;
    ctx.node.wallets.catch_up();
    ctx.node.net.flush();
    (ctx.flush_zmq)();
    shell::flush(MAX_COMMAND_WAIT);
    Ok(())
}
