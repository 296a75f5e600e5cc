//! Newcomers on slow links: timing them, and their part of the report.

use std::time::Duration;

use serde::Serialize;

use super::Contestant::{self, CoreFull, Pruned};
use super::field::{Coins, Field};
use super::plan::Moment;
use super::results::Results;
use crate::experiments::newcomer::{self, Joined};
use crate::experiments::report::units::{bytes, faster_or_slower, seconds};
use crate::experiments::report::{Page, Table};
use crate::harness::{Bandwidth, Error, Link, Result};

#[derive(Serialize)]
pub(super) struct LinkJoin {
    pub node: Contestant,
    pub height: u32,
    pub moment: Moment,
    pub latency_seconds: f64,
    pub bits_per_second: Option<u64>,
    pub seconds: f64,
    pub bytes_downloaded: u64,
    /// Those bytes over the bandwidth: no join of that size could be faster.
    pub transfer_seconds: Option<f64>,
    #[serde(skip)]
    link: Link,
}

pub(super) fn usual() -> Vec<Link> {
    let link = |bits| Link {
        latency: Duration::from_millis(100),
        bandwidth: Bandwidth::from_bits_per_second(bits).ok(),
    };
    [10_000_000, 100_000_000].map(link).into()
}

/// One link that does what two such do in a row. So the residents need none, and a relay costs them nothing.
pub(super) fn both_ends(link: Link) -> Result<Link> {
    Link::new(2 * link.latency, link.bandwidth)
        .map_err(|_| Error::Invalid("the latency must be at most 2.5s".into()))
}

/// Times Core's newcomer, and then ours. The link sets the pace, so one run of each will do.
pub(super) fn time_both(field: &Field, link: Link, moment: Moment) -> Result<Vec<LinkJoin>> {
    let coins = Coins::of(field.node(CoreFull).rpc())?;
    let time = |node| {
        let (peer, builder) = (field.node(node), field.programs.builder(node));
        let height = peer.rpc().height()?;
        let newcomer = builder
            .behind(both_ends(link)?, field.programs.secureprune)
            .start()?;
        let Joined {
            seconds,
            bytes_downloaded,
        } = newcomer::time(&newcomer, &[peer], height)?;
        coins.expect_on(
            &newcomer,
            &format!("a newcomer ({}) over {link}", node.name()),
        )?;
        Ok(LinkJoin {
            node,
            height,
            moment,
            latency_seconds: link.latency.as_secs_f64(),
            bits_per_second: link.bandwidth.map(Bandwidth::bits_per_second),
            seconds,
            bytes_downloaded,
            transfer_seconds: (link.bandwidth)
                .map(|it| it.time_for(bytes_downloaded).as_secs_f64()),
            link,
        })
    };
    [CoreFull, Pruned].into_iter().map(time).collect()
}

/// Core's and ours at `moment`, for each link.
fn pairs<'a>(
    results: &'a Results,
    moment: Moment,
) -> impl Iterator<Item = (&'a LinkJoin, &'a LinkJoin)> {
    let pairs = results
        .link_joins
        .chunks_exact(2)
        .map(|two| (&two[0], &two[1]));
    pairs.filter(move |(core, _)| core.moment == moment)
}

impl LinkJoin {
    fn overhead(&self) -> Option<String> {
        (self.transfer_seconds).map(|least| format!("{:.2}×", self.seconds / least))
    }
}

pub(super) fn finding(results: &Results) -> Option<String> {
    let sentences = pairs(results, Moment::Worst).map(|(core, ours)| {
        let overhead = ours
            .overhead()
            .map(|it| format!(", and {it} its bytes over the bandwidth"));
        format!(
            " Over {} it takes {} against Core's {}: {}{}.",
            ours.link,
            seconds(ours.seconds),
            seconds(core.seconds),
            faster_or_slower(ours.seconds, core.seconds),
            overhead.unwrap_or_default(),
        )
    });
    let text = String::from_iter(sentences);
    (!text.is_empty()).then(|| format!("A newcomer on a slow link, at the worst moment.{text}"))
}

pub(super) fn section(page: &mut Page, results: &Results) {
    if results.link_joins.is_empty() {
        return;
    }
    let moments = [("worst", Moment::Worst), ("best", Moment::Best)];
    let rows = moments.into_iter().flat_map(|(name, moment)| {
        let joins = pairs(results, moment).flat_map(|(core, ours)| [core, ours]);
        joins.map(move |join| {
            [
                join.link.to_string(),
                join.node.name().into(),
                name.into(),
                seconds(join.seconds),
                bytes(join.bytes_downloaded),
                join.overhead().unwrap_or("–".into()),
            ]
        })
    });
    page.heading("A newcomer on a slow link");
    let titles = [
        "Link",
        "Newcomer",
        "Moment",
        "Time",
        "Downloaded",
        "Against bytes / bandwidth",
    ];
    page.table(Table::new(titles, rows));
    page.text(
        "A message takes the latency, and a round trip twice that. Both programs' traffic passes through the same \
         relay, which adds TCP's opening round trip, but not its slow start or any loss. Each row is one run.",
    );
}
