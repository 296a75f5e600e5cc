//! A BDK wallet that syncs through `bdk_bitcoind_rpc`. It does not need Core.

use bdk_bitcoind_rpc::Emitter;
use bdk_bitcoind_rpc::bitcoincore_rpc::{Auth, Client, RpcApi};
use bdk_wallet::template::Bip86;
use bdk_wallet::{KeychainKind, SignOptions, Wallet};
use bitcoin::bip32::Xpriv;
use bitcoin::{Amount, Network};

use crate::common;

fn sync(wallet: &mut Wallet, client: &Client) -> anyhow::Result<()> {
    let unconfirmed = wallet
        .transactions()
        .filter(|tx| tx.chain_position.is_unconfirmed());
    let mut emitter = Emitter::new(client, wallet.latest_checkpoint(), 0, unconfirmed);
    while let Some(event) = emitter.next_block()? {
        wallet.apply_block_connected_to(
            &event.block,
            event.block_height(),
            event.connected_to(),
        )?;
    }
    let mempool = emitter.mempool()?;
    wallet.apply_evicted_txs(mempool.evicted);
    wallet.apply_unconfirmed_txs(mempool.update);
    Ok(())
}

#[test]
fn a_wallet_syncs_spends_and_follows_a_reorg() -> anyhow::Result<()> {
    let node = common::node().start()?;
    let cookie = Auth::CookieFile(node.datadir().join("regtest/.cookie"));
    let client = Client::new(node.rpc().url(), cookie)?;
    let key = |seed| Xpriv::new_master(Network::Regtest, &[seed; 32]);
    let new_wallet = |seed| {
        let key = key(seed)?;
        let params = Wallet::create(
            Bip86(key, KeychainKind::External),
            Bip86(key, KeychainKind::Internal),
        );
        anyhow::Ok(
            params
                .network(Network::Regtest)
                .create_wallet_no_persist()?,
        )
    };
    let (mut alice, mut bob) = (new_wallet(1)?, new_wallet(2)?);
    client.generate_to_address(1, &alice.next_unused_address(KeychainKind::External))?;
    client.generate_to_address(100, &common::address(0))?;
    sync(&mut alice, &client)?;
    assert_eq!(alice.balance().confirmed, Amount::from_int_btc(50));

    let mut builder = alice.build_tx();
    builder.add_recipient(
        bob.next_unused_address(KeychainKind::External)
            .script_pubkey(),
        Amount::ONE_BTC,
    );
    let mut psbt = builder.finish()?;
    assert!(psbt.sign(&key(1)?, alice.secp_ctx()).is_ok());
    assert!(alice.finalize_psbt(&mut psbt, SignOptions::default())?);
    let fee = psbt.fee()?;
    client.send_raw_transaction(&psbt.extract_tx()?)?;
    let mut bobs_pending_and_confirmed = || {
        sync(&mut bob, &client)?;
        anyhow::Ok([bob.balance().untrusted_pending, bob.balance().confirmed])
    };
    assert_eq!(
        bobs_pending_and_confirmed()?,
        [Amount::ONE_BTC, Amount::ZERO]
    );

    let hash = client.generate_to_address(1, &common::address(0))?[0];
    assert_eq!(
        bobs_pending_and_confirmed()?,
        [Amount::ZERO, Amount::ONE_BTC]
    );
    sync(&mut alice, &client)?;
    assert_eq!(alice.balance().confirmed, Amount::from_int_btc(49) - fee);

    client.invalidate_block(&hash)?;
    node.rpc().mine_block(&common::address(1), &[])?;
    assert_eq!(
        bobs_pending_and_confirmed()?,
        [Amount::ONE_BTC, Amount::ZERO]
    );
    assert_eq!(client.get_blockchain_info()?.blocks, 102);
    Ok(())
}
