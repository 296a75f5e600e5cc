//! `regtest logs`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Context;
use secureprune_regtest::Node;

use super::{Name, Site};

const FOLLOW_PAUSE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// A name such as node1, or its number
    node: Name,
    /// Print only the last lines
    #[arg(long, short = 'n', value_name = "LINES")]
    tail: Option<usize>,
    /// Go on printing as the log grows
    #[arg(long, short)]
    follow: bool,
}

pub fn run(site: &Site, args: &Args) -> anyhow::Result<()> {
    let network = site.open()?;
    let node = &network[args.node.number_in(&network)?];
    let path = node.log_path();
    node.update_log()?;
    match File::open(path).and_then(|log| print(node, log, args)) {
        // The reader has had enough, as `head` does.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.with_context(|| format!("cannot print {}", path.display())),
    }
}

fn print(node: &Node, mut log: File, args: &Args) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if let Some(count) = args.tail {
        let mut text = Vec::new();
        log.read_to_end(&mut text)?;
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        let length: usize = lines.rev().take(count).map(<[u8]>::len).sum();
        out.write_all(&text[text.len() - length..])?;
    }
    loop {
        io::copy(&mut log, &mut out)?;
        out.flush()?;
        if !args.follow {
            return Ok(());
        }
        sleep(FOLLOW_PAUSE);
        node.update_log().map_err(io::Error::other)?;
    }
}
