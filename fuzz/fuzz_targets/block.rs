//! Blocks: whatever decodes has no other encoding, and can be checked.
#![no_main]

use bitcoin::Transaction;
use bitcoin::hashes::Hash;
use secureprune_bitcoin::Block;
use secureprune_bitcoin::transition::Changes;
use secureprune_fuzz::consensus::Form;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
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
