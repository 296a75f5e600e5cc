//! `regtest mine` and `regtest fund`.

use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, Denomination};

use super::display::block_bar;
use super::{Name, Site};

/// How many blocks the progress bar moves at a time.
const STEP: u32 = 50;

#[derive(clap::Args)]
pub struct MineArgs {
    /// How many blocks
    #[arg(default_value_t = 1)]
    blocks: u32,
    /// The miner [default: the first running node]
    #[arg(long)]
    node: Option<Name>,
}

#[derive(clap::Args)]
pub struct FundArgs {
    /// A regtest address
    #[arg(value_parser = parse_address)]
    address: Address,
    /// The amount in BTC
    #[arg(value_parser = parse_amount, allow_negative_numbers = true)]
    amount: Amount,
    /// The node to pay through [default: the first running node]
    #[arg(long)]
    node: Option<Name>,
    /// Leave the payment in the mempool, instead of mining a block for it
    #[arg(long)]
    unconfirmed: bool,
}

pub fn mine(site: &Site, args: &MineArgs) -> anyhow::Result<()> {
    let network = site.open()?;
    let node = Name::or_first(args.node, &network)?;
    let bar = block_bar(Name(node).to_string(), args.blocks);
    for done in (0..args.blocks).step_by(STEP as usize) {
        // Opened afresh, since nodes may be stopped or added during a long run.
        let mined = site.open()?.mine(node, STEP.min(args.blocks - done))?;
        bar.inc(mined.len() as u64);
    }
    drop(bar);
    let rpc = network[node].rpc();
    let blocks = if args.blocks == 1 { "block" } else { "blocks" };
    let (height, tip) = (rpc.height()?, rpc.tip()?);
    println!(
        "{} mined {} {blocks}: height {height}, tip {tip}",
        Name(node),
        args.blocks
    );
    Ok(())
}

/// Prints the txid alone on standard output, for scripts.
pub fn fund(site: &Site, args: &FundArgs) -> anyhow::Result<()> {
    // The lock keeps two payments from choosing the same coin.
    let (_lock, network) = site.edit()?;
    let node = Name::or_first(args.node, &network)?;
    let rpc = network[node].rpc();
    let before = rpc.height()?;
    let txid = network.fund(node, &args.address, args.amount)?;
    println!("{txid}");
    let waited = rpc.height()?.saturating_sub(before);
    if waited > 0 {
        eprintln!("Mined {waited} blocks first, for the faucet's rewards to mature.");
    }
    let place = if args.unconfirmed {
        format!("the mempool of {}", Name(node))
    } else {
        network.mine(node, 1)?;
        format!("block {}", rpc.height()?)
    };
    eprintln!(
        "Paid {} to {} in output 0; it is in {place}.",
        args.amount, args.address
    );
    Ok(())
}

fn parse_address(text: &str) -> Result<Address, String> {
    let address: Address<NetworkUnchecked> = text
        .trim()
        .parse()
        .map_err(|_| "that is no Bitcoin address, or has a typing error")?;
    address
        .require_network(bitcoin::Network::Regtest)
        .map_err(|_| "that address is for another chain; regtest's start with bcrt1".into())
}

fn parse_amount(text: &str) -> Result<Amount, String> {
    match Amount::from_str_in(text.trim(), Denomination::Bitcoin) {
        Ok(amount) if amount <= Amount::MAX_MONEY => Ok(amount),
        _ => Err("expected BTC as in 0.5, with at most 8 decimals, from 0 to 21000000".into()),
    }
}
