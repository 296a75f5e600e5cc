//! Memory, with an epoch of full blocks.

use rand::RngCore;
use secureprune_regtest::bitcoin::consensus::encode::serialize_hex;
use secureprune_regtest::bitcoin::{OutPoint, Transaction, TxIn, Witness, absolute, transaction};

use crate::*;

/// An output of an unknown witness version, which any witness spends.
const OPEN: &str = "raw(5202aaaa)";
const NEEDED: u16 = 4;

fn peak_megabytes(node: &Node) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid().unwrap())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    line.unwrap()
        .trim_end_matches("kB")
        .trim()
        .parse::<u64>()
        .unwrap()
        * 1_024
        / 1_000_000
}

/// An archive node whose second epoch has 400 MB.
fn heavy_source() -> Node {
    let node = pruned().archive().start().unwrap();
    call(&node, "generatetodescriptor", json!([100, OPEN]));
    let mut filler = vec![0; 3_990_000];
    for height in 1..=100 {
        let reward = &node
            .rpc()
            .block(node.rpc().block_hash(height).unwrap())
            .unwrap()
            .txdata[0];
        rand::thread_rng().fill_bytes(&mut filler);
        let spend = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: OutPoint::new(reward.compute_txid(), 0),
                witness: Witness::from_slice(&[&filler]),
                ..TxIn::default()
            }],
            output: reward.output[..1].to_vec(),
        };
        call(
            &node,
            "generateblock",
            json!([OPEN, [serialize_hex(&spend)]]),
        );
    }
    call(&node, "generatetodescriptor", json!([TIP - 200, OPEN]));
    node
}

/// Waits for as long as an epoch of this size may take to code.
fn wait_for_both_shares(node: &Node) {
    let has_both = || Ok((info(node)["held"][0]["last"] == 200).then_some(()));
    secureprune_regtest::wait_within(10 * secureprune_regtest::PATIENCE, "two shares", has_both)
        .unwrap();
}

#[test]
#[ignore = "takes minutes, and reads /proc: ./run test-full-blocks"]
fn shares_take_under_200_mb_of_memory() {
    let source = heavy_source();
    let synced = linked(pruned().archive(), [&source]);
    synced.wait_for_height(TIP).unwrap();
    let joined = linked(pruned(), [&source]);
    joined.wait_for_height(TIP).unwrap();
    // These two validate every block, and the second then codes them.
    let [plain, first] = [pruned(), holder(NEEDED, 0)].map(|settings| {
        let node = fed(settings.flag("-rejoin=0"), &[block(&source, 1)]);
        node.connect(&source).unwrap();
        node.wait_for_height(TIP).unwrap();
        node
    });
    let mut holders = vec![first];
    holders.extend((1..NEEDED).map(|index| linked(holder(NEEDED, index), [&source])));
    holders.iter().for_each(wait_for_both_shares);
    let audit = linked(pruned().archive(), &holders);
    audit.wait_for_height(TIP).unwrap();
    assert_eq!(audit.rpc().tip().unwrap(), source.rpc().tip().unwrap());
    let joiner = linked(holder(NEEDED, NEEDED), &holders);
    wait_for_both_shares(&joiner);

    for (work, with, without) in [
        ("making and serving shares", &holders[0], &plain),
        ("making shares from a peer's blocks", &holders[1], &joined),
        ("making shares from shares", &joiner, &joined),
        ("syncing from shares", &audit, &synced),
    ] {
        let (with, without) = (peak_megabytes(with), peak_megabytes(without));
        println!("{work}: {with} MB, against {without} MB without shares");
        assert!(with < without + 200, "{work}");
    }
}
