//! The calls that wait for a block.

use std::thread;

use secureprune_regtest::{Result, json};

use crate::common::{self, address};

#[test]
fn a_new_block_ends_every_kind_of_wait() -> Result<()> {
    let node = common::node().start()?;
    let rpc = node.rpc();
    let template = rpc.call("getblocktemplate", json!([{ "rules": ["segwit"] }]))?;
    let poll = json!({ "rules": ["segwit"], "longpollid": template["longpollid"] });
    let next = rpc.call("generateblock", json!([address(0), [], false]))?;
    let waits = [
        ("waitforblock", json!([next["hash"]]), "hash"),
        ("waitforblockheight", json!([1]), "hash"),
        ("waitfornewblock", json!([0, rpc.tip()?]), "hash"),
        ("getblocktemplate", json!([poll]), "previousblockhash"),
    ];
    thread::scope(|scope| {
        let waiters = waits.map(|(method, params, field)| {
            scope.spawn(move || rpc.call(method, params).unwrap()[field].take())
        });
        // A wait that runs out gives the tip as it is, and the others the time to start.
        assert_eq!(rpc.call("waitfornewblock", json!([300]))?["height"], 0);
        rpc.call("submitblock", json!([next["hex"]]))?;
        for waiter in waiters {
            assert_eq!(waiter.join().unwrap(), next["hash"]);
        }
        Ok(())
    })
}
