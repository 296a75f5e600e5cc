//! Flags that Core 31 no longer has, or would not start with. `tests/stock` has the others.

use secureprune_regtest::{Result, json};

use crate::{common, pooled, send_all};

#[test]
fn values_that_core_refuses_are_noted_and_leave_the_default() -> Result<()> {
    let flags = [
        "-blockmaxweight=4000001",
        "-blockreservedweight=1999",
        "-blockversion=new",
        "-bytespersigop=-1",
        "-limitclustercount=65",
        "-limitclustersize=",
        "-limitancestorcount=1e9",
        "-mempoolfullrbf=maybe",
    ];
    let node = common::node().flags(flags).start()?;
    for flag in flags {
        node.wait_for_log(flag.split('=').next().unwrap())?;
    }
    let info = node.rpc().call("getmempoolinfo", json!([]))?;
    assert_eq!(
        json!([
            info["limitclustercount"],
            info["limitclustersize"],
            info["fullrbf"]
        ]),
        json!([64, 101_000, true])
    );
    let mut workload = common::funded(&node, 1);
    node.rpc().send(&workload.payment(1, 1)?)?;
    workload.mine(node.rpc(), 1)?;
    assert!(pooled(&node)?.is_empty());
    Ok(())
}

#[test]
fn a_block_keeps_under_blockmaxsize_and_printpriority_names_its_transactions() -> Result<()> {
    let flags = ["-blockmaxsize=2500", "-printpriority"];
    let node = common::node().flags(flags).start()?;
    send_all(&node, &common::funded(&node, 2).payments(10, 1, 1)?)?;
    let hash = node.rpc().mine_to(1, &common::address(0))?[0];
    let mined = &node.rpc().block(hash)?.txdata[1..];
    let weight: u64 = mined.iter().map(|tx| tx.weight().to_wu()).sum();
    assert!((1..2000).contains(&weight), "{weight}");
    assert_eq!(pooled(&node)?.len(), 10 - mined.len());
    node.wait_for_log(&format!("BTC/kvB txid {}", mined[0].compute_txid()))
}
