//! The light client's one-off jobs: bring the headers up to date, check coins, verify a proof.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use bitcoin::OutPoint;
use parking_lot::Mutex;
use secureprune_bitcoin::coinproof::{MAX_COINS, Request};
use secureprune_bitcoin::form::{CoinProof, Form};

use super::directory::Directory;
use super::form::KeptForm;
use super::headers::Headers;
use super::peer::{Dialler, Peer, PeerError};
use super::report::{Finding, Report};
use super::statement::{self, Rejection, Statement, Status};
use super::watch_list::WatchList;

/// While waiting for blocks, each peer is asked at least this often.
const POLL: Duration = Duration::from_millis(500);

/// How much work a statement's block needs, and how long to wait for it.
#[derive(Clone, Copy)]
pub struct Wanted {
    /// Counting the block itself.
    pub confirmations: u32,
    pub deadline: Option<Instant>,
}

/// The newest statement so far for each output, or why a proof of it was rejected.
type Results = HashMap<OutPoint, Result<Statement, Rejection>>;

pub struct Client {
    pub(super) directory: Directory,
    pub(super) headers: Mutex<Headers>,
    pub(super) dialler: Arc<Dialler>,
    watch_list: WatchList,
    pub(super) addresses: Vec<String>,
    /// The peers that have not failed in this run.
    peers: Vec<Peer>,
    is_fresh: bool,
}

impl Client {
    /// Opens the data under `datadir`. With no `peers`, those that last worked are used.
    pub fn open(
        datadir: &Path,
        peers: Vec<String>,
        timeout: Duration,
        form: Option<Form>,
    ) -> anyhow::Result<Self> {
        let directory = Directory::open(datadir)?;
        let headers = Headers::open(&directory)?;
        let form = KeptForm::open(&directory, &headers, form)?;
        let watch_list = WatchList::load(&directory)?;
        let addresses = if peers.is_empty() {
            watch_list.peers.clone()
        } else {
            peers
        };
        Ok(Self {
            directory,
            headers: Mutex::new(headers),
            watch_list,
            addresses,
            dialler: Arc::new(Dialler { form, timeout }),
            peers: Vec::new(),
            is_fresh: false,
        })
    }

    /// Brings the headers up to date.
    pub fn sync(&mut self) -> anyhow::Result<Report> {
        self.require_addresses()?;
        self.connect()?;
        ensure!(self.is_fresh, "no peer gave its headers");
        Ok(self.report(Vec::new()))
    }

    /// Checks a proof, against the stored headers alone if no peer can be reached.
    pub fn verify(&mut self, proof: &CoinProof, wanted: Wanted) -> anyhow::Result<Report> {
        self.connect()?;
        loop {
            let statements = match self.accept(proof)? {
                Err(unknown @ Rejection::UnknownBlock(_)) if !self.is_fresh => {
                    bail!("{unknown}, and no peer gave newer ones: name one with --peer HOST:PORT")
                }
                judged => judged?,
            };
            if self.wait_for_work(&statements, wanted)? {
                return Ok(self.report(statements.into_iter().map(Finding::Proved).collect()));
            }
        }
    }

    /// Asks the peers to prove each output unspent or, if it was seen before, gone.
    pub fn check(&mut self, outpoints: &[OutPoint], wanted: Wanted) -> anyhow::Result<Report> {
        self.sync()?;
        loop {
            let results = self.gather(outpoints)?;
            let statements: Vec<_> = results.values().flatten().cloned().collect();
            if self.wait_for_work(&statements, wanted)? {
                let findings = outpoints
                    .iter()
                    .map(|&outpoint| self.finding(outpoint, &results));
                return Ok(self.report(findings.collect()));
            }
            eprintln!("A reorganisation replaced a proof's block; asking again");
        }
    }

    pub(super) fn require_addresses(&self) -> anyhow::Result<()> {
        ensure!(
            !self.addresses.is_empty(),
            "no peer is known: name one with --peer HOST:PORT"
        );
        Ok(())
    }

    fn report(&self, findings: Vec<Finding>) -> Report {
        Report {
            findings,
            best: self.headers.lock().tree.best().id(),
            is_fresh: self.is_fresh,
        }
    }

    fn finding(&self, outpoint: OutPoint, results: &Results) -> Finding {
        let reason = match results.get(&outpoint) {
            Some(Ok(statement)) => return Finding::Proved(statement.clone()),
            Some(Err(rejection)) => rejection.to_string(),
            None if self.seen(outpoint).is_none() && self.watch_list.knows(outpoint) => {
                "no peer gave a proof, and a reorganisation has replaced the block where it was seen".into()
            }
            None => "no peer gave a proof, and a peer's \"not found\" shows nothing \
                     (a node gives proofs only with -peercoinproofs)"
                .into(),
        };
        Finding::Unproven { outpoint, reason }
    }

    /// The request that could show the output spent, if it was seen on the best chain.
    fn seen(&self, outpoint: OutPoint) -> Option<Request> {
        let tree = &self.headers.lock().tree;
        let (coin, _) = self.watch_list.seen_by(tree, outpoint, tree.best().hash)?;
        Some(Request::Absent(coin))
    }

    fn connect(&mut self) -> anyhow::Result<()> {
        let (addresses, dialler) = (self.addresses.clone(), Arc::clone(&self.dialler));
        self.sync_all(addresses, |address| {
            dialler.connect(&address).map_err(|error| (address, error))
        })?;
        if self.is_fresh {
            WatchList::keep_peers(&self.directory, &self.addresses)?;
        }
        Ok(())
    }

    /// Fetches the headers of the peer that `prepare` makes of each item, all at once, and keeps
    /// the peers that do not fail.
    fn sync_all<T: Send>(
        &mut self,
        items: Vec<T>,
        prepare: impl Fn(T) -> Result<Peer, (String, PeerError)> + Sync,
    ) -> anyhow::Result<()> {
        let job = |item| {
            let mut peer = prepare(item)
                .map_err(|(address, error)| warn(&address, &error))
                .ok()?;
            peer.sync(&self.headers)
                .map_err(|error| warn(&peer.address, &error))
                .ok()?;
            Some(peer)
        };
        self.peers = thread::scope(|scope| {
            let jobs: Vec<_> = items
                .into_iter()
                .map(|item| scope.spawn(|| job(item)))
                .collect();
            jobs.into_iter()
                .filter_map(|job| job.join().ok().flatten())
                .collect()
        });
        self.is_fresh = !self.peers.is_empty();
        self.headers.get_mut().save()
    }

    /// Waits until each statement's block has enough confirmations. False if one leaves the best chain.
    fn wait_for_work(&mut self, statements: &[Statement], wanted: Wanted) -> anyhow::Result<bool> {
        let depth = wanted.confirmations;
        let mut shown = None;
        loop {
            let tree = &self.headers.get_mut().tree;
            let counts = statements
                .iter()
                .map(|stated| statement::confirmations(tree, stated.block).ok());
            // `None` sorts first, so a block that is off the chain decides.
            let count = match counts.min() {
                Some(None) => return Ok(false),
                Some(Some(count)) if count < depth => count,
                _ => return Ok(true),
            };
            let state = format!("the proof's block has {count} of {depth} confirmations");
            ensure!(
                !self.peers.is_empty(),
                "{state}, and there is no peer to wait on"
            );
            let is_late = wanted
                .deadline
                .is_some_and(|deadline| deadline <= Instant::now());
            ensure!(!is_late, "{state}, and --max-wait has run out");
            if shown.replace(count) != Some(count) {
                eprintln!("Waiting: {state}");
            }
            let peers = std::mem::take(&mut self.peers);
            self.sync_all(peers, |mut peer| match peer.listen(POLL) {
                Ok(()) => Ok(peer),
                Err(error) => Err((peer.address, error)),
            })?;
        }
    }

    /// Judges a proof, and remembers the coins that it shows unspent.
    fn accept(&mut self, proof: &CoinProof) -> anyhow::Result<Result<Vec<Statement>, Rejection>> {
        let tree = &self.headers.get_mut().tree;
        // With no form there are no headers either, so no proof passes.
        let form = self.dialler.form.get().unwrap_or(proof.header().form());
        let judged = statement::judge(proof, form, tree, &self.watch_list);
        if let (Ok(statements), CoinProof::Unspent(_)) = (&judged, proof) {
            self.watch_list = WatchList::update(&self.directory, |watch_list| {
                for statement in statements {
                    watch_list.note(tree, &statement.coin, statement.block.hash);
                }
            })?;
        }
        Ok(judged)
    }

    /// Asks one peer after another, so that an old proof from one cannot hide another's newer one.
    fn gather(&mut self, outpoints: &[OutPoint]) -> anyhow::Result<Results> {
        let mut results = Results::new();
        for mut peer in std::mem::take(&mut self.peers) {
            let mut open = outpoints.to_vec();
            open.retain(|outpoint| !self.is_settled(results.get(outpoint)));
            let asked = open
                .chunks(MAX_COINS)
                .try_for_each(|batch| self.ask(&mut peer, batch, &mut results));
            match asked.map_err(anyhow::Error::downcast::<PeerError>) {
                Ok(()) => self.peers.push(peer),
                Err(Ok(fault)) => warn(&peer.address, &fault),
                Err(Err(ours)) => return Err(ours),
            }
        }
        Ok(results)
    }

    /// Whether no peer could improve on `result`.
    fn is_settled(&self, result: Option<&Result<Statement, Rejection>>) -> bool {
        let best = self.headers.lock().tree.best().id();
        matches!(result, Some(Ok(stated)) if stated.block == best || stated.status != Status::Unspent)
    }

    /// One missing coin makes a peer refuse a whole batch, so a refused batch is halved.
    fn ask(
        &mut self,
        peer: &mut Peer,
        batch: &[OutPoint],
        results: &mut Results,
    ) -> anyhow::Result<()> {
        if self.fetch(peer, &Request::Unspent(batch.to_vec()), results)? {
            return Ok(());
        }
        if let [outpoint] = *batch {
            if let Some(request) = self.seen(outpoint) {
                self.fetch(peer, &request, results)?;
            }
            return Ok(());
        }
        batch
            .chunks(batch.len().div_ceil(2))
            .try_for_each(|half| self.ask(peer, half, results))
    }

    /// Records what the peer's answer shows. False if it gave no proof.
    fn fetch(
        &mut self,
        peer: &mut Peer,
        request: &Request,
        results: &mut Results,
    ) -> anyhow::Result<bool> {
        let Some(proof) = peer.prove(request)? else {
            return Ok(false);
        };
        // The peer may have taken in blocks meanwhile.
        peer.sync(&self.headers)?;
        self.headers.get_mut().save()?;
        match self.accept(&proof)? {
            Err(Rejection::False(error)) => return Err(PeerError::FalseProof(error).into()),
            Err(rejection) => proof.coins().iter().for_each(|coin| {
                results
                    .entry(coin.outpoint)
                    .or_insert(Err(rejection.clone()));
            }),
            // Absence from before the coin was seen says nothing of its fate.
            Ok(statements) => (statements.into_iter())
                .filter(|statement| statement.status != Status::Absent)
                .for_each(|statement| keep_newest(results, statement)),
        }
        Ok(true)
    }
}

fn keep_newest(results: &mut Results, new: Statement) {
    let outpoint = new.coin.outpoint;
    if !matches!(results.get(&outpoint), Some(Ok(old)) if old.block.height > new.block.height) {
        results.insert(outpoint, Ok(new));
    }
}

fn warn(address: &str, error: &PeerError) {
    eprintln!("Peer {address}: {error}");
}
