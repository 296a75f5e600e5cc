//! Core and we both mine. Blocks travel by the peer protocol alone: nothing here calls the waits of
//! `Network`, which would hand Core a block that it had missed.

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Block, BlockHash, Transaction};
use secureprune_regtest::{Network, Node, Result, Value, Workload, json, wait_until};

use crate::common::{address, bitcoind_exe, network};
use crate::pair::forge::{grind, set_root};

const CORE: usize = 2;
const COMMITMENT_PREFIX: &[u8] = b"\x6a\x4d\x04\x04spRA";

/// Two pruned nodes and Core, in a mesh.
fn mixed() -> Result<Network> {
    let ours = network().nodes(2).snapshots(10, 5);
    ours.core(1, bitcoind_exe()).start()
}

/// Has `miner` mine a block of `payments`, which it hears of only from `entry`, and waits for all.
fn mine(
    network: &Network,
    workload: &mut Workload,
    [miner, entry]: [usize; 2],
    payments: &[Transaction],
) -> Result<Block> {
    let txids = payments.iter().map(|tx| network[entry].rpc().send(tx));
    network.wait_for_mempool(miner, &txids.collect::<Result<Vec<_>>>()?)?;
    let hash = workload.mine(network[miner].rpc(), 1)?[0];
    follow(network.nodes(), &network[miner])?;
    let block = network[miner].rpc().block(hash)?;
    assert_eq!(block.txdata.len(), payments.len() + 1);
    Ok(block)
}

/// Waits until the nodes have the tip of `leader`, and checks that they have its coins.
fn follow(nodes: &[Node], leader: &Node) -> Result<()> {
    for node in nodes {
        node.wait_for_tip_of(leader)?;
        assert_eq!(node.rpc().muhash()?, leader.rpc().muhash()?);
    }
    Ok(())
}

fn commitment_output(block: &Block) -> Option<usize> {
    let mut outputs = block.txdata[0].output.iter();
    outputs.rposition(|out| out.script_pubkey.as_bytes().starts_with(COMMITMENT_PREFIX))
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn both_mine_our_nodes_prune_and_a_newcomer_joins_from_them() -> Result<()> {
    let (network, mut workload) = (mixed()?, Workload::new(1));
    for height in 1..=117 {
        let payments = match height {
            ..=105 => Vec::new(),
            _ => workload.payments(3, 1, 3)?,
        };
        let turn = [height % 3, (height + 1) % 3];
        let block = mine(&network, &mut workload, turn, &payments)?;
        assert_eq!(commitment_output(&block).is_some(), turn[0] != CORE);
    }
    assert_eq!(network[CORE].rpc().prune_height()?, 0);

    let newcomer = network.template().start()?;
    for node in &network.nodes()[..CORE] {
        node.wait_for_prune(110)?;
        assert!(node.rpc().block(node.rpc().block_hash(109)?).is_err());
        newcomer.connect(node)?;
    }
    newcomer.wait_for_height(117)?;
    wait_until("the join to end", || Ok(newcomer.status()?.join.is_none()))?;
    // Core mined block 110, so the snapshot waited for the next one.
    let status = newcomer.status()?;
    assert_eq!((status.snapshots[0].height, status.blocks_held), (111, 6));

    // Each builds on the other's block, and spends coins from before the snapshot.
    newcomer.connect(&network[CORE])?;
    for miner in [&network[CORE], &newcomer] {
        let payments = workload.payments(20, 1, 2)?;
        miner.rpc().mine_block(&workload.address(), &payments)?;
        workload.sync(miner.rpc())?;
        follow(network.nodes(), miner)?;
        follow(std::slice::from_ref(&newcomer), miner)?;
    }
    assert_eq!(network[CORE].rpc().height()?, 119);
    Ok(())
}

/// The block that `miner` would mine next, with the true A′ in place of its accumulator.
fn false_block(miner: &Node) -> Result<Block> {
    let draft = json!([address(2), [], false]);
    let draft = miner.rpc().call("generateblock", draft)?;
    let mut block: Block = deserialize_hex(draft["hex"].as_str().unwrap()).unwrap();
    let index = commitment_output(&block).unwrap();
    let script = block.txdata[0].output[index].script_pubkey.as_mut_bytes();
    let elements = &mut script[COMMITMENT_PREFIX.len()..];
    assert_ne!(elements[..256], elements[256..512]);
    elements.copy_within(256..512, 0);
    set_root(&mut block);
    block.header = grind(block.header, true);
    Ok(block)
}

fn has_invalid_tip(node: &Node, hashes: &[BlockHash]) -> Result<bool> {
    let tips: Vec<Value> = node.rpc().call_as("getchaintips", json!([]))?;
    let is_named = |tip: &Value| hashes.iter().any(|hash| tip["hash"] == json!(hash));
    Ok(tips
        .iter()
        .any(|tip| tip["status"] == "invalid" && is_named(tip)))
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_false_commitment_that_core_accepts_loses_to_our_longer_chain() -> Result<()> {
    let (network, mut workload) = (mixed()?, Workload::new(2));
    // A judge with no peers, whose first sight of the false block is `submitblock`.
    let judge = network.template().start()?;
    let submit = |node: &Node, block: &Block| {
        node.rpc()
            .call("submitblock", json!([serialize_hex(block)]))
    };
    for height in 1..=21 {
        let block = mine(&network, &mut workload, [height % 3; 2], &[])?;
        assert_eq!(submit(&judge, &block)?, Value::Null);
    }
    let (ours, core) = (&network.nodes()[..CORE], &network[CORE]);
    let fork = core.rpc().tip()?;

    let block = false_block(&ours[0])?;
    assert_eq!(submit(&judge, &block)?, "bad-accumulator");
    assert_eq!(submit(core, &block)?, Value::Null);
    let false_chain = [block.block_hash(), core.rpc().mine_to(1, &address(3))?[0]];
    assert_eq!(core.rpc().height()?, 23);
    for node in ours {
        wait_until("a verdict", || has_invalid_tip(node, &false_chain))?;
        assert_eq!(submit(node, &block)?, "duplicate-invalid");
        assert_eq!(node.rpc().tip()?, fork);
    }

    // At equal work Core keeps what it saw first.
    let tie = ours[0].rpc().mine_to(2, &address(4))?[1];
    wait_until("Core to get our branch", || {
        Ok(core.rpc().block(tie).is_ok())
    })?;
    assert_eq!(core.rpc().tip()?, false_chain[1]);
    ours[0].rpc().mine_to(1, &address(4))?;
    follow(network.nodes(), &ours[0])?;

    // Core is still a peer whose blocks count.
    core.rpc().mine_to(1, &address(3))?;
    follow(network.nodes(), core)?;
    assert_eq!(ours[1].rpc().height()?, 25);
    Ok(())
}
