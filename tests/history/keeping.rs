//! Making shares, and making them again.

use std::collections::BTreeSet;

use crate::*;

fn held(needed: u16, index: u16, runs: &[(u32, u32)]) -> Value {
    let run = |(first, last): &(u32, u32)| json!({"first": first, "last": last, "needed": needed, "index": index});
    runs.iter().map(run).collect()
}

fn flip(path: &std::path::Path, place: impl Fn(usize) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let place = place(bytes.len());
    bytes[place] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_share_does_not_depend_on_the_snapshot_interval_and_bounds_the_blocks_held() {
    let chain = blocks(&source(5));
    let mut files = BTreeSet::new();
    for (interval, first_held) in [(7, 201), (30, 201), (100, 200), (150, 101)] {
        let node = fed(holder(4, 9).snapshots(interval, CONFIRMATIONS), &chain);
        // In the coinbase form, that snapshot may have to wait for a commitment.
        let pruned_to = node.rpc().prune_height().unwrap();
        assert!(
            pruned_to == first_held || (pruned_to, first_held) == (201, 200),
            "{interval}: {pruned_to}"
        );
        assert_eq!(
            info(&node)["held"],
            held(4, 9, &[(1, first_held / 100 * 100)])
        );
        files.insert(fs::read(share_file(&node, 1)).unwrap());
        assert!(
            !node
                .datadir()
                .join("regtest/blocks/blk00000000.dat")
                .exists()
        );
    }
    let bytes: usize = chain[..100].iter().map(Vec::len).sum();
    assert_eq!(files.len(), 1);
    assert!(files.iter().all(|file| 4 * 10 * file.len() < 11 * bytes));
}

#[test]
fn nodes_pick_their_shares_at_random_and_keep_to_them() {
    let index = |node: &Node| info(node)["share"]["index"].as_u64().unwrap();
    let picks = (0..4).map(|_| index(&pruned().history_share(1024).start().unwrap()));
    assert!(BTreeSet::from_iter(picks).len() > 1);

    let mut node = fed(pruned().history_share(16), &blocks(&source(6)));
    let before = info(&node);
    node.restart().unwrap();
    assert_eq!(info(&node), before);

    // What is held stays and is served, whatever the flag says later.
    node.remove_flag("historyshare");
    node.restart().unwrap();
    assert_eq!(
        (&info(&node)["share"], &info(&node)["held"]),
        (&Value::Null, &before["held"])
    );
}

#[test]
fn a_damaged_or_lost_share_is_noticed_and_made_again() {
    let chain = blocks(&source(7));
    let [mut node, a, b] = [0, 1, 2].map(|index| fed(holder(2, index), &chain));
    let paths = [1, 101].map(|first| share_file(&node, first));
    let read = || paths.each_ref().map(|path| fs::read(path).ok());
    let sound = read();
    let damages: [&dyn Fn(); 4] = [
        &|| flip(&paths[0], |length| length / 2),
        &|| flip(&paths[0], |length| length - 20),
        &|| fs::write(&paths[0], "").unwrap(),
        &|| fs::remove_file(&paths[0]).unwrap(),
    ];
    for damage in damages {
        node.stop().unwrap();
        damage();
        node.start().unwrap();
        node.connect(&a).unwrap();
        wait_until("the damage to show", || {
            Ok(info(&node)["held"] == held(2, 0, &[(101, 200)]))
        })
        .unwrap();
        assert_eq!(info(&node)["missing"], json!([{"first": 1, "last": 100}]));
        node.connect(&b).unwrap();
        node.wait_for_shares().unwrap();
        assert!(read() == sound);
    }
    assert!(
        node.log().contains("1-100.dat is damaged"),
        "{}",
        node.log()
    );

    // While the node runs, it shows in `verifychain`, and when a peer asks.
    flip(&paths[1], |length| length / 2);
    call(&node, "verifychain", json!([]));
    node.wait_for_log("101-200.dat is damaged").unwrap();
    node.wait_for_shares().unwrap();
    flip(&paths[0], |length| length / 2);
    assert_rebuilds(&linked(pruned().archive(), [&node, &a]), &chain);
    wait_until("the shares to be as they were", || Ok(read() == sound)).unwrap();
}

#[test]
fn a_fork_from_below_an_epoch_replaces_its_share() {
    let chain = blocks(&source(8));
    let node = fed(holder(2, 0), &chain);
    let before = [1, 101].map(|first| fs::read(share_file(&node, first)).unwrap());
    let rival = fed(pruned().archive(), &chain[..150]);
    rival
        .rpc()
        .mine_to(TIP + 30 - 150, &common::address(1))
        .unwrap();
    let winner = blocks(&rival);
    let [a, b] = [1, 2].map(|index| fed(holder(2, index), &winner));

    node.connect(&a).unwrap();
    node.wait_for_tip_of(&a).unwrap();
    assert_lacks(&node, "heights 101 to 200 lack 1 share");
    assert_eq!(info(&node)["held"], held(2, 0, &[(1, 100)]));
    node.connect(&b).unwrap();
    node.wait_for_shares().unwrap();
    let after = [1, 101].map(|first| fs::read(share_file(&node, first)).unwrap());
    assert!(after[0] == before[0] && after[1] != before[1]);
    assert_rebuilds(&linked(pruned().archive(), [&node, &a]), &winner);
}

#[test]
fn pruning_on_request_makes_the_shares_first() {
    let node = fed(holder(2, 0).flag("-prune=1"), &blocks(&source(9)));
    assert_eq!(call(&node, "pruneblockchain", json!([TIP])), 200);
    assert_eq!(info(&node)["held"], held(2, 0, &[(1, 200)]));
}

#[test]
fn blocks_that_nobody_has_do_not_hold_pruning_up_for_long() {
    let mut node = fed(pruned(), &blocks(&source(10)));
    node.set_flags(["-historyshare=2", "-historyshareindex=0"]);
    node.restart().unwrap();
    assert_lacks(&node, "heights 1 to 200 have no share");
    node.rpc().mine_to(435 - TIP, &common::address(1)).unwrap();
    node.wait_for_prune(401).unwrap();
    assert_eq!(info(&node)["held"], held(2, 0, &[(301, 400)]));
    assert_eq!(info(&node)["missing"], json!([{"first": 1, "last": 300}]));
}

#[test]
fn a_holder_keeps_no_copies_of_blocks_among_its_coins() {
    let node = holder(4, 0).snapshots(1_000, 10).start().unwrap();
    // These 800 kB fit in the journal, and make no coin.
    let unspendable = format!("raw(6a{})", "00".repeat(8_000));
    call(&node, "generatetodescriptor", json!([100, unspendable]));
    wait_until("the database to shrink", || {
        let files = fs::read_dir(node.datadir().join("regtest/chainstate")).unwrap();
        let sizes = files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len()));
        Ok(sizes.sum::<u64>() < 450_000)
    })
    .unwrap();
}
