//! Which inbound peer makes room for a newcomer: the rules of Bitcoin Core's `SelectNodeToEvict`.
//!
//! Each rule spares a few peers for something that is hard to fake, so an attacker has to beat the
//! honest peers at all of them to take every place.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::Duration;

use bitcoin::p2p::ServiceFlags;

use crate::config::is_routable;
use crate::net::{PeerId, PeerInfo};

/// An inbound peer without `noban`. Ids rise with time, so the least is the oldest connection.
#[derive(Debug, Clone, Default)]
pub struct Candidate {
    pub id: PeerId,
    /// It has finished the handshake.
    is_ready: bool,
    /// It has had the time to.
    is_late: bool,
    /// A salted hash of its address group.
    group: u64,
    is_local: bool,
    min_ping: Option<Duration>,
    /// When it last sent one that was new to us; 0 for never.
    last_block: u64,
    last_transaction: u64,
    relays_transactions: bool,
    has_wanted_services: bool,
}

impl Candidate {
    pub fn new(info: &PeerInfo, is_ready: bool, is_late: bool, salt: u64) -> Self {
        let mut hasher = DefaultHasher::new();
        (salt, group(info.address.ip())).hash(&mut hasher);
        Self {
            id: info.id,
            is_ready,
            is_late,
            group: hasher.finish(),
            is_local: info.address.ip().is_loopback(),
            min_ping: info.min_ping,
            last_block: info.last_block,
            last_transaction: info.last_transaction,
            relays_transactions: info.relays_transactions,
            // Pruned nodes are the rule here, so `NETWORK` is not asked for.
            has_wanted_services: info.services.has(ServiceFlags::WITNESS),
        }
    }
}

/// The part of an address that is costly to vary. All that are not public share one group.
fn group(host: IpAddr) -> Vec<u8> {
    match host {
        _ if !is_routable(host) => Vec::new(),
        IpAddr::V4(host) => host.octets()[..2].to_vec(),
        IpAddr::V6(host) => host.octets()[..4].to_vec(),
    }
}

/// The peer to evict, if any may be.
///
/// One rule is added to Core's: a socket with no handshake is never spared. The oldest of them goes
/// if it is late, or if Core would take another such or none. So a flood of sockets pushes out its
/// own, and not the newcomer who is still shaking hands.
pub fn choose(candidates: &[Candidate]) -> Option<PeerId> {
    let silent = candidates
        .iter()
        .filter(|it| !it.is_ready)
        .min_by_key(|it| it.id);
    let by_core = by_cores_rules(candidates.iter().collect());
    let by_core = by_core.filter(|it| it.is_ready && !silent.is_some_and(|it| it.is_late));
    by_core.or(silent).map(|it| it.id)
}

fn by_cores_rules(mut rest: Vec<&Candidate>) -> Option<&Candidate> {
    let any = |_: &Candidate| true;
    let by_blocks = |it: &Candidate| (it.last_block, it.has_wanted_services);
    spare(&mut rest, 4, any, |it| it.group);
    spare(&mut rest, 8, any, |it| it.min_ping.map(Reverse));
    spare(&mut rest, 4, any, |it| {
        (it.last_transaction, it.relays_transactions)
    });
    spare(
        &mut rest,
        8,
        |it| !it.relays_transactions && it.has_wanted_services,
        |it| (!it.relays_transactions, by_blocks(it)),
    );
    spare(&mut rest, 4, any, by_blocks);
    // Half of the rest stay for their age, and up to half of those places go to local peers first.
    let half = rest.len() / 2;
    let local = spare(&mut rest, half / 2, |it| it.is_local, |it| it.is_local);
    spare(&mut rest, half - local, any, |_| ());

    let mut sizes = BTreeMap::<u64, usize>::new();
    for candidate in &rest {
        *sizes.entry(candidate.group).or_default() += 1;
    }
    rest.into_iter().max_by_key(|it| (sizes[&it.group], it.id))
}

/// Takes out those of the `count` best by `merit` that qualify, and counts them. Age breaks ties.
fn spare<K: Ord>(
    rest: &mut Vec<&Candidate>,
    count: usize,
    qualifies: impl Fn(&Candidate) -> bool,
    merit: impl Fn(&Candidate) -> K,
) -> usize {
    rest.sort_by_key(|it| (Reverse(merit(it)), it.id));
    let best = ..count.min(rest.len());
    rest.extract_if(best, |it| qualifies(it)).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Peers that differ only in age.
    fn idle(count: u64) -> Vec<Candidate> {
        let peer = |id| Candidate {
            id,
            is_ready: true,
            min_ping: Some(Duration::from_millis(50)),
            relays_transactions: true,
            has_wanted_services: true,
            ..Candidate::default()
        };
        (0..count).map(peer).collect()
    }

    #[test]
    fn twenty_are_spared_and_then_the_youngest_goes() {
        assert_eq!(choose(&idle(20)), None);
        assert_eq!(choose(&idle(21)), Some(20));
        assert_eq!(choose(&idle(60)), Some(59));
    }

    #[test]
    fn each_merit_spares_even_the_youngest() {
        let merits: [fn(&mut Candidate); 6] = [
            |it| it.group = 1,
            |it| it.min_ping = Some(Duration::from_millis(49)),
            |it| it.last_transaction = 1,
            |it| it.last_block = 1,
            |it| it.relays_transactions = false,
            |it| it.is_local = true,
        ];
        for (number, merit) in merits.into_iter().enumerate() {
            let mut peers = idle(60);
            merit(&mut peers[59]);
            assert_eq!(choose(&peers), Some(58), "merit {number}");
        }
    }

    #[test]
    fn the_largest_group_loses_its_youngest() {
        let mut peers = idle(60);
        for peer in &mut peers {
            let is_crowded = (45..50).contains(&peer.id);
            peer.group = if is_crowded { 0 } else { 100 - peer.id };
        }
        assert_eq!(choose(&peers), Some(49));
    }

    #[test]
    fn a_socket_with_no_handshake_is_never_spared() {
        let mut few = idle(4);
        (few[1].is_ready, few[3].is_ready) = (false, false);
        assert_eq!(choose(&few), Some(1));

        let mut many = idle(60);
        many[30].is_ready = false;
        assert_eq!(choose(&many), Some(59));
        many[30].is_late = true;
        assert_eq!(choose(&many), Some(30));
    }
}
