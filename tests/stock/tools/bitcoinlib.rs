//! `python-bitcoinlib`'s own check of a block.

use anyhow::Result;

use super::chain::{self, Chain, PASSWORD, USER};
use super::tool;
use crate::common::succeeds;

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn check_block_passes_on_every_block() -> Result<()> {
    let Some([python]) = tool::installed(["SECUREPRUNE_PYTHON"], "test-stock") else {
        return Ok(());
    };
    let mut chain = Chain::start(chain::node())?;
    // Merkle trees of several shapes, with witnesses.
    for count in 1..=4 {
        for payment in chain.purse.payments(count, 1, 2)? {
            chain.rpc().send(&payment)?;
        }
        chain.mine(1)?;
    }
    let url = format!("http://{USER}:{PASSWORD}@{}", chain.node.rpc_addr());
    let report = succeeds(tool::script(&python, "bitcoinlib_check.py").arg(url));
    assert_eq!(
        report.trim(),
        "105 blocks, 115 transactions, 105 commitments"
    );
    Ok(())
}
