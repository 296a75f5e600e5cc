//! The node as a process.

use std::time::{Duration, Instant};

use crate::api::rpc::prelude::*;

/// The longest that `stop` holds back its answer. The server waits that long for it.
const MAX_STOP_WAIT: Duration = Duration::from_secs(30);

/// The latest time that a block can have.
const MAX_MOCK_TIME: u64 = u32::MAX as u64;

pub const METHODS: &[Method] = &[
    Method {
        name: "getrpcinfo",
        params: &[],
        about: "The calls that are running, each with its microseconds so far, and the log's path.",
        run: &getrpcinfo,
    },
    Method {
        name: "getzmqnotifications",
        params: &[],
        about: "What is published over ZMQ, and where.",
        run: &getzmqnotifications,
    },
    Method {
        name: "help",
        params: &[optional("command", Kind::String)],
        about: "Lists the methods, or explains one.",
        run: &help,
    },
    Method {
        name: "setmocktime",
        params: &[required("timestamp", Kind::Number)],
        about: "Holds the node's clock at a time, in seconds since 1970. 0 lets it run again.",
        run: &setmocktime,
    },
    Method {
        name: "stop",
        params: &[optional("wait", Kind::Number)],
        about: "Stops the node cleanly. The answer is held back for wait milliseconds, up to 30 s.",
        run: &stop,
    },
    Method {
        name: "uptime",
        params: &[],
        about: "The seconds since the node started.",
        run: &uptime,
    },
];

#[derive(Serialize)]
struct RpcInfo {
    active_commands: Vec<ActiveCommand>,
    /// Empty with `-nodebuglogfile`.
    logpath: String,
}

#[derive(Serialize)]
struct ActiveCommand {
    method: String,
    duration: u128,
}

fn getrpcinfo(ctx: &Context, _: Params) -> RpcResult<RpcInfo> {
    let running = ctx.running.lock().clone();
    let now = Instant::now();
    let commands = running.into_iter().map(|(method, called)| ActiveCommand {
        method,
        duration: (now - called).as_micros(),
    });
    let log = ctx.node.config.process.log_file.as_ref();
    Ok(RpcInfo {
        active_commands: commands.collect(),
        logpath: log.map_or_else(String::new, |path| path.display().to_string()),
    })
}

#[derive(Serialize)]
struct ZmqNotification {
    r#type: String,
    address: String,
    hwm: i32,
}

fn getzmqnotifications(ctx: &Context, _: Params) -> RpcResult<Vec<ZmqNotification>> {
    let publishers = ctx.node.config.zmq.iter().map(|wanted| ZmqNotification {
        r#type: format!("pub{}", wanted.topic.name()),
        address: wanted.endpoint.clone(),
        hwm: wanted.high_water_mark,
    });
    Ok(publishers.collect())
}

fn help(ctx: &Context, params: Params) -> RpcResult<String> {
    let name = params.get_or("command", String::new())?;
    if !name.is_empty() {
        let method = super::offered(ctx).find(|(_, method)| method.name == name);
        let unknown = || format!("help: unknown command: {name}");
        return Ok(method.map_or_else(unknown, |(_, method)| method.help()));
    }
    let mut methods: Vec<_> = super::offered(ctx).collect();
    methods.sort_by_key(|(category, method)| (*category, method.name));
    let sections = methods.chunk_by(|a, b| a.0 == b.0).map(|section| {
        let usages: Vec<_> = section.iter().map(|(_, method)| method.usage()).collect();
        format!("== {} ==\n{}", section[0].0, usages.join("\n"))
    });
    Ok(sections.collect::<Vec<_>>().join("\n\n"))
}

fn setmocktime(ctx: &Context, params: Params) -> RpcResult<()> {
    let given: i64 = params.get("timestamp")?;
    let time = u64::try_from(given).ok().filter(|it| *it <= MAX_MOCK_TIME);
    let why = format!("Mocktime must be in the range [0, {MAX_MOCK_TIME}], not {given}.");
    (ctx.engine.clock).set_mock(time.ok_or_else(|| Code::InvalidParameter.with(why))?);
    // Or a block that is mined next would race the wallets' timers.
    ctx.node.wallets.resend_due();
    Ok(())
}

fn stop(ctx: &Context, params: Params) -> RpcResult<&'static str> {
    let wait: u32 = params.get_or("wait", 0)?;
    ctx.engine.shutdown.request();
    std::thread::sleep(Duration::from_millis(wait.into()).min(MAX_STOP_WAIT));
    Ok("securePrune stopping")
}

fn uptime(ctx: &Context, _: Params) -> RpcResult<u64> {
    Ok(ctx.started.elapsed().as_secs())
}
