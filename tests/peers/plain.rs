//! Plain Bitcoin blocks, and nodes in the coinbase form to give them to.

use bitcoin::block::{Header, Version};
use bitcoin::consensus::serialize;
use bitcoin::constants::genesis_block;
use bitcoin::hashes::Hash;
use bitcoin::p2p::ServiceFlags;
use bitcoin::script::Builder;
use bitcoin::{Block, Network, Transaction, TxIn, TxOut, Witness, absolute, transaction};
use secureprune_bitcoin::message::{Message, SECUREPRUNE_SERVICE};
use secureprune_regtest::{Node, NodeBuilder};

use crate::forge::{COIN_VALUE, open_output};

/// As [`crate::patient`].
pub fn node() -> NodeBuilder {
    crate::patient().flag("-commitment=coinbase")
}

/// The services of a stock node that holds every block.
pub fn full() -> ServiceFlags {
    ServiceFlags::WITNESS | ServiceFlags::NETWORK
}

/// Those of one of ours.
pub fn ours() -> ServiceFlags {
    full() | SECUREPRUNE_SERVICE.into()
}

/// The block at `height`, with `transactions` after its coinbase, which also has `outputs`.
pub fn block(
    parent: &Header,
    height: u32,
    transactions: &[Transaction],
    outputs: &[TxOut],
) -> Block {
    let nonce = [0; 32];
    let script = Builder::new().push_int(height.into()).push_int(0);
    let coinbase = Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn {
            script_sig: script.into_script(),
            witness: Witness::from_slice(&[nonce]),
            ..TxIn::default()
        }],
        output: [&[open_output(COIN_VALUE)], outputs].concat(),
    };
    let mut block = Block {
        header: Header {
            version: Version::NO_SOFT_FORK_SIGNALLING,
            prev_blockhash: parent.block_hash(),
            time: parent.time + 1,
            ..*parent
        },
        txdata: [&[coinbase], transactions].concat(),
    };
    let commitment = Block::compute_witness_commitment(&block.witness_root().unwrap(), &nonce);
    let script = [
        &[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed],
        &commitment.as_byte_array()[..],
    ]
    .concat();
    block.txdata[0].output.push(TxOut {
        script_pubkey: script.into(),
        ..open_output(Default::default())
    });
    block.header.merkle_root = block.compute_merkle_root().unwrap();
    while block.header.validate_pow(block.header.target()).is_err() {
        block.header.nonce += 1;
    }
    block
}

pub fn genesis() -> Header {
    genesis_block(Network::Regtest).header
}

/// Blocks 1 to `height`.
pub fn chain(height: u32) -> Vec<Block> {
    let next = |parent: &mut Header, height| {
        let block = block(parent, height, &[], &[]);
        *parent = block.header;
        Some(block)
    };

    (1..=height).scan(genesis(), next).collect()
}

/// A block on the node's tip, as for [`block`].
pub fn next(node: &Node, transactions: &[Transaction], outputs: &[TxOut]) -> Block {
    let (tip, height) = (node.rpc().tip().unwrap(), node.rpc().height().unwrap());
    let parent = node.rpc().block(tip).unwrap().header;
    block(&parent, height + 1, transactions, outputs)
}

pub fn whole(block: &Block) -> Message {
    Message::Block(serialize(block))
}

#[track_caller]
pub fn assert_becomes_tip(node: &Node, block: &Block) {
    let is_tip = || Ok(node.rpc().tip()? == block.block_hash());
    secureprune_regtest::wait_until("the block to be the tip", is_tip).unwrap();
}
