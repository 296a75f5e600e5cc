//! `getblockfrompeer`, and wallets that read pruned blocks.

use secureprune_regtest::Rpc;

use crate::*;

fn fetch(node: &Node, height: u32) {
    let hash = node.rpc().block_hash(height).unwrap();
    let refusal = node.rpc().block(hash).unwrap_err().to_string();
    assert!(refusal.contains("pruned data"), "{refusal}");
    assert_eq!(
        call(node, "getblockfrompeer", json!([hash, first_peer(node)])),
        json!({})
    );
}

fn wait_for_block(node: &Node, height: u32) -> Vec<u8> {
    let hash = node.rpc().block_hash(height).unwrap();
    wait_until("the block", || Ok(node.rpc().block(hash).is_ok())).unwrap();
    block(node, height)
}

#[test]
fn a_block_comes_back_from_a_peer_that_has_it_and_stays_until_the_next_pruning() {
    let archive = source(11);
    let mut node = fed(pruned(), &blocks(&archive));
    node.connect(&archive).unwrap();
    fetch(&node, 102);
    assert_eq!(wait_for_block(&node, 102), block(&archive, 102));
    let hash = node.rpc().block_hash(102).unwrap();
    let again = node
        .rpc()
        .call("getblockfrompeer", json!([hash, first_peer(&node)]));
    assert!(
        again
            .unwrap_err()
            .to_string()
            .contains("Block already downloaded")
    );

    node.restart().unwrap();
    let verbose = |node| call(node, "getblock", json!([hash]));
    assert_eq!(verbose(&node), verbose(&archive));
    let txid = verbose(&node)["tx"][1].take();
    assert_eq!(
        call(&node, "getrawtransaction", json!([txid, 1, hash]))["txid"],
        txid
    );
    assert_eq!(node.rpc().prune_height().unwrap(), 240);

    node.rpc().mine_to(INTERVAL, &common::address(1)).unwrap();
    wait_until("the block to go", || Ok(restored_files(&node) == 0)).unwrap();
    assert!(node.rpc().block(hash).is_err());
}

#[test]
fn a_block_comes_back_from_shares_of_which_one_is_the_nodes_own() {
    let chain = blocks(&source(12));
    let [node, a, b] = [0, 1, 2].map(|index| fed(holder(3, index), &chain));
    node.connect(&a).unwrap();
    fetch(&node, 127);
    assert_lacks(&node, "heights 127 to 127 lack 1 share (2 of 3 at hand)");
    node.connect(&b).unwrap();
    assert_eq!(wait_for_block(&node, 127), chain[126]);
    assert_eq!(restored_files(&node), 1);
}

#[test]
fn a_block_of_a_side_chain_goes_to_the_chain() {
    let [node, rival] = [(); 2].map(|()| pruned().start().unwrap());
    node.rpc().mine_to(3, &common::address(1)).unwrap();
    let hash = rival.rpc().mine_to(1, &common::address(2)).unwrap()[0];
    call(
        &node,
        "submitheader",
        json!([call(&rival, "getblockheader", json!([hash, false]))]),
    );
    let expected = rival.rpc().block(hash).unwrap();
    node.connect(&rival).unwrap();
    call(&node, "getblockfrompeer", json!([hash, first_peer(&node)]));
    assert_eq!(
        wait_for("the block", || Ok(node.rpc().block(hash).ok())).unwrap(),
        expected
    );
    assert!(
        call(&node, "getchaintips", json!([]))
            .to_string()
            .contains("valid-headers")
    );
}

fn wallet(node: &Node, name: &str, is_blank: bool) -> Rpc {
    call(
        node,
        "createwallet",
        json!({"wallet_name": name, "blank": is_blank}),
    );
    node.rpc().wallet(name)
}

/// What a wallet says of its transactions, without what only their maker knows.
fn history(wallet: &Rpc) -> Vec<String> {
    let entries: Vec<Value> = wallet
        .call_as("listtransactions", json!(["*", 1000]))
        .unwrap();
    let fields = [
        "txid",
        "vout",
        "category",
        "amount",
        "fee",
        "blockheight",
        "blockindex",
    ];
    let mut lines = Vec::from_iter(
        entries
            .iter()
            .map(|it| format!("{:?}", fields.map(|name| it[name].to_string()))),
    );
    lines.sort();
    lines
}

/// A chain on which a wallet was paid in the first epoch, and spent all that with no change in the
/// second. Returns the wallet's descriptors and history too.
fn spent_wallet() -> (Node, Value, Vec<String>) {
    let node = pruned()
        .archive()
        .flag("-fallbackfee=0.0001")
        .start()
        .unwrap();
    let (owner, stranger) = (wallet(&node, "owner", false), common::address(1));
    let address = || owner.call("getnewaddress", json!([])).unwrap();
    call(&node, "generatetoaddress", json!([2, address()]));
    node.rpc().mine_to(110, &stranger).unwrap();
    owner.call("sendall", json!([[stranger]])).unwrap();
    node.rpc().mine_to(TIP - 113, &stranger).unwrap();
    call(&node, "generatetoaddress", json!([1, address()]));
    let descriptors = owner.call("listdescriptors", json!([true])).unwrap()["descriptors"].take();
    let history = history(&owner);
    assert_eq!(history.len(), 4);
    (node, descriptors, history)
}

#[test]
fn an_import_restores_the_whole_history_and_keeps_no_block() {
    let (archive, descriptors, expected) = spent_wallet();
    let chain = blocks(&archive);
    let [a, b] = [0, 1].map(|index| fed(holder(2, index), &chain));
    for peers in [vec![&a, &b], vec![&archive]] {
        let node = fed(pruned(), &chain);
        peers
            .into_iter()
            .for_each(|peer| node.connect(peer).unwrap());
        let copy = wallet(&node, "copy", true);
        let verdicts = copy
            .call("importdescriptors", json!([descriptors]))
            .unwrap();
        assert!(!verdicts.to_string().contains("gap"), "{verdicts}");
        assert_eq!(history(&copy), expected);
        assert_eq!(
            (restored_files(&node), node.rpc().prune_height().unwrap()),
            (0, 240)
        );
    }
}

#[test]
fn a_rescan_says_what_it_lacks_and_knows_what_it_has_yet_to_read() {
    let (archive, descriptors, expected) = spent_wallet();
    let chain = blocks(&archive);
    let [mut node, other] = [0, 1].map(|index| fed(holder(2, index), &chain));
    let copy = wallet(&node, "copy", true);
    let lack = "heights 1 to 100 lack 1 share (1 of 2 at hand)";
    let verdicts = copy
        .call("importdescriptors", json!([descriptors]))
        .unwrap();
    assert!(verdicts[0]["success"] == true && verdicts[0]["warnings"].to_string().contains(lack));
    let refusal = copy
        .call("rescanblockchain", json!([]))
        .unwrap_err()
        .to_string();
    assert!(
        refusal.contains("Can't rescan beyond pruned data") && refusal.contains(lack),
        "{refusal}"
    );
    assert_eq!(history(&copy).len(), 1);

    // Read before the payments that it spends, the spend passes unnoticed.
    node.connect(&other).unwrap();
    let gaps = || copy.call("getwalletinfo", json!([])).unwrap()["gaps"].take();
    copy.call("rescanblockchain", json!([50])).unwrap();
    assert_eq!(gaps(), json!([{"first": 1, "last": 49}]));
    copy.call("rescanblockchain", json!([0, 49])).unwrap();
    assert_eq!(
        (history(&copy).len(), gaps()),
        (3, json!([{"first": 50, "last": 200}]))
    );
    copy.call("rescanblockchain", json!([50])).unwrap();
    assert_eq!(history(&copy), expected);

    node.restart().unwrap();
    call(&node, "loadwallet", json!(["copy"]));
    assert_eq!(history(&node.rpc().wallet("copy")), expected);
}
