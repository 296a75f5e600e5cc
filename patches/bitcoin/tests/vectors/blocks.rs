//! Headers, blocks and the state transition.

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::Hash;
use bitcoin::{Amount, CompactTarget, ScriptBuf, Transaction, TxMerkleNode, Witness};
use bitcoin_consensus_encoding::{Decode, Decoder};
use secureprune_bitcoin::accumulator::Prover;
use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::message::Message;
use secureprune_bitcoin::transition::Changes;
use secureprune_bitcoin::{Block, Coin, DecodeError, Header, Mutation, has_valid_work};

use crate::{CHAIN, Refusal, TIP, bytes, key};

fn next_block() -> Block {
    Block::from_bytes(&bytes(&CHAIN["accepted_next"])).unwrap()
}

/// `block` after `edit`, with its header's transaction root set to match.
fn recommitted(mut block: Block, edit: impl FnOnce(&mut Vec<Transaction>)) -> Block {
    edit(&mut block.transactions);
    let root = block.to_stock().compute_merkle_root();
    block.header.base.merkle_root = root.unwrap_or(TxMerkleNode::all_zeros());
    block
}

#[test]
fn every_block_has_its_hash_and_encodes_again() {
    for entry in CHAIN["blocks"].as_array().unwrap() {
        let raw = bytes(&entry["hex"]);
        let block = Block::from_bytes(&raw).unwrap();
        assert_eq!(block.block_hash().to_string(), entry["hash"]);
        assert_eq!(Block::peek_hash(&raw), Some(block.block_hash()));
        assert!(has_valid_work(&block.header.pow_header()));
        assert_eq!(block.check_mutation(), Ok(()));
        assert_eq!(block.to_bytes(), raw);
    }
}

#[test]
fn the_chain_ends_with_the_stated_coins_and_accumulator() {
    assert_eq!(TIP.coins.len(), CHAIN["tip"]["coins"]);
    assert_eq!(
        TIP.accumulator.as_bytes()[..],
        bytes(&CHAIN["tip"]["accumulator"])
    );
    assert_eq!(TIP.clone().connect(&next_block()), Ok(()));
}

#[test]
fn proving_a_step_gives_the_vector_bytes() {
    let block = next_block();
    let changes = Changes::of(&block.transactions, &block.compute_txids(), 109);
    let spent: Vec<_> = changes
        .spent
        .iter()
        .map(|at| TIP.coins[&key(at)].prime())
        .collect();
    let created = Coin::primes(&changes.created);
    let step =
        Prover::new().transition(Some(&mut TIP.product()), &TIP.accumulator, &spent, &created);
    assert_eq!(step, Ok(block.transition()));
    assert_eq!(block.proofs, block.transition().into());
}

#[test]
fn mutated_blocks_are_caught_and_invalid_ones_are_left_to_the_rules() {
    for entry in CHAIN["rejected_next"].as_array().unwrap() {
        let is_mutated = Block::from_bytes(&bytes(&entry["hex"])).map_or(true, |block| {
            block.check_mutation().is_err()
                || matches!(TIP.clone().connect(&block), Err(Refusal::Proof(_)))
        });
        assert_eq!(
            is_mutated,
            entry["verdict"] == "mutated",
            "{}",
            entry["why"]
        );
    }
}

#[test]
fn each_mutation_is_named() {
    let mut dropped = next_block();
    dropped.transactions.pop();
    assert_eq!(dropped.check_mutation(), Err(Mutation::MerkleRoot));

    type Edit = fn(&mut Vec<Transaction>);
    let cases: [(Edit, _); 7] = [
        (
            |txs| *txs = vec![txs[0].clone(); 2],
            Err(Mutation::RepeatedTransactions),
        ),
        (
            |txs| txs[0].input[0].witness.push([0; 32]),
            Err(Mutation::WitnessNonce),
        ),
        (
            |txs| txs[0].input[0].witness = Witness::from_slice(&[[7; 32]]),
            Err(Mutation::WitnessCommitment),
        ),
        (
            |txs| {
                txs[0]
                    .output
                    .retain(|out| !out.script_pubkey.is_op_return())
            },
            Err(Mutation::UnexpectedWitness),
        ),
        (
            |txs| *txs = vec![of_64_bytes(txs[1].clone())],
            Err(Mutation::AmbiguousTransaction),
        ),
        // Invalid, but the header commits to just this.
        (|txs| drop(txs.remove(0)), Ok(())),
        (Vec::clear, Ok(())),
    ];
    for (edit, expected) in cases {
        assert_eq!(recommitted(next_block(), edit).check_mutation(), expected);
    }
}

fn of_64_bytes(mut tx: Transaction) -> Transaction {
    tx.input.truncate(1);
    tx.output.truncate(1);
    tx.input[0].script_sig = ScriptBuf::new();
    tx.output[0].script_pubkey = ScriptBuf::from_bytes(vec![0x51; 4]);
    assert_eq!(tx.base_size(), 64);
    tx
}

#[test]
fn invalid_transactions_still_decode() {
    let block = recommitted(next_block(), |txs| {
        txs[0].output.clear();
        txs[0].input[0].script_sig = ScriptBuf::new();
        txs[1].input = vec![txs[1].input[0].clone(); 2];
        txs[1].output[0].value = Amount::MAX;
    });
    assert_eq!(Block::from_bytes(&block.to_bytes()), Ok(block));
}

#[test]
fn cut_and_padded_blocks_do_not_decode() {
    let raw = next_block().to_bytes();
    for length in 0..raw.len() {
        assert_eq!(
            Block::from_bytes(&raw[..length]),
            Err(DecodeError::UnexpectedEnd),
            "{length}"
        );
    }
    assert_eq!(
        Block::from_bytes(&[raw, vec![0]].concat()),
        Err(DecodeError::TrailingBytes(1))
    );
}

#[test]
fn a_spoiled_block_keeps_its_hash_and_is_not_taken_for_a_stock_one() {
    let block = next_block();
    let mut raw = block.to_bytes();
    raw[Header::SIZE..][..256].fill(0);
    assert_eq!(
        Block::from_bytes(&raw),
        Err(DecodeError::Element("the intermediate accumulator"))
    );
    assert_eq!(Block::peek_hash(&raw), Some(block.block_hash()));
    assert!(!Block::is_stock_form(&raw));

    let stock = serialize(&block.to_stock());
    assert!(Block::is_stock_form(&stock));
    assert_eq!(
        deserialize::<bitcoin::Block>(&stock).unwrap().block_hash(),
        block.block_hash()
    );
}

#[test]
fn a_header_decodes_byte_by_byte() {
    let header = next_block().header;
    let mut decoder = Header::decoder();
    for byte in header.to_bytes() {
        assert!(decoder.read_limit() > 0);
        decoder.push_bytes(&mut &[byte][..]).unwrap();
    }
    assert_eq!(decoder.end(), Ok(header));
}

#[test]
fn targets_that_regtest_does_not_allow_are_refused_whatever_the_nonce() {
    let mut header = next_block().header.pow_header();
    // Above the limit, negative, overflowing and zero.
    for bits in [0x2100_ffff, 0x20ff_ffff, 0x407f_ffff, 0] {
        header.bits = CompactTarget::from_consensus(bits);
        for nonce in 0..32 {
            header.nonce = nonce;
            assert!(!has_valid_work(&header), "{bits:x}");
        }
    }
}

/// Such a block is invalid, and a node must be able to say so.
#[test]
fn a_transaction_with_no_inputs_or_outputs_has_cores_ten_bytes() {
    let empty = [2, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let block = recommitted(next_block(), Vec::clear);
    for (form, mut raw) in [
        (Form::Header, block.to_bytes()),
        (Form::Coinbase, serialize(&block.to_stock())),
    ] {
        raw.pop();
        raw.push(1);
        raw.extend(empty);
        let decoded = form.decode_block(&raw).unwrap();
        assert!(decoded.transactions()[0].input.is_empty());
        assert_eq!(decoded.to_bytes(), raw);
    }
    let header = serialize(&block.header.pow_header());
    for (command, start) in [
        ("tx", Vec::new()),
        ("blocktxn", [&[7; 32][..], &[1]].concat()),
        ("cmpctblock", [&header[..], &[7; 8], &[0, 1, 0]].concat()),
    ] {
        let payload = [&start[..], &empty].concat();
        let message = Message::from_payload(command, &payload).unwrap();
        assert_eq!(message.to_payload(), payload);
    }
}
