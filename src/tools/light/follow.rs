//! Follows the chain with most work until the process is told to stop.

use std::convert::Infallible;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::Client;
use super::headers::Headers;
use super::peer::{Dialler, PeerError};
use super::watch_list::WatchList;
use crate::consensus::{BlockId, HeaderTree};

/// A quiet peer is asked for headers this often, which also shows that it is alive.
const POLL: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(16);

enum Event {
    Synced,
    Stop,
}

/// Stores and prints each new best header, until SIGINT or SIGTERM.
pub fn follow(client: Client) -> anyhow::Result<()> {
    client.require_addresses()?;
    let Client {
        addresses,
        dialler,
        headers,
        directory,
        ..
    } = client;
    let headers = Arc::new(headers);
    let (events, inbox) = mpsc::sync_channel(1);
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    for address in addresses.clone() {
        let (dialler, headers, events) = (dialler.clone(), headers.clone(), events.clone());
        thread::spawn(move || stay_connected(&address, &dialler, &headers, &events));
    }
    thread::spawn(move || {
        signals
            .forever()
            .try_for_each(|_| events.send(Event::Stop))
            .is_ok()
    });

    let (mut shown, mut unkept) = (None, Some(addresses));
    loop {
        let mut guard = headers.lock();
        guard.save()?;
        shown = Some(show_change(&guard.tree, shown)?);
        drop(guard);
        if !matches!(inbox.recv(), Ok(Event::Synced)) {
            return headers.lock().save();
        }
        if let Some(addresses) = unkept.take() {
            WatchList::keep_peers(&directory, &addresses)?;
        }
    }
}

fn show_change(tree: &HeaderTree, shown: Option<BlockId>) -> io::Result<BlockId> {
    let (best, mut out) = (tree.best(), io::stdout());
    if let Some(old) = shown.and_then(|old| tree.get(old.hash)) {
        let fork = tree.fork(old, best).height;
        if fork < old.height {
            writeln!(
                out,
                "Reorganisation: blocks {} to {} are replaced",
                fork + 1,
                old.height
            )?;
        }
    }
    if shown != Some(best.id()) {
        writeln!(out, "Best header: block {} ({})", best.height, best.hash)?;
    }
    Ok(best.id())
}

fn stay_connected(
    address: &str,
    dialler: &Dialler,
    headers: &Mutex<Headers>,
    events: &SyncSender<Event>,
) {
    let mut retry = FIRST_RETRY;
    loop {
        let Err(error) = session(address, dialler, headers, || {
            retry = FIRST_RETRY;
            // If the queue is full, a save is on its way already.
            let _ = events.try_send(Event::Synced);
        });
        eprintln!("Peer {address}: {error}; trying again in {retry:?}");
        thread::sleep(retry);
        retry = LAST_RETRY.min(retry * 2);
    }
}

fn session(
    address: &str,
    dialler: &Dialler,
    headers: &Mutex<Headers>,
    mut synced: impl FnMut(),
) -> Result<Infallible, PeerError> {
    let mut peer = dialler.connect(address)?;
    loop {
        peer.sync(headers)?;
        synced();
        peer.listen(POLL)?;
    }
}
