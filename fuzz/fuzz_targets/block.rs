//! Blocks of both forms: whatever decodes has no other encoding, and can be checked.
#![no_main]

use bitcoin::Transaction;
use bitcoin::hashes::Hash;
use secureprune_bitcoin::Block;
use secureprune_bitcoin::form::{self, Form};
use secureprune_bitcoin::transition::Changes;

/// A block of the coinbase form, and the anchor that it would have with the right root.
fn check_coinbase_form(bytes: &[u8]) {
    let form = Form::Coinbase;
    assert!(form.block_length(bytes).is_none_or(|it| it <= bytes.len()));
    let Ok(block) = form.decode_block(bytes) else {
        return;
    };
    assert_eq!(block.to_bytes(), bytes);
    assert_eq!(form.peek_header(bytes), Some(block.header()));
    assert!(block.commits() || block.transition().is_none());
    let mut stock = block.to_stock();
    stock.header.merkle_root = stock.compute_merkle_root().unwrap_or(Hash::all_zeros());
    let txids = Vec::from_iter(stock.txdata.iter().map(Transaction::compute_txid));
    let has_coinbase = stock.coinbase().is_some_and(Transaction::is_coinbase);
    let anchor = form::Block::Coinbase(stock).anchor(&txids);
    assert_eq!(
        anchor.is_some(),
        has_coinbase && block.transition().is_some()
    );
    if let Some(anchor) = anchor {
        assert_eq!(form.read_anchor(&mut &anchor.to_bytes()[..]), Ok(anchor));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check_coinbase_form(bytes);
    Block::is_stock_form(bytes);
    let length = Form::Header.block_length(bytes);
    assert!(length.is_none_or(|length| length <= bytes.len()));
    let hash = Block::peek_hash(bytes);
    let Ok(mut block) = Block::from_bytes(bytes) else {
        return;
    };
    assert_eq!(block.to_bytes(), bytes);
    assert_eq!(hash, Some(block.block_hash()));
    secureprune_bitcoin::has_valid_work(&block.header.pow_header());
    Changes::of(&block.transactions, &block.compute_txids(), 1);

    // With the right root, the checks after the first are reached. rust-bitcoin is the judge.
    let stock = block.to_stock();
    block.header.base.merkle_root = stock.compute_merkle_root().unwrap_or(Hash::all_zeros());
    let has_coinbase = stock.coinbase().is_some_and(Transaction::is_coinbase);
    assert!(!has_coinbase || length == Some(bytes.len()));
    match block.check_mutation() {
        Ok(()) => assert!(!has_coinbase || stock.check_witness_commitment()),
        Err(mutation) => assert_ne!(mutation, secureprune_bitcoin::Mutation::MerkleRoot),
    }
});
