//! The header tree against plain walks from child to parent.

use bitcoin::block::{Header, Version};
use bitcoin::{BlockHash, CompactTarget};
use proptest::prelude::*;

use super::Height;
use crate::consensus::{HeaderError, HeaderRefusal, HeaderTree, Params};

fn solve(mut header: Header) -> Header {
    while header.validate_pow(header.target()).is_err() {
        header.nonce += 1;
    }
    header
}

/// A child of `parent` that differs for each `salt`.
fn child(tree: &HeaderTree, parent: BlockHash, salt: u32) -> Header {
    let header = tree.get(parent).unwrap().header;
    solve(Header {
        version: Version::from_consensus(4),
        prev_blockhash: parent,
        time: header.time + 1,
        nonce: salt << 8,
        ..header
    })
}

/// Each step builds on the header that many places before the last.
fn grow(steps: &[usize]) -> (HeaderTree, Vec<BlockHash>) {
    let mut tree = HeaderTree::new(Params::regtest().into());
    let mut hashes = vec![tree.genesis().hash];
    for (back, salt) in steps.iter().zip(0..) {
        let header = child(&tree, hashes[hashes.len().saturating_sub(back + 1)], salt);
        hashes.push(tree.insert(header, u64::MAX).unwrap().hash);
    }
    (tree, hashes)
}

/// The chain from genesis to `hash`.
fn walk(tree: &HeaderTree, hash: BlockHash) -> Vec<BlockHash> {
    let parent = |hash: &BlockHash| Some(tree.get(tree.get(*hash)?.header.prev_blockhash)?.hash);
    let mut chain: Vec<_> = std::iter::successors(Some(hash), parent).collect();
    chain.reverse();
    chain
}

#[test]
fn each_header_rule_refuses() {
    let (mut tree, hashes) = grow(&[0; 12]);
    let good = child(&tree, hashes[12], 0);
    let median = tree.median_time(tree.best());
    let mut refusal = |header, now| tree.insert(header, now).err();
    let invalid = |error| Some(HeaderRefusal::Invalid(error));

    let old = solve(Header {
        time: median,
        ..good
    });
    assert_eq!(
        refusal(old, u64::MAX),
        invalid(HeaderError::TimeTooOld {
            time: median,
            median
        })
    );
    let version = solve(Header {
        version: Version::from_consensus(3),
        ..good
    });
    assert_eq!(refusal(version, u64::MAX), invalid(HeaderError::Version(3)));
    let (expected, actual) = (0x207f_ffff, 0x207f_fffe);
    let target = solve(Header {
        bits: CompactTarget::from_consensus(actual),
        ..good
    });
    assert_eq!(
        refusal(target, u64::MAX),
        invalid(HeaderError::Target { expected, actual })
    );
    let mut nonces = (0..).map(|nonce| Header { nonce, ..good });
    let unsolved = nonces.find(|header| header.validate_pow(header.target()).is_err());
    assert_eq!(
        refusal(unsolved.unwrap(), u64::MAX),
        invalid(HeaderError::ProofOfWork)
    );
    assert_eq!(
        refusal(good, u64::from(good.time) - 7201),
        Some(HeaderRefusal::TooEarly)
    );
    assert_eq!(refusal(good, u64::from(good.time) - 7200), None);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, failure_persistence: None, ..Default::default() })]

    #[test]
    fn ancestors_and_forks_survive_forgetting(
        steps in prop::collection::vec(0..3usize, 1..150),
        picks in any::<[prop::sample::Index; 2]>(),
    ) {
        let (mut tree, hashes) = grow(&steps);
        let [a, b] = picks.map(|pick| *pick.get(&hashes));
        let (chain_a, chain_b) = (walk(&tree, a), walk(&tree, b));
        let shared = chain_a.iter().zip(&chain_b).take_while(|(a, b)| a == b).count();
        for _ in 0..2 {
            let (entry_a, entry_b) = (tree.get(a).unwrap(), tree.get(b).unwrap());
            prop_assert_eq!(tree.fork(entry_a, entry_b).hash, chain_a[shared - 1]);
            for (hash, height) in chain_a.iter().zip(0..) {
                prop_assert_eq!(tree.ancestor(entry_a, Height::new(height)).unwrap().hash, *hash);
            }
            tree.pin(a);
            tree.forget(&[b]);
        }
        prop_assert_eq!(tree.count(), chain_a.len() + chain_b.len() - shared);
    }

    #[test]
    fn a_mark_fails_exactly_the_descendants_until_it_is_taken_off(
        steps in prop::collection::vec(0..3usize, 1..60),
        pick in any::<prop::sample::Index>(),
    ) {
        let (mut tree, hashes) = grow(&steps);
        let (marked, best) = (*pick.get(&hashes[1..]), tree.best().hash);
        tree.mark(&[marked]);
        for hash in &hashes {
            let entry = tree.get(*hash).unwrap();
            prop_assert_eq!(entry.failed, walk(&tree, *hash).contains(&marked));
            prop_assert!(entry.failed || entry.work <= tree.best().work);
        }
        prop_assert!(!tree.best().failed);
        prop_assert_eq!(tree.unmark(tree.get(marked).unwrap().id()), vec![marked]);
        prop_assert_eq!(tree.best().hash, best);
    }
}
