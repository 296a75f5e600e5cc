//! A block's basic filter (BIP158). `tests/stock` includes this file by its path.

use bitcoin::bip158::BlockFilterWriter;
use bitcoin::block::Header;
use bitcoin::{Script, Transaction};
use secureprune_bitcoin::Coin;

/// The scripts that a block's filter holds. `spent` are the older coins that it spends; the scripts
/// of any others are among its own outputs.
pub fn scripts<'a>(
    transactions: &'a [Transaction],
    spent: impl IntoIterator<Item = &'a Coin>,
) -> impl Iterator<Item = &'a Script> {
    let outputs = transactions.iter().flat_map(|tx| &tx.output);
    let outputs = outputs.chain(spent.into_iter().map(|coin| &coin.output));
    let scripts = outputs.map(|output| output.script_pubkey.as_script());
    scripts.filter(|script| !script.is_empty() && !script.is_op_return())
}

/// The filter of those scripts.
pub fn basic(header: Header, transactions: &[Transaction], spent: &[Coin]) -> Vec<u8> {
    // The writer takes only its key from the block.
    let (txdata, mut filter) = (Vec::new(), Vec::new());
    let block = bitcoin::Block { header, txdata };
    let mut writer = BlockFilterWriter::new(&mut filter, &block);
    scripts(transactions, spent).for_each(|it| writer.add_element(it.as_bytes()));
    writer.finish().expect("a vector takes any bytes");
    filter
}
