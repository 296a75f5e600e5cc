//! The latency and the bandwidth of a node's link, and how users write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// With more, a node's wait for its proxy would run out.
const LONGEST_LATENCY: Duration = Duration::from_secs(5);
const LEAST_BITS: u64 = 10_000;
const MOST_BITS: u64 = 100_000_000_000;
/// The largest first.
const RATE_UNITS: [(&str, f64); 4] = [("Gbit", 1e9), ("Mbit", 1e6), ("kbit", 1e3), ("bit", 1.0)];
const TIME_UNITS: [(&str, f64); 3] = [("s", 1e6), ("ms", 1e3), ("us", 1.0)];

/// A rate in bits a second. It parses from text such as `10Mbit`, `512kbit` or `1.5Gbps`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bandwidth(u64);

/// What lies between a node and all its peers. The default is a perfect link.
///
/// Each direction has half of the latency, so a message between two nodes with the same link takes
/// all of it, and a round trip twice that. Each direction has the whole bandwidth, which the node's
/// connections share. RPC is not slowed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct Link {
    pub(crate) latency: Duration,
    pub(crate) bandwidth: Option<Bandwidth>,
}

/// Why a latency or a bandwidth is refused.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidLink(String);

/// A link in JSON.
#[derive(Serialize, Deserialize)]
struct Written {
    latency_microseconds: u64,
    bits_per_second: Option<u64>,
}

impl Bandwidth {
    /// Fails outside the range from 10 kbit to 100 Gbit.
    pub fn from_bits_per_second(bits: u64) -> Result<Self, InvalidLink> {
        if (LEAST_BITS..=MOST_BITS).contains(&bits) {
            return Ok(Self(bits));
        }
        let (least, most) = (Self(LEAST_BITS), Self(MOST_BITS));
        Err(InvalidLink(format!(
            "the bandwidth must be from {least} to {most}"
        )))
    }

    /// The rate.
    pub fn bits_per_second(self) -> u64 {
        self.0
    }

    /// How long `bytes` take at this rate.
    pub fn time_for(self, bytes: u64) -> Duration {
        let nanoseconds = u128::from(bytes) * 8_000_000_000 / u128::from(self.0);
        Duration::from_nanos(nanoseconds.try_into().unwrap_or(u64::MAX))
    }

    /// How many bytes pass in `time`.
    pub fn bytes_in(self, time: Duration) -> u64 {
        (time.as_secs_f64() * self.0 as f64 / 8.0) as u64
    }
}

impl FromStr for Bandwidth {
    type Err = InvalidLink;

    fn from_str(text: &str) -> Result<Self, InvalidLink> {
        // `MBps` would be bytes, so it is not taken for `Mbps`.
        let text = text.trim().trim_end_matches("/s").replace("bps", "bit");
        let bits = quantity(&text, &RATE_UNITS).ok_or_else(|| {
            InvalidLink("expected bits a second with a unit, as in 10Mbit or 512kbit".into())
        })?;
        Self::from_bits_per_second(bits)
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = self.0 as f64;
        let unit = RATE_UNITS.into_iter().find(|(_, size)| bits >= *size);
        let (name, size) = unit.unwrap_or(RATE_UNITS[3]);
        write!(f, "{}{name}", bits / size)
    }
}

impl Link {
    /// Fails for a latency of more than 5 s.
    pub fn new(latency: Duration, bandwidth: Option<Bandwidth>) -> Result<Self, InvalidLink> {
        if latency > LONGEST_LATENCY {
            return Err(InvalidLink(format!(
                "the latency must be at most {LONGEST_LATENCY:?}"
            )));
        }
        Ok(Self { latency, bandwidth })
    }

    /// Reads a latency such as `100ms` or `0.6s`.
    pub fn parse_latency(text: &str) -> Result<Duration, InvalidLink> {
        let microseconds = quantity(text, &TIME_UNITS).or((text.trim() == "0").then_some(0));
        let microseconds = microseconds.ok_or_else(|| {
            InvalidLink("expected a time with a unit, as in 100ms or 0.6s".into())
        })?;
        Ok(Self::new(Duration::from_micros(microseconds), None)?.latency)
    }

    /// What it adds to a round trip.
    pub fn latency(self) -> Duration {
        self.latency
    }

    /// `None` for no limit.
    pub fn bandwidth(self) -> Option<Bandwidth> {
        self.bandwidth
    }

    /// Whether it neither delays nor limits.
    pub fn is_perfect(&self) -> bool {
        *self == Self::default()
    }

    /// The options of `secureprune shape` for it.
    pub(crate) fn options(self) -> Vec<String> {
        let latency = format!("--latency={}ms", self.milliseconds());
        let bandwidth = self.bandwidth.map(|rate| format!("--bandwidth={rate}"));
        [latency].into_iter().chain(bandwidth).collect()
    }

    fn milliseconds(self) -> f64 {
        self.latency.as_micros() as f64 / 1e3
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(bandwidth) = self.bandwidth {
            write!(f, "{bandwidth}/s, ")?;
        }
        write!(f, "{} ms", self.milliseconds())
    }
}

impl TryFrom<Written> for Link {
    type Error = InvalidLink;

    fn try_from(link: Written) -> Result<Self, InvalidLink> {
        let bandwidth = link.bits_per_second.map(Bandwidth::from_bits_per_second);
        Self::new(
            Duration::from_micros(link.latency_microseconds),
            bandwidth.transpose()?,
        )
    }
}

impl From<Link> for Written {
    fn from(link: Link) -> Self {
        Self {
            latency_microseconds: link.latency.as_micros() as u64,
            bits_per_second: link.bandwidth.map(Bandwidth::bits_per_second),
        }
    }
}

/// A number and one of `units`, in the smallest of those.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (_, size) = units
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    Some((number.parse::<f64>().ok()? * size).round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_needs_a_unit_of_bits() {
        let read = |text: &str| text.parse().ok().map(Bandwidth::bits_per_second);
        for text in [
            "10Mbit",
            "10mbit",
            " 10 Mbit/s",
            "10Mbps",
            "10000kbit",
            "0.01Gbit",
        ] {
            assert_eq!(read(text), Some(10_000_000), "{text}");
        }
        for text in [
            "", "10", "10MB", "10MBps", "10M", "-1Mbit", "0Mbit", "1e3kbit", "NaNMbit", "999Gbit",
        ] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn a_latency_needs_a_unit_and_has_a_limit() {
        let read = |text| Link::parse_latency(text).ok().map(|time| time.as_micros());
        assert_eq!(
            ["100ms", "0.6 s", "250us", "0"].map(read),
            [100_000, 600_000, 250, 0].map(Some)
        );
        assert_eq!(["100", "-1ms", "6s", "1m", "ms"].map(read), [None; 5]);
    }

    #[test]
    fn a_link_is_written_as_it_is_read() {
        let link = Link::new(Duration::from_micros(2_500), "1536kbit".parse().ok()).unwrap();
        assert_eq!(link.options(), ["--latency=2.5ms", "--bandwidth=1.536Mbit"]);
        assert_eq!(link.to_string(), "1.536Mbit/s, 2.5 ms");
    }
}
