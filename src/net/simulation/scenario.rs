//! What a seed stands for: a network, a history of faults, and then a time without them in which all must agree.

use std::collections::HashSet;
use std::time::Duration;

use bitcoin::absolute::LockTime;
use bitcoin::opcodes::OP_TRUE;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid, Witness, Work};
use rand::seq::{IteratorRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_bitcoin::Coin;
use secureprune_bitcoin::history::Code;
use secureprune_bitcoin::retention::Retention;
use tracing::info;

use super::audit::{self, Audit, Case, Tally};
use super::host::Host;
use super::liar::{Liar, Lie};
use super::world::World;
use crate::config::Prune;
use crate::consensus::{BlockId, Form, Height};
use crate::engine::Engine;
use crate::engine::miner::{self, BlockContents, MineError};
use crate::mempool::AcceptOptions;

/// How long the honest nodes have to agree, with the liars still among them.
const CONVERGENCE_TIME: Duration = Duration::from_secs(300);
const MATURITY: u32 = 100;
const FEE: Amount = Amount::from_sat(1_000);

/// Where the rewards go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Rewards {
    Plain,
    /// To long scripts, so that a snapshot has several chunks.
    Bulky,
    /// To nobody, so that the coin set is empty.
    Burnt,
    /// They mature before the history starts, and the nodes pay each other.
    Spendable,
}

struct Scenario {
    world: World,
    /// The first hosts are honest and prune. The liars and an archive node come after them.
    pruners: usize,
    archive: Option<usize>,
    rewards: Rewards,
    /// The nodes differ in Δs and k, or some mine plain blocks where a snapshot is due.
    is_mixed: bool,
    spent: HashSet<OutPoint>,
}

/// Panics if anything goes wrong.
pub fn run(seed: u64, form: Form) -> Tally {
    let mut scenario = Scenario::new(ChaCha8Rng::seed_from_u64(seed), form);
    if seed.is_multiple_of(4) {
        let code = Code::new(2).expect("it is in range");
        let pruners = &mut scenario.world.hosts[..scenario.pruners];
        (pruners.iter_mut().zip(0..)).for_each(|(host, index)| host.share = code.share(index));
    }
    scenario.inject_faults();
    scenario.converge();
    scenario.check_relay();
    scenario.check_idle();
    scenario.world.tally
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn pick<T: Copy>(rng: &mut impl Rng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there are choices")
}

pub fn random_retention(rng: &mut impl Rng) -> Retention {
    let [interval, confirmations] = [(); 2].map(|()| pick(rng, &[1, 2, 3, 5, 8, 12]));
    Retention::new(interval, confirmations).expect("neither is zero")
}

/// A pruning, honest host with no peers.
pub fn random_host(rng: &mut impl Rng, form: Form, retention: Retention) -> Host {
    Host {
        form,
        commit_interval: match form {
            Form::Header => 1,
            Form::Coinbase => pick(rng, &[0, 1, 1, 1, 2, 7]),
        },
        retention,
        prune: Prune::Automatic,
        share: None,
        dials: Vec::new(),
        job_time: Duration::from_millis(pick(rng, &[1, 10, 200])),
        build_time: Duration::from_millis(pick(rng, &[5, 100, 3_000])),
        liar: None,
        audit: Audit::default(),
        process: None,
    }
}

fn random_liar(rng: &mut impl Rng) -> Liar {
    let count = rng.gen_range(1..=3);
    let mut lies: Vec<_> = Lie::ALL.choose_multiple(rng, count).copied().collect();
    // Together these make a node join again.
    if lies.contains(&Lie::OwnChain) && rng.gen_bool(0.7) {
        lies.push(Lie::BareHeaders);
    }
    if rng.gen_bool(0.15) {
        lies.push(Lie::Restless);
    }
    Liar::new(lies, pick(rng, &[2, 15, 150]))
}

fn anyone_can_spend() -> ScriptBuf {
    ScriptBuf::builder().push_opcode(OP_TRUE).into_script()
}

fn coins(engine: &Engine) -> Vec<Coin> {
    let view = engine.chain.view();
    let coins = view.coins().map(|coin| coin.expect("the disk works").coin);
    coins.collect()
}

impl Scenario {
    fn new(mut rng: ChaCha8Rng, form: Form) -> Self {
        let (shared, is_mixed) = (random_retention(&mut rng), rng.gen_bool(0.2));
        let pruners = pick(&mut rng, &[2, 3, 3, 4, 4, 5, 6, 12]);
        let mut hosts = Vec::new();
        // Each dials an earlier one, so the honest nodes are connected without the others.
        for number in 0..pruners {
            let own = random_retention(&mut rng);
            let mut host = random_host(&mut rng, form, if is_mixed { own } else { shared });
            let count = rng.gen_range(1..=2);
            host.dials = (0..number).choose_multiple(&mut rng, count);
            hosts.push(host);
        }
        for _ in 0..pick(&mut rng, &[0, 1, 1, 2, 3]) {
            let mut host = random_host(&mut rng, form, shared);
            host.liar = Some(random_liar(&mut rng));
            host.dials = (0..pruners).choose_multiple(&mut rng, 3);
            hosts.push(host);
        }
        let archive = rng.gen_bool(0.2).then_some(hosts.len());
        if archive.is_some() {
            let mut host = random_host(&mut rng, form, shared);
            (host.prune, host.dials) = (Prune::Archive, (0..pruners).collect());
            hosts.push(host);
        }
        let rewards = match rng.gen_range(0..20) {
            0 => Rewards::Burnt,
            1 | 2 => Rewards::Spendable,
            3..=6 => Rewards::Bulky,
            _ => Rewards::Plain,
        };
        info!("Rewards are {rewards:?}; the archive node is {archive:?}");
        for (number, host) in hosts.iter().enumerate() {
            let lies = host.liar.as_ref().map(|liar| &liar.lies);
            let (retention, dials) = (host.retention, &host.dials);
            info!("Host {number}: {retention:?}, dials {dials:?}, lies {lies:?}");
        }
        let is_mixed = is_mixed || hosts.iter().any(|host| host.commit_interval == 0);
        Self {
            world: World::new(hosts, rng),
            pruners,
            archive,
            rewards,
            is_mixed,
            spent: HashSet::new(),
        }
    }

    /// Mining races, bursts, partitions, crashes and late starts, in random order.
    fn inject_faults(&mut self) {
        let hosts = self.world.hosts.len();
        for host in 0..hosts {
            if host == 0 || host >= self.pruners || self.world.rng.gen_bool(0.6) {
                self.world.start(host);
            }
        }
        match self.rewards {
            Rewards::Spendable => self.mine(0, MATURITY + 5),
            Rewards::Bulky => self.mine(0, 28),
            Rewards::Plain | Rewards::Burnt => {}
        }
        for _ in 0..self.world.rng.gen_range(10..30) {
            let host = self.world.rng.gen_range(0..hosts);
            let rng = &mut self.world.rng;
            match rng.gen_range(0..20) {
                0..=9 => self.mine(host, 1),
                10..=13 => {
                    let count = rng.gen_range(2..16);
                    self.mine(host, count);
                }
                14 | 15 => {
                    let sides = (0..hosts).map(|_| rng.r#gen()).collect();
                    let (length, is_silent) = (seconds(rng.gen_range(1..90)), rng.r#gen());
                    info!("Split for {length:?} (silent: {is_silent}): {sides:?}");
                    self.world.split(sides, length, is_silent);
                }
                16 | 17 if self.world.is_running(host) => {
                    info!("Host {host} crashes");
                    self.world.tally.count(Case::Restart);
                    self.world.crash(host);
                }
                _ => self.world.start(host),
            }
            self.pay(host);
            let most = pick(&mut self.world.rng, &[50, 1_000, 10_000]);
            let pause = self.world.up_to(Duration::from_millis(most));
            self.world.run_for(pause);
        }
        info!("The faults end");
        self.world.heal();
        for host in 0..hosts {
            // Where all have pruned, a fork from below a node's base needs a later snapshot.
            if host < self.pruners && self.world.hosts[host].commit_interval == 0 {
                self.world.hosts[host].commit_interval = 3;
                if self.world.is_running(host) {
                    self.world.crash(host);
                }
            }
            self.world.start(host);
        }
    }

    /// Nodes with the same settings must reach the most work with no help from new blocks, which
    /// could hide a node that is stuck. A block then breaks any tie. Where k differs or a snapshot
    /// is put off, a node may rightly wait for more blocks, so they keep coming.
    fn converge(&mut self) {
        for _ in 0..if self.is_mixed { 200 } else { 5 } {
            let pruners = self.pruners;
            let is_level =
                |world: &World| (0..pruners).all(|host| work(world, host) == work(world, 0));
            let limit = if self.is_mixed {
                seconds(10)
            } else {
                CONVERGENCE_TIME
            };
            let is_level = self.world.run_until(limit, is_level);
            assert!(is_level || self.is_mixed, "stuck:{}", self.describe());
            if self.agree() {
                return;
            }
            let best = (0..pruners).max_by_key(|host| work(&self.world, *host));
            self.mine(best.expect("there are hosts"), 1);
        }
        panic!("the nodes never agree:{}", self.describe());
    }

    fn agree(&self) -> bool {
        (0..self.pruners).all(|host| tip(&self.world, host) == tip(&self.world, 0))
    }

    fn check_relay(&mut self) {
        // A connection that a fault has ended may be left alone for a minute.
        if self.rewards == Rewards::Spendable {
            self.stop_liars();
            self.world.run_for(seconds(180));
        }
        if let Some(txid) = self.pay(0) {
            let pruners = self.pruners;
            let all_have_it = |world: &World| {
                (0..pruners).all(|host| world.engine(host).mempool.lock().contains(&txid))
            };
            let is_relayed = self.world.run_until(CONVERGENCE_TIME, all_have_it);
            assert!(is_relayed, "a payment is not relayed:{}", self.describe());
            self.world.tally.count(Case::PaymentRelayed);
        }
    }

    fn stop_liars(&mut self) {
        for host in 0..self.world.hosts.len() {
            if self.world.hosts[host].liar.is_some() {
                self.world.crash(host);
            }
        }
        // Blocks from a liar's own chain may be valid, and still on their way.
        self.world.run_for(seconds(10));
        self.converge();
    }

    /// Once the liars leave, every join, lease and download ends, and all have the same coins.
    fn check_idle(&mut self) {
        self.stop_liars();
        let (pruners, archive) = (self.pruners, self.archive);
        let is_idle = |world: &World| {
            (0..pruners).all(|host| is_idle(world, host))
                && archive.is_none_or(|archive| has_caught_up(world, archive, pruners))
        };
        let is_idle = self.world.run_until(CONVERGENCE_TIME, is_idle);
        assert!(is_idle, "never idle:{}", self.describe());
        let expected = coins(self.world.engine(0));
        let archive = archive.filter(|host| tip(&self.world, *host) == tip(&self.world, 0));
        for host in (0..pruners).chain(archive) {
            let engine = self.world.engine(host).clone();
            assert!(coins(&engine) == expected, "host {host} has other coins");
            let backlog = |engine: &Engine| engine.chain.view().backlog().expect("the disk works");
            assert_eq!(
                backlog(&engine),
                backlog(self.world.engine(0)),
                "host {host}"
            );
            audit::check_bound(&engine, &mut self.world.tally);
        }
    }

    /// Liars mine only their own chains, and the archive node does not mine.
    fn mine(&mut self, host: usize, count: u32) {
        let is_miner = host < self.pruners || self.world.hosts[host].tells(Lie::OwnChain);
        let host = if is_miner { host } else { host % self.pruners };
        self.world.start(host);
        for _ in 0..count {
            let mark: [u8; 32] = self.world.rng.r#gen();
            let contents = BlockContents::Mempool(match self.rewards {
                Rewards::Plain => mark.to_vec().into(),
                // One long push, with no signature operation in it.
                Rewards::Bulky => [&[0x4d, 0xe0, 0x26][..], &mark.repeat(311)].concat().into(),
                Rewards::Burnt => ScriptBuf::new_op_return(mark),
                Rewards::Spendable => anyone_can_spend().to_p2wsh(),
            });
            match self
                .world
                .call(host, |engine| miner::mine(engine, &contents))
            {
                Ok(_) | Err(MineError::Provisional { .. }) => {}
                Err(error) => panic!("host {host} cannot mine: {error}"),
            }
            let pause = self.world.up_to(Duration::from_millis(100));
            self.world.run_for(pause);
        }
    }

    /// Has `host` spend a coin that no payment has touched, if it has one.
    fn pay(&mut self, host: usize) -> Option<Txid> {
        if self.rewards != Rewards::Spendable || !self.world.is_running(host) {
            return None;
        }
        let engine = self.world.engine(host);
        let height = engine.chain.read().tip().height;
        let coin = coins(engine).into_iter().find(|coin| {
            (!coin.is_coinbase || Height::new(coin.height + MATURITY) <= height)
                && self.spent.insert(coin.outpoint)
        })?;
        let half = TxOut {
            value: (coin.output.value - FEE) / 2,
            ..coin.output
        };
        let payment = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn {
                previous_output: coin.outpoint,
                witness: Witness::from_slice(&[anyone_can_spend()]),
                ..TxIn::default()
            }],
            output: vec![half; 2],
        };
        let accept = |engine: &Engine| engine.accept_transaction(payment, AcceptOptions::default());
        let accepted = self.world.call(host, accept);
        Some(accepted.expect("the payment is valid").entry.txid)
    }

    fn describe(&self) -> String {
        let running = self.world.hosts.iter().enumerate();
        let running = running.filter_map(|(number, host)| Some((number, host.process.as_ref()?)));
        let lines = running.map(|(number, process)| {
            let index = process.engine.chain.read();
            let live = index.live();
            format!(
                "\nhost {number}: tip {:.8} at {}, base {}, first held {}, staged {:?}, lease {}, {:?}",
                live.tip().hash.to_string(),
                live.tip().height,
                live.base().height,
                live.first_held(),
                index.staged().map(|s| (s.base().height, s.tip().height)),
                audit::has_lease(&process.engine),
                process.logic.progress(),
            )
        });
        lines.collect()
    }
}

pub fn tip(world: &World, host: usize) -> BlockId {
    world.engine(host).chain.read().live().tip()
}

fn work(world: &World, host: usize) -> Work {
    let index = world.engine(host).chain.read();
    index.tip_of(index.live()).work
}

fn is_idle(world: &World, host: usize) -> bool {
    world.hosts[host].process.as_ref().is_some_and(|process| {
        let engine = &process.engine;
        !process.is_working
            && !audit::has_lease(engine)
            && engine.downloads.list().is_empty()
            && engine.chain.read().staged().is_none()
            && process.logic.progress().is_none()
    })
}

/// An archive node takes no snapshot, so it may be left where no peer holds its next block.
fn has_caught_up(world: &World, archive: usize, pruners: usize) -> bool {
    let (own, best) = (work(world, archive), tip(world, 0));
    let index = world.engine(archive).chain.read();
    let Some(best) = index.headers.get(best.hash) else {
        return false;
    };
    let next = index.headers.fork(index.tip(), best).height + 1;
    let has_pruned = |host| world.engine(host).chain.read().live().first_held() > next;
    own >= best.work || (0..pruners).all(has_pruned)
}

/// A step that waited for the clock would slow every join down.
#[test]
fn joining_and_following_wait_for_no_timer() {
    Form::ALL
        .into_iter()
        .for_each(join_and_follow_without_ticks);
}

fn join_and_follow_without_ticks(form: Form) {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let retention = Retention::new(40, 70).expect("neither is zero");
    let mut hosts: Vec<_> = (0..3)
        .map(|_| random_host(&mut rng, form, retention))
        .collect();
    hosts[0].commit_interval = 1;
    (hosts[1].dials, hosts[2].dials) = (vec![0], vec![1]);
    let mut scenario = Scenario {
        world: World::new(hosts, rng),
        pruners: 3,
        archive: None,
        rewards: Rewards::Bulky,
        is_mixed: false,
        spent: HashSet::new(),
    };
    scenario.mine(0, 115);
    scenario.world.run_for(seconds(30));
    for joiner in [1, 2] {
        scenario.world.start(joiner);
        scenario.world.run_for(Duration::ZERO);
        scenario.world.stop_ticks();
        scenario.world.run_for(CONVERGENCE_TIME);
        let engine = scenario.world.engine(joiner);
        assert_eq!(engine.chain.read().live().base().height, Height::new(40));
    }
    scenario.mine(2, 1);
    scenario.world.run_for(CONVERGENCE_TIME);
    assert!(scenario.agree(), "{}", scenario.describe());
    assert_eq!(tip(&scenario.world, 0).height, Height::new(116));
}
