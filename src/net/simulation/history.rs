//! A network in which every honest node prunes and keeps shares, among liars. Its nodes crash, fork,
//! have their shares damaged and are replaced, and an empty archive node must then get every block.

use std::fs;
use std::time::Duration;

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_bitcoin::history::{Code, Stripe};
use secureprune_bitcoin::retention::Retention;
use tracing::info;

use super::audit::{self, Case, Tally};
use super::false_holder::{FalseHolder, Fraud};
use super::host::{EPOCH_LENGTH, Host};
use super::liar::{Liar, Lie};
use super::scenario::{pick, random_host, random_retention, seconds, tip};
use super::world::World;
use crate::config::Prune;
use crate::consensus::{BlockId, Form, Height};
use crate::engine::Engine;
use crate::engine::miner::{self, BlockContents};

/// How long the nodes have for each step, with the liars among them.
const PATIENCE: Duration = Duration::from_secs(900);

struct Scenario {
    world: World,
    /// The honest hosts that run. They are one more than K.
    holders: Vec<usize>,
    /// Those that have yet to start.
    spares: Vec<usize>,
    archive: usize,
    /// The true chain, from height 1.
    blocks: Vec<(BlockId, Vec<u8>)>,
}

/// Panics if anything goes wrong.
pub fn run(seed: u64, form: Form) -> Tally {
    let mut scenario = Scenario::new(ChaCha8Rng::seed_from_u64(seed), form);
    scenario.burst();
    while let Some(&spare) = scenario.spares.last() {
        match scenario.world.rng.gen_range(0..8) {
            0 => scenario.lose_a_fork(),
            1 => scenario.crash(),
            2 => scenario.damage_a_share(),
            3 => scenario.burst(),
            _ => scenario.replace_oldest(spare),
        }
        let count = scenario.world.rng.gen_range(0..10);
        scenario.grow(count);
    }
    scenario.audit();
    scenario.world.tally
}

impl Scenario {
    fn new(mut rng: ChaCha8Rng, form: Form) -> Self {
        let code = Code::new(pick(&mut rng, &[2, 3, 4])).expect("it is in range");
        let (count, shared) = (code.needed() + 1, random_retention(&mut rng));
        let mut hosts: Vec<Host> = Vec::new();
        let mut add = |rng: &mut ChaCha8Rng, change: &dyn Fn(&mut Host)| {
            // Each has its own Δs.
            let interval = random_retention(rng).interval();
            let retention = Retention::new(interval, shared.confirmations());
            let mut host = random_host(rng, form, retention.expect("neither is zero"));
            (host.commit_interval, host.dials) = (1, (0..hosts.len().min(2 * count)).collect());
            change(&mut host);
            hosts.push(host);
        };
        for index in 0..2 * count as u16 {
            add(&mut rng, &|host| host.share = code.share(index * 37));
        }
        add(&mut rng, &|host| host.prune = Prune::Archive);
        for _ in 0..pick(&mut rng, &[0, 1, 1, 2]) {
            let (fraud, is_restless) = (pick(&mut rng, &Fraud::ALL), rng.gen_bool(0.2));
            let other = Code::new(2).expect("it is in range");
            let (code, step) = (
                pick(&mut rng, &[code, code, other]),
                pick(&mut rng, &[1, 37]),
            );
            for index in 0..rng.gen_range(1..=code.needed() as u16 + 1) {
                let share = code.share(index * step).expect("it is in range");
                info!("A liar has {share:?}, and tells {fraud:?}");
                add(&mut rng, &|host| {
                    let mut liar =
                        Liar::new(Vec::from_iter(is_restless.then_some(Lie::Restless)), 0);
                    liar.false_holder = Some(FalseHolder { fraud, share });
                    (host.prune, host.liar) = (Prune::Archive, Some(liar));
                    host.dials.push(2 * count);
                });
            }
        }
        let (liars, mut world) = (2 * count + 1..hosts.len(), World::new(hosts, rng));
        (0..count).chain(liars).for_each(|host| world.start(host));
        Self {
            world,
            holders: (0..count).collect(),
            spares: (count..2 * count).collect(),
            archive: 2 * count,
            blocks: Vec::new(),
        }
    }

    fn mine(&mut self, host: usize) -> (BlockId, Vec<u8>) {
        let mark: [u8; 32] = self.world.rng.r#gen();
        let contents = BlockContents::Mempool(mark.to_vec().into());
        let hash = self
            .world
            .call(host, |engine| miner::mine(engine, &contents));
        let bytes = self
            .world
            .engine(host)
            .chain
            .raw_block(hash.expect("it mines"));
        (tip(&self.world, host), bytes.unwrap().expect("it is held"))
    }

    /// Adds blocks, each once all the holders have the last.
    fn grow(&mut self, count: u32) {
        for _ in 0..count {
            let miner = *self
                .holders
                .choose(&mut self.world.rng)
                .expect("there are some");
            let block = self.mine(miner);
            self.blocks.push(block);
            self.wait("the tip to spread", |it, host| it.is_at_tip(host));
        }
    }

    /// One holder mines far ahead of the others, and would prune if it did not wait for them.
    fn burst(&mut self) {
        self.world.run_for(seconds(5));
        for _ in 0..30 {
            let block = self.mine(self.holders[0]);
            self.blocks.push(block);
        }
        self.wait("the burst", |it, host| {
            it.is_at_tip(host) && it.is_whole(host)
        });
    }

    /// Has one holder stand aside, while the other K go on by `count` blocks. It then catches up.
    fn go_on_without(&mut self, count: u32, leave: impl FnOnce(&mut Self, usize)) -> usize {
        let place = self.world.rng.gen_range(0..self.holders.len());
        let host = self.holders.remove(place);
        leave(self, host);
        self.grow(count);
        self.world.heal();
        self.take_in(host, place);
        host
    }

    /// Starts a holder, and waits until it has all its shares.
    fn take_in(&mut self, host: usize, place: usize) {
        self.world.start(host);
        let goal = tip(&self.world, self.holders[0]);
        let is_there = |world: &World| tip(world, host) == goal;
        let is_there = self.world.run_until(PATIENCE, is_there);
        assert!(is_there, "host {host} never catches up");
        self.holders.insert(place, host);
        self.wait("all shares", Self::is_whole);
    }

    fn crash(&mut self) {
        let count = self.world.rng.gen_range(0..30);
        self.go_on_without(count, |it, host| {
            info!("Host {host} crashes");
            it.world.tally.count(Case::Restart);
            it.world.crash(host);
        });
    }

    /// One holder mines a branch of its own that is long enough to prune, and then loses it.
    fn lose_a_fork(&mut self) {
        let mut stale = None;
        let host = self.go_on_without(45, |it, host| {
            info!("Host {host} goes its own way");
            let sides = (0..it.world.hosts.len()).map(|other| other == host);
            it.world.split(sides.collect(), 100 * PATIENCE, false);
            (0..25).for_each(|_| drop(it.mine(host)));
            it.world.run_for(seconds(60));
            stale = it.world.engine(host).history.shares.all().pop();
        });
        let shares = self.world.engine(host).history.shares.all();
        if stale.is_some_and(|old| {
            shares
                .iter()
                .any(|new| new.first == old.first && new.last != old.last)
        }) {
            self.world.tally.count(Case::ShareReplaced);
        }
    }

    fn damage_a_share(&mut self) {
        self.wait("all shares", Self::is_whole);
        self.go_on_without(0, |it, host| {
            let shares = it.world.engine(host).history.shares.all();
            it.world.crash(host);
            if let Some(share) = shares.choose(&mut it.world.rng) {
                let mut bytes = fs::read(&share.path).unwrap();
                let place = it.world.rng.gen_range(0..bytes.len());
                bytes[place] ^= 1;
                fs::write(&share.path, bytes).unwrap();
                it.world.tally.count(Case::ShareRepaired);
            }
        });
    }

    fn replace_oldest(&mut self, spare: usize) {
        let oldest = self.holders.remove(0);
        info!("Host {spare} takes the place of host {oldest}");
        self.spares.pop();
        self.world.crash(oldest);
        self.take_in(spare, self.holders.len());
        if !self.world.engine(spare).history.shares.all().is_empty() {
            self.world.tally.count(Case::ShareBackfilled);
        }
    }

    /// Only K of the joiners are left for it.
    fn audit(&mut self) {
        self.wait("all shares", Self::is_whole);
        for &host in &self.holders {
            self.check_shares(self.world.engine(host));
        }
        self.world.crash(self.holders.remove(0));
        self.world.start(self.archive);
        self.holders = vec![self.archive];
        self.wait("the audit", Self::is_at_tip);
        let chain = &self.world.engine(self.archive).chain;
        for (block, bytes) in &self.blocks {
            let held = chain.raw_block(block.hash).unwrap();
            assert!(
                held.as_ref() == Some(bytes),
                "block {} differs",
                block.height
            );
        }
    }

    /// Each pruned epoch has the share that its true blocks give, and no more is held than the bound.
    fn check_shares(&self, engine: &Engine) {
        let (params, retention) = (engine.chain.params(), engine.settings.retention);
        let first_held = engine.chain.read().live().first_held().to_u32();
        let epochs = params.epoch(Height::GENESIS).onward();
        for epoch in epochs.take_while(|epoch| epoch.last() < first_held) {
            let blocks = &self.blocks[epoch.first() as usize - 1..epoch.last() as usize];
            let mut stripe = Stripe::new(params.form, epoch.first());
            assert!(blocks.iter().all(|(_, bytes)| stripe.push(bytes)));
            let expected = engine.history.own.and_then(|own| stripe.piece(own));
            let roots = [engine.own_piece(blocks[0].0.hash), expected]
                .map(|it| it.map(|it| it.roots().bodies));
            assert_eq!(roots[0], roots[1], "{epoch:?}");
        }
        let held = self.blocks.len() as u64 + 1 - u64::from(first_held.max(1));
        assert!(
            held < retention.max_blocks() + u64::from(EPOCH_LENGTH.get())
                || audit::has_lease(engine)
        );
        assert!(engine.history.restored.all().len() < EPOCH_LENGTH.get() as usize);
    }

    fn wait(&mut self, what: &str, is_done: fn(&Self, usize) -> bool) {
        // Each epoch may cost a wait for true proofs.
        let end = self.world.now + PATIENCE + seconds(2) * self.blocks.len() as u32;
        while let Some(&host) = self.holders.iter().find(|host| !is_done(self, **host)) {
            let logic = &self.world.hosts[host]
                .process
                .as_ref()
                .expect("it runs")
                .logic;
            assert!(
                self.world.now < end,
                "host {host} waits for {what}: {:?}, {:?}",
                logic.progress(),
                logic.history_report().rebuilding
            );
            self.world.run_for(Duration::from_millis(200));
        }
    }

    fn is_at_tip(&self, host: usize) -> bool {
        self.blocks.last().map(|(block, _)| *block) == Some(tip(&self.world, host))
    }

    /// Whether it has a sound share, or the block, at each height.
    fn is_whole(&self, host: usize) -> bool {
        let engine = self.world.engine(host);
        let index = &*engine.chain.read();
        let is_working = self.world.hosts[host]
            .process
            .as_ref()
            .is_some_and(|it| it.is_working);
        let open = engine.open_epoch(index).expect("it keeps shares");
        !is_working
            && !audit::is_awaiting(engine)
            && engine.unshared_epochs(index).is_empty()
            && engine.lacking_blocks(index, open).is_empty()
    }
}
