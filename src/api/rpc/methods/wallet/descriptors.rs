//! Importing and listing descriptors, and looking for their coins.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{Label, invalid, wallet};
use crate::api::rpc::prelude::*;
use crate::formats::descriptor;
use crate::mempool::ChainView;
use crate::net::Shortage;
use crate::wallet::{Gap, Import, Keychain, State, Wallet};

pub const METHODS: &[Method] = &[
    Method {
        name: "importdescriptors",
        params: &[required("requests", Kind::Array)],
        about: "Adds descriptors, each as {\"desc\", \"timestamp\", \"active\", \"range\", \
                \"next_index\", \"internal\", \"label\"}. Their coins are found in the coin set \
                whatever the timestamp, and their history in the blocks since then, pruned ones too \
                if peers or shares have them.",
        run: &importdescriptors,
    },
    Method {
        name: "listdescriptors",
        params: &[optional("private", Kind::Bool)],
        about: "The wallet's descriptors. With their private keys, the list is a backup that \
                importdescriptors restores on any node.",
        run: &listdescriptors,
    },
    Method {
        name: "rescanblockchain",
        params: &[
            optional("start_height", Kind::Number),
            optional("stop_height", Kind::Number),
        ],
        about: "Finds the wallet's coins afresh, and its history between two heights. Pruned \
                blocks are fetched from peers or shares, and not kept.",
        run: &rescanblockchain,
    },
    Method {
        name: "abortrescan",
        params: &[],
        about: "Stops the wallet's rescan, and says whether there was one. The blocks that it has \
                not read stay as gaps until the next rescan or load.",
        run: &abortrescan,
    },
];

#[derive(Serialize)]
struct Imported {
    success: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<RpcError>,
}

fn importdescriptors(ctx: &Context, params: Params) -> RpcResult<Vec<Imported>> {
    let wallet = wallet(ctx)?;
    let requests: Vec<Map<String, Value>> = params.get("requests")?;
    let chain = &ctx.engine.chain;
    let now = chain.median_time_past(chain.height()).into();
    let timestamps = requests.iter().map(|request| timestamp(request, now));
    let timestamps: Vec<u64> = timestamps.collect::<RpcResult<_>>()?;

    let mut state = wallet.lock()?;
    state.keys.check_unlocked()?;
    state.allow_scans();
    let verdicts = requests
        .iter()
        .zip(&timestamps)
        .map(|(request, timestamp)| {
            let imports = read_request(request, *timestamp)?;
            let warnings = imports.first().map(warnings).unwrap_or_default();
            imports
                .into_iter()
                .try_for_each(|import| wallet.import(&mut state, import))?;
            Ok(warnings)
        });
    let verdicts: Vec<RpcResult<Vec<String>>> = verdicts.collect();
    let imported = verdicts.iter().zip(timestamps).filter(|(it, _)| it.is_ok());
    let mut lack = None;
    if let Some(earliest) = imported.map(|(_, timestamp)| timestamp).min() {
        let blocks = state.blocks_since(earliest);
        let shortage = restore(ctx, &wallet, &mut state, blocks)?.err();
        lack = shortage.and_then(|Shortage(lack)| lack);
        wallet.search(&mut state, None)?;
    }
    if state.is_scan_aborted() {
        return Err(Code::Misc.with("Rescan aborted by user."));
    }
    let mut gaps = state.warnings(state.gaps_from(Height::GENESIS));
    gaps.extend(lack.as_deref().map(too_few_shares));

    let answers = verdicts.into_iter().map(|verdict| match verdict {
        Ok(mut warnings) => {
            warnings.extend(gaps.iter().cloned());
            Imported {
                success: true,
                warnings,
                error: None,
            }
        }
        Err(error) => Imported {
            success: false,
            warnings: Vec::new(),
            error: Some(error),
        },
    });
    Ok(answers.collect())
}

/// Has the wallet read those of `blocks` that are pruned.
fn restore(
    ctx: &Context,
    wallet: &Wallet,
    state: &mut State,
    blocks: Gap,
) -> RpcResult<Result<(), Shortage>> {
    let net = &ctx.node.net;
    Ok(wallet.restore(state, blocks, |epoch, is_cancelled| {
        net.restore(epoch, is_cancelled)
    })?)
}

fn too_few_shares(lack: &str) -> String {
    format!("The shares on offer are too few: {lack}.")
}

fn timestamp(request: &Map<String, Value>, now: u64) -> RpcResult<u64> {
    match request.get("timestamp") {
        None => Err(Code::Type.with("Missing required timestamp field for key")),
        Some(text) if text == "now" => Ok(now),
        Some(Value::Number(_)) => Ok(field::<i64>(request, "timestamp")?.max(1).cast_unsigned()),
        Some(_) => Err(Code::Type.with("Expected number or \"now\" timestamp value for key")),
    }
}

/// One import for each path of the descriptor. Of exactly two, the second is for change.
fn read_request(request: &Map<String, Value>, timestamp: u64) -> RpcResult<Vec<Import>> {
    let text: Option<String> = field(request, "desc")?;
    let text = text.ok_or_else(|| invalid("Descriptor not found."))?;
    let label = field::<Option<Label>>(request, "label")?.map(|Label(label)| label);
    let descriptors = descriptor::parse(&text, true)?;
    let active = field::<Option<bool>>(request, "active")?.unwrap_or(false);
    let internal: Option<bool> = field(request, "internal")?;
    let range: Option<RangeInclusive<u32>> = field(request, "range")?;
    let next = field(request, "next_index")?;

    let (is_multipath, is_combo) = (text.contains('<'), text.starts_with("combo("));
    if is_multipath && internal.is_some() {
        let why = "Cannot have multipath descriptor while also specifying 'internal'";
        return Err(Code::InvalidAddressOrKey.with(why));
    }
    if is_multipath && label.is_some() {
        return Err(invalid("Multipath descriptors should not have a label"));
    }
    if is_combo && active {
        return Err(Code::Wallet.with("Combo descriptors cannot be set to active"));
    }
    let is_pair = !is_combo && descriptors.len() == 2;
    let imports = descriptors
        .into_iter()
        .enumerate()
        .map(|(path, descriptor)| Import {
            descriptor,
            timestamp,
            active,
            internal: internal.unwrap_or(is_pair && path == 1),
            range: range.as_ref().map(|range| *range.start()..range.end() + 1),
            next,
            label: label.clone(),
            combo: is_combo,
        });
    Ok(imports.collect())
}

fn warnings(import: &Import) -> Vec<String> {
    let descriptor = &import.descriptor;
    let mut warnings = Vec::new();
    if descriptor.is_ranged() && import.range.is_none() {
        warnings.push("Range not given, using default keypool range".into());
    }
    if descriptor.has_secrets() && !descriptor.has_all_secrets() {
        warnings.push(
            "Not all private keys provided. Some wallet functionality may return unexpected errors"
                .into(),
        );
    }
    if import.active && !import.has_addresses() {
        warnings.push("Unknown output type, cannot set descriptor to active.".into());
    }
    let text = descriptor.public_text();
    let locks = text.split("older(").skip(1);
    warnings.extend(locks.filter_map(|rest| overlong(rest.split_once(')')?.0.parse().ok()?)));
    warnings
}

/// BIP68 reads only 16 bits of a relative lock, so a longer one ends sooner than it says.
fn overlong(older: u32) -> Option<String> {
    const IN_TIME: u32 = 1 << 22;
    let (unit, most) = match older & IN_TIME {
        0 => ("height", "65535 blocks"),
        _ => ("time", "(65535 * 512) seconds"),
    };
    (older & !IN_TIME > u32::from(u16::MAX))
        .then(|| format!("{unit}-based relative locktime: older({older}) > {most} is unsafe"))
}

#[derive(Serialize)]
struct Descriptors {
    wallet_name: String,
    descriptors: Vec<ListedDescriptor>,
}

#[derive(Serialize)]
struct ListedDescriptor {
    desc: String,
    timestamp: u64,
    active: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    internal: Option<bool>,
    #[serde(flatten)]
    indexes: Option<Indexes>,
}

/// How far a ranged descriptor has been used.
#[derive(Serialize)]
struct Indexes {
    /// The first and the last.
    range: [u32; 2],
    next: u32,
    next_index: u32,
}

fn listdescriptors(ctx: &Context, params: Params) -> RpcResult<Descriptors> {
    let wallet = wallet(ctx)?;
    let private = params.get_or("private", false)?;
    let state = wallet.lock()?;
    if private && state.keys.is_watch_only() {
        return Err(Code::Wallet.with("Can't get private descriptor string for watch-only wallets"));
    }
    if private {
        state.keys.check_unlocked()?;
    }
    let mut all = BTreeMap::new();
    for keychain in state.keys.keychains() {
        for (desc, active) in keychain.sources(private) {
            let listed = all.entry(desc.clone()).or_insert(ListedDescriptor {
                desc,
                timestamp: keychain.timestamp,
                active,
                internal: active.then_some(keychain.internal),
                indexes: None,
            });
            listed.cover(keychain);
        }
    }
    Ok(Descriptors {
        wallet_name: wallet.name().into(),
        descriptors: all.into_values().collect(),
    })
}

impl ListedDescriptor {
    /// Widens it to all of `keychain`. The parts of a `combo` may have been used unevenly.
    fn cover(&mut self, keychain: &Keychain) {
        self.timestamp = self.timestamp.min(keychain.timestamp);
        if keychain.descriptor.is_ranged() {
            let Keychain { range, next, .. } = keychain;
            let ([first, last], used) = (self.indexes.as_ref())
                .map_or(([range.start, 0], 0), |known| (known.range, known.next));
            let next = used.max(*next);
            // A locked wallet may have handed out all that it watches.
            let last = last.max(range.end.saturating_sub(1)).max(next);
            self.indexes = Some(Indexes {
                range: [first.min(range.start), last],
                next,
                next_index: next,
            });
        }
    }
}

#[derive(Serialize)]
struct Rescanned {
    start_height: Height,
    stop_height: Height,
}

fn rescanblockchain(ctx: &Context, params: Params) -> RpcResult<Rescanned> {
    let wallet = wallet(ctx)?;
    let mut state = wallet.lock()?;
    state.keys.check_unlocked()?;
    state.allow_scans();
    let tip = state.tip().height;
    let height = |name, default: Height| {
        let height = u32::try_from(params.get_or(name, i64::from(default))?)
            .ok()
            .map(Height::new);
        height
            .filter(|height| *height <= tip)
            .ok_or_else(|| invalid(format!("Invalid {name}")))
    };
    let start = height("start_height", Height::GENESIS)?;
    let stop = height("stop_height", tip)?;
    if stop < start {
        return Err(invalid("stop_height must be greater than start_height"));
    }
    let active = ctx.engine.chain.read().active().clone();
    let restored = restore(ctx, &wallet, &mut state, Gap::new(start, stop))?;
    if let (Err(Shortage(lack)), false) = (restored, state.is_scan_aborted()) {
        let why = "Can't rescan beyond pruned data. Use RPC call getblockchaininfo to determine your pruned height.";
        let lack = lack.map(|lack| format!(" {}", too_few_shares(&lack)));
        return Err(Code::Misc.with(format!("{why}{}", lack.unwrap_or_default())));
    }
    let held = Gap::new(start.max(active.first_held()), stop);
    wallet.search(&mut state, Some(held))?;
    if state.is_scan_aborted() {
        return Err(Code::Misc.with("Rescan aborted."));
    }
    // The block of a snapshot has no undo data, and that is no damage.
    let unread = state.gaps_from(start.max(active.base().height + 1));
    if let Some(Gap { first, .. }) = unread.first().filter(|gap| gap.first <= stop) {
        return Err(Code::Misc.with(format!(
            "Rescan failed. Potentially corrupted data files: block {first} cannot be read."
        )));
    }
    Ok(Rescanned {
        start_height: start,
        stop_height: stop,
    })
}

fn abortrescan(ctx: &Context, _: Params) -> RpcResult<bool> {
    Ok(wallet(ctx)?.abort_scan())
}
