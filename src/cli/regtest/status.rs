//! `regtest status`.

use std::io::{self, IsTerminal, Write};
use std::thread::sleep;
use std::time::Duration;

use indicatif::DecimalBytes;
use secureprune_regtest::{History, Network, Node, Snapshot, Status};
use serde_json::{Value, json};

use super::display::table;
use super::{Name, Site, partition_text};

const REFRESH: Duration = Duration::from_secs(1);
/// Moves the cursor home and clears the screen.
const CLEAR: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
pub struct Args {
    /// Refresh every second until Ctrl-C; with --json, one line each time
    #[arg(long)]
    watch: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

enum State {
    Stopped,
    Silent(secureprune_regtest::Error),
    Running(Status),
}

pub fn run(site: &Site, args: &Args) -> anyhow::Result<()> {
    let mut out = io::stdout();
    loop {
        let network = site.open()?;
        let states = Vec::from_iter(network.nodes().iter().map(state));
        let text = match (args.json, args.watch) {
            (true, true) => format!("{}\n", as_json(&network, &states)),
            (true, false) => format!("{:#}\n", as_json(&network, &states)),
            (false, true) if out.is_terminal() => format!("{CLEAR}{}", as_text(&network, &states)),
            (false, _) => as_text(&network, &states),
        };
        match out.write_all(text.as_bytes()) {
            Ok(()) if args.watch => sleep(REFRESH),
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
            _ => return Ok(()),
        }
    }
}

fn state(node: &Node) -> State {
    match node.pid() {
        None => State::Stopped,
        Some(_) => node.status().map_or_else(State::Silent, State::Running),
    }
}

/// Of the nodes that answer. `None` if there is none, or one stops meanwhile.
fn history(network: &Network, states: &[State]) -> Option<History> {
    let nodes = network.nodes().iter().zip(states);
    let running =
        nodes.filter_map(|(node, state)| matches!(state, State::Running(_)).then_some(node));
    let running = Some(Vec::from_iter(running)).filter(|nodes| !nodes.is_empty())?;
    History::of(running, 1).ok()
}

fn history_text(history: History) -> String {
    match history.recoverable {
        true => "History is recoverable: the running nodes can give every block.\n".into(),
        false => format!(
            "History is not recoverable: {}.\n",
            history.lacking.join("; ")
        ),
    }
}

fn as_json(network: &Network, states: &[State]) -> Value {
    let entry = |(number, state): (usize, &State)| {
        let node = &network[number];
        let (status, error) = match state {
            State::Stopped => (None, None),
            State::Silent(error) => (None, Some(error.to_string())),
            State::Running(status) => (Some(status), None),
        };
        json!({
            "name": Name(number).to_string(),
            "core": node.is_core(),
            "running": !matches!(state, State::Stopped),
            "height": status.map(|status| status.height),
            "tip": status.map(|status| status.tip),
            "prune_height": status.map(|status| status.prune_height),
            "blocks_held": status.map(|status| status.blocks_held),
            "snapshots": status.map(|status| &status.snapshots),
            "join": status.map(|status| &status.join),
            "disk_bytes": status.map(|status| status.disk_bytes),
            "peers": status.map(|status| status.peers),
            "rpc_url": node.rpc().url(),
            "p2p_address": node.p2p_addr(),
            "datadir": node.datadir().to_string_lossy(),
            "cookie_file": node.datadir().join("regtest/.cookie").to_string_lossy(),
            "pid": node.pid(),
            "container": node.container(),
            "link": node.link(),
            "error": error,
        })
    };
    let names = |group: Vec<_>| Vec::from_iter(group.into_iter().map(|n| Name(n).to_string()));
    json!({
        "nodes": Vec::from_iter(states.iter().enumerate().map(entry)),
        "commitment": network.commitment(),
        "engine": network.engine(),
        "topology": network.topology(),
        "degree": network.degree(),
        "history": history(network, states),
        "groups": Vec::from_iter(network.groups().into_iter().map(names)),
    })
}

fn as_text(network: &Network, states: &[State]) -> String {
    let mut notes = Vec::from_iter(partition_text(network).map(|s| format!("Partitioned: {s}\n")));
    let mut rows = Vec::new();
    for (number, state) in states.iter().enumerate() {
        let name = Name(number).to_string();
        rows.push(match state {
            State::Stopped => vec![name, "stopped".into()],
            State::Silent(error) => {
                notes.push(format!("{name}: {error}\n"));
                vec![name, "no answer".into()]
            }
            State::Running(status) => {
                notes.extend(
                    status
                        .join
                        .iter()
                        .map(|join| format!("{name} is joining: {join}\n")),
                );
                vec![
                    name,
                    status.height.to_string(),
                    format!("{:.12}", status.tip.to_string()),
                    status.blocks_held.to_string(),
                    DecimalBytes(status.disk_bytes).to_string(),
                    status.peers.to_string(),
                    if network[number].is_core() {
                        "none (Bitcoin Core)".into()
                    } else {
                        snapshots_text(&status.snapshots)
                    },
                ]
            }
        });
    }
    if network.keeps_shares() {
        notes.extend(history(network, states).map(history_text));
    }
    let heads = [
        "node",
        "height",
        "tip",
        "blocks held",
        "disk",
        "peers",
        "snapshots (confirmations)",
    ];
    table(&heads, &rows) + &notes.concat()
}

fn snapshots_text(snapshots: &[Snapshot]) -> String {
    let text = |Snapshot {
                    height,
                    confirmations,
                    confirmed,
                    ..
                }: &Snapshot| {
        format!(
            "{height} ({confirmations}{})",
            if *confirmed { ", confirmed" } else { "" }
        )
    };
    if snapshots.is_empty() {
        "none".into()
    } else {
        Vec::from_iter(snapshots.iter().map(text)).join(", ")
    }
}
