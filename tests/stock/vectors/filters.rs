//! BIP158's vectors. Their blocks are testnet's, which no node here takes, so this uses its code.

#[path = "../../../src/consensus/filter.rs"]
mod filter;

use bitcoin::bip158::BlockFilter;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Block, OutPoint};
use secureprune_bitcoin::Coin;

use super::{bytes, list, rows, script, text};
use crate::pair::spend::pay;

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn each_block_gets_its_filter() {
    for row in rows("blockfilters", 10).unwrap_or_default() {
        let block: Block = deserialize_hex(text(&row[2])).unwrap();
        let spent = list(&row[3]).iter().map(|hex| Coin {
            outpoint: OutPoint::null(),
            height: 0,
            is_coinbase: false,
            output: pay(0, script(hex)),
        });
        let made = filter::basic(block.header, &block.txdata, &Vec::from_iter(spent));
        assert_eq!(made, bytes(&row[5]), "block {}", row[0]);
        let header = BlockFilter::new(&made).filter_header(&text(&row[4]).parse().unwrap());
        assert_eq!(header.to_string(), text(&row[6]));
    }
}
