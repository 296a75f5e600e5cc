//! Shares, against the protocol's definition of them, worked out with plain field arithmetic.

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use proptest::prelude::*;
use secureprune_bitcoin::accumulator::tagged_hash;
use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::history::{
    Code, Holding, MAX_STRIPE_SIZE, Piece, RebuildError, ShareId, Stripe, Table, coverage, rebuild,
};
use secureprune_bitcoin::message::{MAX_PAYLOAD_SIZE, Message};
use secureprune_bitcoin::{Block, Element};
use sha2::{Digest, Sha256};

use crate::{CHAIN, bytes};

const BASIS: [u16; 16] = [
    0x0001, 0xacca, 0x3c0e, 0x163e, 0xc582, 0xed2e, 0x914c, 0x4012, 0x6c98, 0x10d8, 0x6a72, 0xb900,
    0xfdb8, 0xfb34, 0xff38, 0x991e,
];

fn share(needed: u16, index: u16) -> ShareId {
    Code::new(needed).unwrap().share(index).unwrap()
}

fn stripe(form: Form, blocks: &[Vec<u8>]) -> Stripe {
    let mut stripe = Stripe::new(form, 1);
    assert!(blocks.iter().all(|block| stripe.push(block)));
    stripe
}

fn first_epoch() -> Vec<Vec<u8>> {
    let blocks = CHAIN["blocks"].as_array().unwrap().iter().take(100);
    blocks.map(|entry| bytes(&entry["hex"])).collect()
}

/// The field element that a symbol stands for.
fn element(symbol: usize) -> u16 {
    (0..16).fold(0, |sum, bit| {
        sum ^ (BASIS[bit] * ((symbol >> bit) & 1) as u16)
    })
}

fn multiply(a: u16, b: u16) -> u16 {
    (0..16).rev().fold(0, |product: u16, bit| {
        (product << 1) ^ (0x002d * (product >> 15)) ^ (a * ((b >> bit) & 1))
    })
}

fn invert(a: u16) -> u16 {
    let power = (1..15).fold(a, |power, _| multiply(multiply(power, power), a));
    multiply(power, power)
}

/// Shard `index` of `data`, by Lagrange's formula. `symbols` undoes [`element`].
fn shard(data: &[u8], needed: usize, index: usize, symbols: &[u16]) -> Vec<u8> {
    let (points, size) = (
        needed.next_power_of_two(),
        data.len().div_ceil(needed).next_multiple_of(64),
    );
    let (x, mut sums) = (element(points + index), vec![0; size / 2]);
    let low_byte = |place: usize| place / 32 * 64 + place % 32;
    for row in 0..needed {
        let others = (0..points).filter(|other| *other != row).map(element);
        let weight = others.fold(1, |weight, other| {
            multiply(weight, multiply(x ^ other, invert(element(row) ^ other)))
        });
        let byte = |place| usize::from(data.get(row * size + place).copied().unwrap_or(0));
        for (place, sum) in sums.iter_mut().enumerate() {
            let symbol = byte(low_byte(place)) + 256 * byte(low_byte(place) + 32);
            *sum ^= multiply(weight, element(symbol));
        }
    }
    let mut shard = vec![0; size];
    for (place, sum) in sums.into_iter().enumerate() {
        [shard[low_byte(place)], shard[low_byte(place) + 32]] =
            symbols[usize::from(sum)].to_le_bytes();
    }
    shard
}

#[test]
fn a_piece_is_as_the_protocol_defines_it() {
    let mut symbols = vec![0; 1 << 16];
    (0..=u16::MAX).for_each(|symbol| symbols[usize::from(element(symbol.into()))] = symbol);
    let block = Vec::from_iter((0..=255).cycle().step_by(7).take(300));
    let data = [&300u32.to_le_bytes()[..], &block].concat();
    let (needed, index) = (3, 77);

    let leaves = (0..508).map(|it| Sha256::digest(shard(&data, needed, it, &symbols)).into());
    let mut level: Vec<[u8; 32]> = leaves.chain([[0; 32]; 4]).collect();
    let numbers = [1u32, 1, 304].map(u32::to_le_bytes).concat();
    let mut expected = [
        &[3, 0, 77, 0][..],
        &numbers,
        &[0],
        &shard(&data, needed, index, &symbols),
    ]
    .concat();
    for height in 0..9 {
        expected.extend(level[(index >> height) ^ 1]);
        level = Vec::from_iter(level.chunks(2).map(|it| Sha256::digest(it.concat()).into()));
    }

    let piece = stripe(Form::Coinbase, &[block])
        .piece(share(3, 77))
        .unwrap();
    assert_eq!(
        (piece.to_bytes(), piece.size()),
        (expected.clone(), expected.len())
    );
    assert_eq!(
        piece.roots().bodies.0,
        tagged_hash("bodies", &[&[3, 0], &numbers, &level[0]])
    );
    assert_eq!(Piece::from_bytes(&expected), Ok(piece));
}

#[test]
fn any_k_pieces_give_the_blocks_back() {
    let blocks = first_epoch();
    let stripe = stripe(Form::Header, &blocks);
    for needed in [2, 3, 16, 17] {
        let last = Code::new(needed).unwrap().shares() - 1;
        let indexes = (0..needed).map(|place| {
            if place % 2 == 0 {
                last - place
            } else {
                9 * place
            }
        });
        let pieces =
            Vec::from_iter(indexes.map(|index| stripe.piece(share(needed, index)).unwrap()));
        assert!(pieces.iter().all(|it| it.roots() == pieces[0].roots()));
        assert!(rebuild(Form::Header, &pieces, true).unwrap() == blocks);
        let size: usize = blocks.iter().map(Vec::len).sum();
        assert!(
            10 * pieces[0].size() * usize::from(needed) < 11 * size,
            "{needed}"
        );

        let repeated = [&pieces[1..], &pieces[1..2]].concat();
        for too_few in [&pieces[1..], &repeated, &[]] {
            assert_eq!(
                rebuild(Form::Header, too_few, true),
                Err(RebuildError::Pieces)
            );
        }
    }
}

#[test]
fn every_code_has_enough_shares_and_the_largest_works() {
    assert_eq!([0, 1, 1025].map(Code::new), [None; 3]);
    let shares = |needed| Code::new(needed).unwrap().shares();
    assert_eq!(
        [2, 4, 16, 17, 1024].map(shares),
        [510, 508, 496, 992, 31_744]
    );
    let stripe = stripe(Form::Coinbase, &[vec![7; 1000]]);
    let [first, last] = [0, 31_743].map(|index| stripe.piece(share(1024, index)).unwrap());
    assert_eq!(first.roots(), last.roots());
}

#[test]
fn false_proofs_leave_the_root_of_the_bodies_alone() {
    let blocks = &first_epoch()[..5];
    let mut spoiled = blocks.to_vec();
    spoiled[2][400] ^= 1;
    let piece = |blocks, index| stripe(Form::Header, blocks).piece(share(2, index)).unwrap();
    let pieces = [piece(blocks, 0), piece(&spoiled, 1)];
    let [a, b] = [0, 1].map(|place| pieces[place].roots());
    assert!(a.bodies == b.bodies && a.proofs != b.proofs);
    for (rebuilt, block) in rebuild(Form::Header, &pieces, false)
        .unwrap()
        .iter()
        .zip(blocks)
    {
        let [rebuilt, block] = [rebuilt, block].map(|it| Block::from_bytes(it).unwrap());
        assert_eq!(
            (rebuilt.header, rebuilt.proofs.add),
            (block.header, Element::ONE)
        );
        assert_eq!(rebuilt.transactions, block.transactions);
    }
}

#[test]
fn a_change_to_any_byte_of_a_piece_shows() {
    let piece = stripe(Form::Header, &first_epoch()[..1])
        .piece(share(4, 5))
        .unwrap();
    for place in 0..piece.size() {
        let mut bytes = piece.to_bytes();
        bytes[place] ^= 1;
        let changed = Piece::from_bytes(&bytes).map(|it| it.roots());
        assert_ne!(changed, Ok(piece.roots()), "{place}");
    }
}

#[test]
fn a_full_block_fits_a_stripe_and_a_full_stripe_fits_a_message() {
    let mut stripe = Stripe::new(Form::Header, 1);
    assert!(stripe.piece(share(2, 0)).is_none() && !stripe.push(&[0; 1_000]));
    assert!(stripe.push(&vec![0; 4_001_024]));
    let room = MAX_STRIPE_SIZE - (4_001_024 - 768 + 4) - 4 + 768;
    assert!(!stripe.push(&vec![0; room + 1]) && stripe.push(&vec![0; room]));
    let piece = stripe.piece(share(2, 0)).unwrap();
    assert!(piece.heights() == (1..=2) && 32 + piece.size() < MAX_PAYLOAD_SIZE);
}

#[test]
fn the_messages_are_pinned() {
    let piece = stripe(Form::Coinbase, &[vec![1]])
        .piece(share(2, 0))
        .unwrap();
    let (block, first, last) = (BlockHash::from_byte_array([4; 32]), 1, 300);
    let holdings = [Some(share(4, 258)), None].map(|share| Holding { first, last, share });
    let run = [1, 0, 0, 0, 44, 1, 0, 0];
    let answer = |piece| Message::Share { block, piece };
    for (command, message, payload) in [
        (
            "sharelist",
            Message::ShareList(holdings.into()),
            [&[2, 4, 0, 2, 1][..], &run, &[1, 0, 0, 0], &run].concat(),
        ),
        ("getshare", Message::GetShare(block), vec![4; 32]),
        ("share", answer(None), vec![4; 32]),
        (
            "share",
            answer(Some(piece.clone().into())),
            [vec![4; 32], piece.to_bytes()].concat(),
        ),
    ] {
        assert_eq!(
            (message.command(), &message.to_payload()),
            (command, &payload)
        );
        assert!(message.is_extension());
        assert_eq!(Message::from_payload(command, &payload), Ok(message));
    }
    for start in [[0, 0, 0, 0], [1, 0, 1, 0], [4, 0, 252, 1], [1, 4, 0, 0]] {
        assert!(Message::from_payload("sharelist", &[&[1][..], &start, &run].concat()).is_err());
    }
}

#[test]
fn format_1_of_the_file_is_pinned() {
    let piece = stripe(Form::Coinbase, &[vec![1], vec![2]])
        .piece(share(2, 9))
        .unwrap();
    let mut table = Table::new(share(2, 9), BlockHash::from_byte_array([4; 32]));
    let written = table.add(&piece);
    let file = [&Table::START[..], &written, &table.to_bytes()].concat();

    let numbers = [1u32, 2, 369].map(u32::to_le_bytes).concat();
    let body = [
        &[2, 0, 9, 0][..],
        &[4; 32],
        &[1],
        &numbers,
        &Sha256::digest(&written)[..8],
    ]
    .concat();
    let foot = [&[57, 0, 0, 0][..], &Sha256::digest(&body)[..8]].concat();
    assert_eq!(
        file,
        [&b"spsh\x01\x00"[..], &piece.to_bytes(), &body, &foot].concat()
    );
    assert_eq!(Table::from_end(&file).as_ref(), Ok(&table));
    let place = &table.places()[0];
    assert_eq!(
        place.open(&file[place.offset as usize..][..place.size]),
        Some(piece)
    );
    assert_eq!(place.open(&file[..place.size]), None);
    for place in file.len() - table.to_bytes().len()..file.len() {
        let mut damaged = file.clone();
        damaged[place] ^= 1;
        assert!(Table::from_end(&damaged).is_err() && Table::from_end(&file[..place]).is_err());
    }
}

#[test]
fn the_table_of_the_most_stripes_lies_where_a_reader_looks() {
    let mut table = Table::new(share(2, 0), BlockHash::all_zeros());
    for height in 1..=100 {
        let mut stripe = Stripe::new(Form::Coinbase, height);
        assert!(stripe.push(&[1]));
        table.add(&stripe.piece(share(2, 0)).unwrap());
    }
    assert!(table.to_bytes().len() <= Table::MAX_SIZE);
    assert_eq!(Table::from_end(&table.to_bytes()), Ok(table));
}

#[test]
fn a_shortage_is_told_by_heights() {
    let holding = |last, share| Holding {
        first: 1,
        last,
        share,
    };
    let shares = [
        (200, 4, 0),
        (200, 4, 0),
        (100, 4, 1),
        (100, 3, 1),
        (100, 3, 2),
    ];
    let holdings = shares.map(|(last, needed, index)| holding(last, Some(share(needed, index))));
    let runs = coverage(holdings.into_iter().chain([holding(50, None)]), 1..=250);
    assert_eq!(
        Vec::from_iter(runs.iter().map(ToString::to_string)),
        [
            "heights 1 to 50 lack nothing",
            "heights 51 to 100 lack 1 share (2 of 3 and 2 of 4 at hand, but shares of different K do not mix)",
            "heights 101 to 200 lack 3 shares (1 of 4 at hand)",
            "heights 201 to 250 have no share",
        ]
    );
}

proptest! {
    #[test]
    fn coverage_agrees_with_counting_at_each_height(
        held in prop::collection::vec((1..30u32, 0..30u32, 1..4u16, 0..3u16), 0..12),
    ) {
        let holdings = Vec::from_iter(held.into_iter().map(|(first, last, needed, index)| {
            Holding { first, last, share: Code::new(needed).and_then(|code| code.share(index)) }
        }));
        let runs = coverage(holdings.iter().copied(), 3..=25);
        prop_assert!(runs.iter().flat_map(|run| run.first..=run.last).eq(3..=25));
        for (run, height) in runs.iter().flat_map(|run| (run.first..=run.last).map(move |it| (run, it))) {
            let here = holdings.iter().filter(|it| it.covers(height)).map(|it| it.share);
            let here = std::collections::BTreeSet::from_iter(here);
            let count = |code| here.iter().flatten().filter(|it| it.code() == code).count();
            let counts = here.iter().flatten().map(|it| (it.code(), count(it.code())));
            prop_assert_eq!((run.is_whole, &run.shares), (here.contains(&None), &counts.collect()));
        }
    }
}
