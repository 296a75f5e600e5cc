//! What liars can cost one search.

use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;
use secureprune_bitcoin::history::{Code, Piece, Stripe, rebuild};

use super::search::{Offer, Search, Source, Step, prefers_copy};
use crate::consensus::{BlockId, Form, Height};
use crate::net::job::Material;
use crate::net::limits::Timeouts;

const TIMEOUTS: Timeouts = Timeouts(Duration::from_secs(2));
const NEEDED: u16 = 4;
/// What the true stripe holds.
const TRUTH: u16 = 0;

/// A share's index, and what its stripe holds. With `None` it never answers.
type Holder = (u16, Option<u16>);

#[derive(Debug, Default, PartialEq)]
struct Cost {
    requests: usize,
    decodings: usize,
    seconds: u64,
}

fn piece(index: u16, content: u16) -> Option<Piece> {
    let mut stripe = Stripe::new(Form::Coinbase, 1);
    assert!(stripe.push(&content.to_le_bytes()));
    stripe.piece(Code::new(NEEDED)?.share(index)?)
}

/// Asks `holders` in their order. `None` if the search gets stuck.
fn cost(holders: &[Holder]) -> Option<Cost> {
    let offer = |(id, (index, _)): (u64, &Holder)| Offer {
        source: Source::Peer(id),
        share: Code::new(NEEDED).unwrap().share(*index),
    };
    let offers = Vec::from_iter((0..).zip(holders).map(offer));
    let (hash, height) = (BlockHash::all_zeros(), Height::new(1));
    let mut search = Search::new(BlockId { hash, height }, Duration::ZERO);
    let mut cost = Cost::default();
    loop {
        let now = Duration::from_secs(cost.seconds);
        match search.step(&offers, &|_| false, now, TIMEOUTS) {
            Step::Stuck => return None,
            Step::Wait => cost.seconds += 1,
            Step::Ask(asked) => {
                for offer in asked {
                    cost.requests += 1;
                    let place = offers.iter().position(|it| *it == offer).unwrap();
                    if let (index, Some(content)) = holders[place] {
                        search.received_piece(offer.source, piece(index, content));
                    }
                }
            }
            Step::Open(Material::Block(_)) => panic!("nobody offers a whole block"),
            Step::Open(Material::Pieces { pieces, .. }) => {
                cost.decodings += 1;
                let is_true =
                    rebuild(Form::Coinbase, &pieces, true).unwrap() == [TRUTH.to_le_bytes()];
                let origin = search.opened(is_true, now, TIMEOUTS).unwrap();
                for offer in offers
                    .iter()
                    .zip(holders)
                    .filter(|(it, _)| origin.sources.contains(&it.source))
                {
                    assert_eq!(
                        offer.1.1 == Some(TRUTH),
                        is_true,
                        "the wrong peer is blamed"
                    );
                }
                if is_true {
                    return Some(cost);
                }
            }
        }
    }
}

fn honest(count: u16) -> impl Iterator<Item = Holder> {
    (0..count).map(|index| (index, Some(TRUTH)))
}

#[test]
fn with_no_liar_exactly_k_different_shares_are_fetched() {
    let holders = Vec::from_iter(honest(2).chain(honest(9)));
    let (requests, decodings, seconds) = (NEEDED.into(), 1, 0);
    assert_eq!(
        cost(&holders),
        Some(Cost {
            requests,
            decodings,
            seconds
        })
    );
}

#[test]
fn too_few_honest_shares_are_never_enough() {
    let liars = (3..12).map(|index| (index, Some(1 + index / 4)));
    assert_eq!(
        cost(&Vec::from_iter(honest(3).chain(honest(3)).chain(liars))),
        None
    );
}

#[test]
fn work_is_linear_in_the_liars_however_they_group() {
    // They claim the honest nodes' own indexes.
    for (group, seed) in [1, 3, 4, 5]
        .into_iter()
        .flat_map(|it| (0..8).map(move |seed| (it, seed)))
    {
        let liars = (0..120).map(|number| (number % 5, Some(1 + number / group)));
        let mut holders = Vec::from_iter(liars.chain(honest(NEEDED)));
        if seed > 0 {
            holders.shuffle(&mut ChaCha8Rng::seed_from_u64(seed));
        }
        let cost = cost(&holders).unwrap();
        assert!(
            cost.requests <= 2 * holders.len() && cost.seconds == 0,
            "{cost:?}"
        );
        assert!(cost.decodings <= 1 + 120 / usize::from(NEEDED), "{cost:?}");
    }
}

#[test]
fn silent_liars_cost_few_waits() {
    for indexes in [1, 4, 120] {
        let liars = (0..120).map(|number| (number % indexes, None));
        let cost = cost(&Vec::from_iter(liars.chain(honest(NEEDED)))).unwrap();
        assert!(cost.seconds <= 8 * 3, "{indexes}: {cost:?}");
    }
}

#[test]
fn a_copy_is_asked_for_first_only_if_it_ranks_above_enough_shares() {
    let prefers = |needed: &[u16]| {
        let offer = |(id, needed): (u64, &u16)| Offer {
            source: Source::Peer(id),
            share: Code::new(*needed).and_then(|code| code.share(id as u16)),
        };
        prefers_copy(&Vec::from_iter((0..).zip(needed).map(offer)))
    };
    assert!(prefers(&[1]) && prefers(&[2, 1, 2]) && prefers(&[2, 3, 3, 1]));
    assert!(!prefers(&[]) && !prefers(&[2]) && !prefers(&[2, 2, 1]));
}
