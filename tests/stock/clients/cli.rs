//! `bitcoin-cli`.

use bitcoin::consensus::encode::serialize_hex;
use secureprune_regtest::{Node, Result, Value};

use crate::common::{self, bitcoin_cli, fails, succeeds};

fn cli(node: &Node, words: &str) -> String {
    succeeds(bitcoin_cli(node).args(words.split(' ')))
        .trim()
        .into()
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_mines_pays_reports_and_stops() -> Result<()> {
    let (mut node, peer) = (common::node().start()?, common::node().start()?);
    let payment = common::funded(&node, 1).payment(1, 2)?;
    let txid = payment.compute_txid().to_string();
    assert_eq!(
        cli(
            &node,
            &format!("sendrawtransaction {}", serialize_hex(&payment))
        ),
        txid
    );
    cli(
        &node,
        &format!(
            "-named generatetoaddress address={} nblocks=1",
            common::address(0)
        ),
    );
    let hash = cli(&node, "getblockhash 102");
    let block: Value =
        serde_json::from_str(&cli(&node, &format!("-named getblock {hash} verbosity=2"))).unwrap();
    assert_eq!(block["tx"][1]["txid"], txid);

    cli(&node, &format!("addnode {} onetry", peer.p2p_addr()));
    peer.wait_for_tip_of(&node)?;
    let info = cli(&node, "-color=never -getinfo");
    for line in [
        "Chain: regtest",
        "Blocks: 102",
        "Headers: 102",
        "in 0, out 1, total 1",
    ] {
        assert!(info.contains(line), "{line} is not in:\n{info}");
    }
    assert!(cli(&node, "-netinfo 4").contains(&peer.p2p_addr().to_string()));

    cli(&node, "stop");
    assert!(node.wait_for_exit()?.success());
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn it_logs_in_with_a_password() -> Result<()> {
    let node = common::node()
        .flags(["-rpcuser=me", "-rpcpassword=pass"])
        .start()?;
    assert_eq!(
        cli(
            &node,
            "-rpcuser=me -rpcpassword=pass -rpcwait getblockcount"
        ),
        "0"
    );
    let refusal = fails(bitcoin_cli(&node).args(["-rpcuser=me", "-rpcpassword=no", "uptime"]));
    assert!(
        refusal.contains("Incorrect rpcuser or rpcpassword"),
        "{refusal}"
    );
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn our_own_client_prints_and_exits_as_it_does() -> Result<()> {
    let node = common::node().start()?;
    let hash = node.rpc().mine_to(1, &common::address(0))?[0];
    for words in [
        "getblockcount".into(),
        "setmocktime 0".into(),
        "getblockhash 2".into(),
        "nothing".into(),
        format!("getblock {hash} 0"),
        format!("-named getblock {hash} verbosity=2"),
    ] {
        let (mut theirs, mut ours) = (bitcoin_cli(&node), common::secureprune());
        theirs.args(words.split(' '));
        ours.arg("rpc").args(theirs.get_args());
        assert_eq!(ours.output().unwrap(), theirs.output().unwrap(), "{words}");
    }
    Ok(())
}
