//! `./run bench`: the accumulator beside plain `rug` doing the same jobs in the same run.
//!
//! Wherever both sides compute the same value, the values are compared, so a wrong answer can never
//! pass for a fast one. A missed target is printed as a miss, and does not change the exit status.

mod arithmetic;
mod commitments;
mod engine;
mod fixture;
mod node;
mod plain;
mod report;
mod snapshot;
mod timing;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use crate::fixture::Fixture;

#[derive(Parser)]
#[command(
    name = "./run bench",
    about = "Times the accumulator against plain rug"
)]
struct Options {
    /// The parts to run [default: all]
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// Use a tenth of the coins. The targets are set for the full sizes
    #[arg(long)]
    quick: bool,
    /// Time A′ alone and print it for the parent run, which chose the back end
    #[arg(long, hide = true)]
    child: bool,
    /// Passed by `cargo bench`, and not by `cargo test`
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Primes, powers and the check of a block's proofs
    Arithmetic,
    /// A′ on this back end and the portable one, on more cores, and coin proofs
    Prover,
    /// A snapshot check at 100,000 coins
    Snapshot,
    /// A′ and a snapshot check at a million coins
    Scale,
    /// Proving and checking blocks of 10 to 5,000 inputs and outputs
    Sweep,
    /// Mining empty blocks with the real binary
    Empty,
    /// The real binary's memory at a million coins
    Memory,
    /// Mining in the coinbase form, with fewer commitments and after a run of plain blocks
    Commitments,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let fixture = Fixture::new(options.quick);
    if options.child {
        return engine::answer_parent(&fixture);
    }
    if !options.bench {
        return Ok(());
    }
    report::heading();
    let wanted = |part: &&Part| options.parts.is_empty() || options.parts.contains(part);
    for part in Part::value_variants().iter().filter(wanted) {
        match part {
            Part::Arithmetic => arithmetic::run()?,
            Part::Prover => engine::against_plain(&fixture)?,
            Part::Snapshot => snapshot::run(fixture.medium())?,
            Part::Scale => {
                engine::at_scale(&fixture)?;
                snapshot::run(fixture.large())?;
            }
            Part::Sweep => engine::sweep(&fixture)?,
            Part::Empty => node::empty_blocks()?,
            Part::Commitments => {
                let coins = fixture.large_count();
                commitments::interval(coins / 100)?;
                commitments::interval(coins / 10)?;
                commitments::plain_run(coins as u32 / 500)?;
            }
            Part::Memory => node::memory(fixture.large_count())?,
        }
    }
    Ok(())
}
