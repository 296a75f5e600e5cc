//! `regtest export`.

use std::path::PathBuf;

use anyhow::ensure;
use secureprune_regtest::ExportFormat;

use super::Site;
use super::settings::{Images, Settings};

#[derive(clap::Args)]
#[command(
    after_help = "It describes the network in --dir. With any of the options from --nodes on, \
                        or with no network there, it describes the one that `up` would make."
)]
pub struct Args {
    /// What the file is for
    #[arg(long, default_value = "compose")]
    format: Format,
    /// Where to write it [default: compose.yaml or stack.yaml]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Replace a file that is there
    #[arg(long)]
    force: bool,
    /// Where Compose publishes node0's RPC; the others follow, and 0 lets Docker choose [default: 18443]
    #[arg(long, value_name = "PORT")]
    first_port: Option<u16>,
    #[command(flatten)]
    images: Images,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// `docker compose up`, on one machine
    Compose,
    /// `docker stack deploy`, on the machines of a Swarm
    Stack,
}

pub fn run(site: &Site, args: Args) -> anyhow::Result<()> {
    let (format, usual_file) = match args.format {
        Format::Compose => (ExportFormat::Compose, "compose.yaml"),
        Format::Stack => (ExportFormat::Stack, "stack.yaml"),
    };
    ensure!(
        format == ExportFormat::Compose || args.first_port.is_none(),
        "a stack publishes no port, since a Swarm cannot keep one to loopback"
    );
    let out = args.out.unwrap_or_else(|| usual_file.into());
    ensure!(
        args.force || !out.exists(),
        "{} exists; --force replaces it",
        out.display()
    );
    let mut export = if site.dir.exists() && args.settings == Settings::default() {
        site.open()?.export()
    } else {
        let builder = args
            .settings
            .builder(&site.program, || Ok("bitcoind".into()))?;
        builder.export()?
    };
    if let Some(image) = args.images.image {
        export = export.image(image);
    }
    if let Some(image) = args.images.core_image {
        export = export.core_image(image);
    }
    if let Some(port) = args.first_port {
        export = export.first_port(port);
    }
    let login = export.write(format, &out)?;
    println!(
        "Wrote {}, whose first lines say how to run it, and the RPC login in {}.",
        out.display(),
        login.display()
    );
    Ok(())
}
