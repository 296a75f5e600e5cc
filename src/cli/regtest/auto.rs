//! `regtest auto`: a network that runs by itself.

use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_regtest::{Error, Network, interrupt, json, wait_within};

use super::{Name, Site, running};

const LONGEST_INTERVAL: f64 = 86_400.0;

#[derive(clap::Args)]
pub struct Args {
    /// The mean time between blocks
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = parse_interval)]
    interval: Duration,
    /// The mean number of payments in a block
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(..=1000))]
    payments: u32,
    /// End after this many blocks
    #[arg(long, value_name = "N")]
    blocks: Option<u64>,
    /// Makes the times and the miners repeatable
    #[arg(long)]
    seed: Option<u64>,
}

struct Auto<'a> {
    site: &'a Site,
    args: &'a Args,
    rng: ChaCha8Rng,
    /// Payments that are due and not yet made; a fraction carries over to the next block.
    owed: f64,
    faucet_dry: bool,
}

pub fn run(site: &Site, args: &Args) -> anyhow::Result<()> {
    running(&site.open()?)?;
    eprintln!(
        "Mining about every {:?}. Ctrl-C ends this; the nodes run on.",
        args.interval
    );
    let rng = ChaCha8Rng::seed_from_u64(args.seed.unwrap_or_else(rand::random));
    // One payment is owed from the start, which brings the faucet to maturity at once.
    let mut auto = Auto {
        site,
        args,
        rng,
        owed: args.payments.min(1).into(),
        faucet_dry: false,
    };
    let outcome = (0..args.blocks.unwrap_or(u64::MAX)).try_for_each(|_| auto.round());
    // An interrupt is the ordinary way to end.
    if interrupt::check().is_err() {
        Ok(())
    } else {
        outcome
    }
}

impl Auto<'_> {
    /// Waits for the next block, paying meanwhile through the node that will mine it.
    fn round(&mut self) -> anyhow::Result<()> {
        let nodes = running(&self.site.open()?)?;
        let miner = *nodes.choose(&mut self.rng).expect("some node is running");
        // Blocks are a Poisson process, so their gaps are exponential.
        let share = -(1.0 - self.rng.r#gen::<f64>()).ln();
        let (start, gap) = (Instant::now(), self.args.interval.mul_f64(share));
        self.owed += share * f64::from(self.args.payments);
        let payments = self.owed as u32;
        self.owed = self.owed.fract();
        for done in 0..payments {
            sleep_until(start + gap * done / payments)?;
            if !self.faucet_dry {
                self.pay(miner)?;
            }
        }
        sleep_until(start + gap)?;
        self.step(miner, |network| {
            for hash in network.mine(miner, 1)? {
                let header = network[miner].rpc().call("getblockheader", json!([hash]))?;
                let payments = header["nTx"].as_u64().unwrap_or(1) - 1;
                println!(
                    "block {} by {}, payments: {payments}",
                    header["height"],
                    Name(miner)
                );
            }
            Ok(())
        })
    }

    fn pay(&mut self, node: usize) -> anyhow::Result<()> {
        let mut dry = false;
        self.step(node, |network| {
            let outcome = network.pay_self(node);
            dry = matches!(outcome, Err(Error::FaucetDry { .. }));
            outcome.map(drop)
        })?;
        self.faucet_dry = dry;
        Ok(())
    }

    /// Acts on the network as it now is. Other commands get their turn between steps, so the node
    /// may have stopped, or be joining; such a step is skipped.
    fn step(
        &self,
        node: usize,
        action: impl FnOnce(&Network) -> secureprune_regtest::Result<()>,
    ) -> anyhow::Result<()> {
        let (_lock, network) = self.site.edit()?;
        if network.running().contains(&node)
            && let Err(error) = action(&network)
        {
            interrupt::check()?;
            eprintln!("{}: {error}", Name(node));
        }
        Ok(())
    }
}

fn sleep_until(moment: Instant) -> secureprune_regtest::Result<()> {
    wait_within(Duration::MAX, "the next event", || {
        Ok((Instant::now() >= moment).then_some(()))
    })
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.0..=LONGEST_INTERVAL).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| format!("expected seconds from 0 to {LONGEST_INTERVAL}"))
}
