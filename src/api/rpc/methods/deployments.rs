//! `getdeploymentinfo`: which soft forks hold at a block.

use bitcoin::BlockHash;

use crate::api::rpc::prelude::*;
use crate::consensus::deployments::Status;
use crate::consensus::scripts::Flags;
use crate::consensus::{Deployment, Entry, HeaderTree, Start};

pub const METHODS: &[Method] = &[Method {
    name: "getdeploymentinfo",
    params: &[optional("blockhash", Kind::String)],
    about: "The script rules of a block (the tip), and the state of each soft fork there.",
    run: &getdeploymentinfo,
}];

/// In Core's order.
const FLAG_NAMES: [(Flags, &str); 7] = [
    (Flags::CHECKLOCKTIMEVERIFY, "CHECKLOCKTIMEVERIFY"),
    (Flags::CHECKSEQUENCEVERIFY, "CHECKSEQUENCEVERIFY"),
    (Flags::DERSIG, "DERSIG"),
    (Flags::NULLDUMMY, "NULLDUMMY"),
    (Flags::P2SH, "P2SH"),
    (Flags::TAPROOT, "TAPROOT"),
    (Flags::WITNESS, "WITNESS"),
];

#[derive(Serialize)]
struct DeploymentInfo {
    hash: BlockHash,
    height: Height,
    script_flags: Vec<&'static str>,
    deployments: Object<&'static str, SoftFork>,
}

/// `active` is about the next block, and `height` is the first under the new rules.
#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum SoftFork {
    Buried {
        active: bool,
        height: Height,
    },
    Bip9 {
        #[serde(skip_serializing_if = "Option::is_none")]
        height: Option<Height>,
        active: bool,
        bip9: Bip9,
    },
}

#[derive(Serialize)]
struct Bip9 {
    #[serde(skip_serializing_if = "Option::is_none")]
    bit: Option<u8>,
    start_time: i64,
    timeout: i64,
    min_activation_height: Height,
    status: Status,
    since: Height,
    status_next: Status,
    #[serde(flatten)]
    votes: Option<Votes>,
}

#[derive(Serialize)]
struct Votes {
    statistics: Statistics,
    /// A `#` or a `-` for each block of the period so far.
    signalling: String,
}

#[derive(Serialize)]
struct Statistics {
    period: u32,
    elapsed: u32,
    count: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    threshold: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    possible: Option<bool>,
}

fn getdeploymentinfo(ctx: &Context, params: Params) -> RpcResult<DeploymentInfo> {
    let (chain, index) = (ctx.engine.chain.params(), ctx.engine.chain.read());
    let block = match params.get("blockhash")? {
        Some(hash) => index.headers.get(hash),
        None => Some(index.tip()),
    };
    let block = block.ok_or_else(|| Code::InvalidAddressOrKey.with("Block not found"))?;
    let flags = chain.activation.script_flags(block.height);
    let names = (FLAG_NAMES.iter()).filter(|(flag, _)| flags.bits() & flag.bits() != 0);
    let buried = [
        ("bip34", chain.activation.bip34),
        ("bip66", chain.activation.bip66),
        ("bip65", chain.activation.bip65),
        ("csv", chain.activation.csv),
        ("segwit", chain.activation.segwit),
    ];
    let buried = buried.map(|(name, height)| {
        let active = block.height + 1 >= height;
        (name, SoftFork::Buried { active, height })
    });
    let signalled = (chain.deployments.iter())
        .map(|deployment| (deployment.name, describe(deployment, &index.headers, block)));
    Ok(DeploymentInfo {
        hash: block.hash,
        height: block.height,
        script_flags: names.map(|(_, name)| *name).collect(),
        deployments: Object(buried.into_iter().chain(signalled).collect()),
    })
}

fn describe(deployment: &Deployment, tree: &HeaderTree, block: &Entry) -> SoftFork {
    let (status, since) = deployment.status(tree, block, block.height);
    let (status_next, next_since) = deployment.status(tree, block, block.height + 1);
    let votes = matches!(status, Status::Started | Status::LockedIn)
        .then(|| count_votes(deployment, status, &deployment.signals(tree, block)));
    let active = status_next == Status::Active;
    SoftFork::Bip9 {
        height: active.then_some(next_since),
        active,
        bip9: Bip9 {
            bit: votes.is_some().then_some(deployment.bit),
            start_time: match deployment.start {
                Start::AlwaysActive => -1,
                Start::At(time) => time,
            },
            timeout: deployment.timeout,
            min_activation_height: deployment.min_activation_height,
            status,
            since,
            status_next,
            votes,
        },
    }
}

fn count_votes(deployment: &Deployment, status: Status, signals: &[bool]) -> Votes {
    let (period, threshold) = (deployment.period, deployment.threshold);
    let elapsed = signals.len() as u32;
    let count = signals.iter().filter(|&&signal| signal).count() as u32;
    let is_open = status == Status::Started;
    Votes {
        statistics: Statistics {
            period,
            elapsed,
            count,
            threshold: is_open.then_some(threshold),
            possible: is_open.then_some(count + (period - elapsed) >= threshold),
        },
        signalling: (signals.iter())
            .map(|&signal| if signal { '#' } else { '-' })
            .collect(),
    }
}
