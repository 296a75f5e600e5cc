//! `corepc-client`, whose types check every field of an answer, and its harness. Neither needs Core.

#![expect(
    deprecated,
    reason = "scripts still use corepc-client; the harness brings its successor"
)]

use bitcoin::{Amount, Network};
use bitcoind::{BitcoinD, Conf, P2P};
use corepc_client::client_sync::Auth;
use corepc_client::client_sync::v31::{Client, TemplateRequest, TemplateRules};
use secureprune_regtest::{Node, wait_until};

use crate::common;

fn client(node: &Node) -> anyhow::Result<Client> {
    let cookie = Auth::CookieFile(node.datadir().join("regtest/.cookie"));
    Ok(Client::new_with_auth(node.rpc().url(), cookie)?)
}

#[test]
fn it_follows_a_payment_into_a_block() -> anyhow::Result<()> {
    let node = common::node().flag("-txindex").start()?;
    let (client, address) = (client(&node)?, common::address(0));
    let payment = common::funded(&node, 1).payment(1, 2)?;
    let txid = payment.compute_txid();

    let verdicts = client
        .test_mempool_accept(std::slice::from_ref(&payment))?
        .into_model()?;
    assert!(verdicts.results[0].allowed);
    assert_eq!(client.send_raw_transaction(&payment)?.txid()?, txid);
    assert_eq!(client.get_raw_mempool()?.into_model()?.0, [txid]);
    assert_eq!(client.get_raw_mempool_verbose()?.into_model()?.0.len(), 1);
    assert_eq!(client.get_mempool_info()?.into_model()?.size, 1);
    let fee = client.get_mempool_entry(txid)?.into_model()?.0.fees.base;
    let request = TemplateRequest {
        rules: vec![TemplateRules::Segwit],
        ..Default::default()
    };
    assert_eq!(
        client
            .get_block_template(&request)?
            .into_model()?
            .transactions
            .len(),
        1
    );

    let hash = client.generate_to_address(1, &address)?.into_model()?.0[0];
    let block = client.get_block(hash)?;
    assert_eq!((block.block_hash(), &block.txdata[1]), (hash, &payment));
    assert_eq!(
        block.txdata[0].output[0].value,
        Amount::from_int_btc(50) + fee
    );
    assert_eq!(
        client.get_block_header(&hash)?.into_model()?.0,
        block.header
    );
    assert_eq!(
        client.get_block_header_verbose(&hash)?.into_model()?.height,
        102
    );
    assert_eq!(
        client.get_block_verbose_one(hash)?.into_model()?.tx[1],
        txid
    );
    // Not `get_block_verbose_two`: its flattened type cannot read numbers from any server under
    // serde_json's `arbitrary_precision`, which this program inherits from the node.
    assert_eq!(client.get_raw_transaction(txid)?.transaction()?, payment);
    assert_eq!(
        client
            .get_raw_transaction_verbose(txid)?
            .into_model()?
            .block_hash,
        Some(hash)
    );
    assert_eq!(
        client.decode_raw_transaction(&payment)?.into_model()?.0,
        payment
    );
    assert_eq!(
        client.get_tx_out(txid, 0)?.into_model()?.tx_out,
        payment.output[0]
    );

    let info = client.get_blockchain_info()?.into_model()?;
    assert_eq!((info.chain, info.best_block_hash), (Network::Regtest, hash));
    assert_eq!(client.get_tx_out_set_info()?.into_model()?.best_block, hash);
    assert_eq!(client.get_mining_info()?.into_model()?.blocks, 102);
    assert!(client.validate_address(&address)?.into_model()?.is_valid);
    client.estimate_smart_fee(6)?.into_model()?;

    client.invalidate_block(hash)?;
    assert_eq!(client.get_block_count()?.0, 101);
    assert_eq!(client.get_chain_tips()?.into_model()?.0.len(), 2);
    client.reconsider_block(hash)?;
    assert_eq!(client.wait_for_block_height(102)?.into_model()?.hash, hash);
    Ok(())
}

#[test]
fn its_harness_starts_and_links_two_nodes() -> anyhow::Result<()> {
    let mut conf = Conf::default();
    conf.p2p = P2P::Yes;
    let first = BitcoinD::with_conf(common::SECUREPRUNE, &conf)?;
    conf.p2p = first.p2p_connect(false).expect("the first node listens");
    let mut second = BitcoinD::with_conf(common::SECUREPRUNE, &conf)?;

    first.client.generate_to_address(3, &common::address(0))?;
    wait_until("the blocks", || {
        Ok(second.client.get_block_count().unwrap().0 == 3)
    })?;
    assert!(first.client.get_peer_info()?.0[0].inbound);
    assert_eq!(
        second.client.get_network_info()?.into_model()?.connections,
        1
    );
    assert!(second.client.get_net_totals()?.total_bytes_received > 0);
    assert!(second.stop()?.success());
    Ok(())
}
