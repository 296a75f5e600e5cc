//! Data directories that the node must not touch, one from a release, and the size of one that it owns.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use secureprune_regtest::{Node, NodeBuilder, json, wait_until};

use crate::{call, common, mine, settled_snapshots, state};

/// Every file below `path` with its bytes.
fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .flat_map(|entry| contents(&entry.path()))
            .collect(),
        Err(_) => fs::read(path)
            .map(|bytes| (path.to_owned(), bytes))
            .into_iter()
            .collect(),
    }
}

/// Starts a node on `datadir`, which must be refused and left alone, and returns the message.
fn refusal(datadir: &Path) -> String {
    let before = contents(datadir);
    let mut node = common::secureprune();
    node.args(["-regtest", "-listen=0", "-connect=0"]);
    let error = common::fails(node.arg(format!("-datadir={}", datadir.display())));
    assert!(contents(datadir) == before, "the directory was changed");
    error
}

#[test]
fn a_later_format_is_refused() {
    let mut node = common::node().start().unwrap();
    mine(&node, 3);
    node.stop().unwrap();
    fs::write(
        node.datadir().join("regtest/FORMAT"),
        "secureprune data directory 3\r\n",
    )
    .unwrap();
    let error = refusal(node.datadir());
    assert!(
        error.contains("data format 3, from a later securePrune"),
        "{error}"
    );
}

#[test]
fn a_directory_opens_in_its_own_form_and_refuses_the_other() {
    for (own, other) in [("header", "coinbase"), ("coinbase", "header")] {
        let mut node = common::node()
            .flag(format!("-commitment={own}"))
            .start()
            .unwrap();
        mine(&node, 3);
        node.remove_flag("-commitment");
        node.restart().unwrap();
        let info = call(&node, "getblockchaininfo", json!([]));
        assert_eq!(
            (&info["commitment"], &info["blocks"]),
            (&json!(own), &json!(3))
        );
        node.stop().unwrap();

        fs::write(
            node.datadir().join("bitcoin.conf"),
            format!("commitment={other}"),
        )
        .unwrap();
        let error = refusal(node.datadir());
        assert!(
            error.contains(&format!("holds a chain with -commitment={own}")),
            "{error}"
        );
    }
}

#[test]
fn a_form_or_an_interval_that_cannot_be_is_refused() {
    for (line, cause) in [
        ("commitment=witness", "header or coinbase"),
        ("commitinterval=10", "needs -commitment=coinbase"),
        ("commitment=coinbase\ncommitinterval=-1", "commitinterval"),
    ] {
        let datadir = tempfile::tempdir().unwrap();
        fs::write(datadir.path().join("bitcoin.conf"), line).unwrap();
        let error = refusal(datadir.path());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn another_programs_directory_is_refused() {
    for file in ["regtest/blocks/blk00000.dat", "chainstate/CURRENT"] {
        let datadir = tempfile::tempdir().unwrap();
        let path = datadir.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "theirs").unwrap();
        let error = refusal(datadir.path());
        assert!(error.contains("belongs to another program"), "{error}");
    }
}

#[test]
fn a_directory_in_use_is_refused() {
    let node = common::node()
        .flag("-nodebuglogfile")
        .flag("-printtoconsole=0")
        .start()
        .unwrap();
    let error = refusal(node.datadir());
    assert!(error.contains("already running"), "{error}");
    assert_eq!(mine(&node, 1).len(), 1);
}

#[test]
fn a_damaged_format_file_is_refused_with_the_line_that_mends_it() {
    let mut node = common::node().start().unwrap();
    mine(&node, 3);
    node.stop().unwrap();
    let path = node.datadir().join("regtest/FORMAT");
    fs::remove_file(&path).unwrap();
    fs::remove_file(node.datadir().join("regtest/blocks/index/FORMAT")).unwrap();
    assert!(refusal(node.datadir()).contains("FORMAT is missing or damaged"));
    fs::write(&path, "junk").unwrap();
    let error = refusal(node.datadir());
    fs::write(&path, error.rsplit_once(": ").unwrap().1).unwrap();
    node.start().unwrap();
    assert_eq!(node.rpc().height().unwrap(), 3);
}

#[test]
fn a_format_file_mended_with_the_wrong_form_loses_nothing() {
    let mut node = common::node().flag("-commitment=coinbase").start().unwrap();
    mine(&node, 3);
    node.stop().unwrap();
    node.remove_flag("-commitment");
    let path = node.datadir().join("regtest/FORMAT");
    fs::write(&path, "secureprune data directory 1").unwrap();
    for flag in ["-reindex=0", "-reindex=1"] {
        node.set_flags([flag]);
        let error = node.start().unwrap_err().to_string();
        assert!(error.contains("the chain has the coinbase form"), "{error}");
    }
    fs::write(&path, "secureprune data directory 1 coinbase\r\n").unwrap();
    node.start().unwrap();
    assert_eq!(node.rpc().height().unwrap(), 3);
}

#[test]
fn blocksdir_takes_the_blocks_and_is_not_shared_or_forgotten() {
    let elsewhere = tempfile::tempdir().unwrap();
    let flag = format!("-blocksdir={}", elsewhere.path().display());
    let mut node = common::node().start().unwrap();
    let first = mine(&node, 3)[0];
    node.set_flags([&flag]);
    node.restart().unwrap();
    let last = mine(&node, 1)[0];
    assert!(!(node.datadir().join("regtest/blocks/blk00000000.dat")).exists());
    let file = elsewhere.path().join("regtest/blocks/blk00000000.dat");
    assert_eq!(Vec::from_iter(contents(elsewhere.path()).keys()), [&file]);

    let error = common::node().flag(&flag).start().unwrap_err().to_string();
    assert!(error.contains("Another node probably"), "{error}");
    node.remove_flag("-blocksdir");
    let error = node.restart().unwrap_err().to_string();
    assert!(error.contains("Start with the -blocksdir"), "{error}");

    fs::copy(file, node.datadir().join("regtest/blocks/blk00000000.dat")).unwrap();
    node.start().unwrap();
    for hash in [first, last] {
        assert_eq!(node.rpc().block(hash).unwrap().block_hash(), hash);
    }
    assert!(!node.log().contains("damaged"));
}

#[test]
fn size_on_disk_agrees_with_the_files() {
    let node = common::node().snapshots(50, 10).start().unwrap();
    mine(&node, 120);
    settled_snapshots(&node);
    wait_until("size_on_disk to be the sum of the chain's files", || {
        let mut files = contents(&node.datadir().join("regtest"));
        let others = [
            "debug.log",
            "FORMAT",
            ".cookie",
            "bitcoind.pid",
            "banlist.json",
        ];
        files.retain(|path, _| !others.iter().any(|name| path.ends_with(name)));
        let bytes: usize = files.values().map(Vec::len).sum();
        Ok(call(&node, "getblockchaininfo", json!([]))["size_on_disk"] == bytes)
    })
    .unwrap();
}

fn copy(from: &Path, to: &Path) {
    for (path, bytes) in contents(from) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, bytes).unwrap();
    }
}

#[test]
fn a_copy_of_cores_three_folders_is_the_whole_chain() {
    for form in ["-commitment=header", "-commitment=coinbase"] {
        let builder = common::node().snapshots(10, 5).flag("-blockfilterindex");
        let mut node = builder.clone().flag(form).start().unwrap();
        let first = mine(&node, 27)[0];
        node.wait_for_prune(20).unwrap();
        let all = |node: &Node| {
            let filter = call(node, "getblockfilter", json!([first]));
            (state(node), settled_snapshots(node), filter)
        };
        let before = all(&node);
        node.stop().unwrap();

        let mut clone = builder.build().unwrap();
        clone.remove_flag("-commitment");
        for folder in ["regtest/blocks", "regtest/chainstate", "regtest/indexes"] {
            copy(&node.datadir().join(folder), &clone.datadir().join(folder));
        }
        clone.start().unwrap();
        assert_eq!(all(&clone), before);
        assert!(!clone.log().contains("damaged"));
    }
}

/// A node that is yet to start on a directory which commit ee12c5c wrote. That kept no hints for blocks.
fn released(builder: NodeBuilder) -> Node {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/chain/data/format-1");
    let node = builder.build().unwrap();
    copy(&fixture, &node.datadir().join("regtest"));
    node
}

#[track_caller]
fn assert_is_the_released_chain(node: &Node) {
    let tip = "5f2390abc88f620597b9a147782e78bd8339587df892e46004ef70279f680a7d";
    let muhash = "db0eeced9ffaff3c76ec9adaddde6d5e298282efcc6e6cf8acb4e93752c0dc4f";
    assert_eq!(state(node), (tip.parse().unwrap(), muhash.into()));
    assert_eq!(settled_snapshots(node), [20, 10]);
    assert!(!node.log().contains("damaged") && !node.log().contains("Proved the snapshot"));
}

#[cfg(feature = "failpoints")]
#[test]
fn the_move_from_format_1_survives_a_crash_at_each_file_and_leaves_a_users_own() {
    let mut node = released(common::node().snapshots(10, 5));
    let own = node.datadir().join("regtest/snapshots/notes.txt");
    fs::write(&own, "mine").unwrap();
    // There are three files, and each start dies before another.
    for actions in ["return(kill)", "1*off->return(kill)", "1*off->return(kill)"] {
        node.set_env("FAILPOINTS", format!("upgrade.moving={actions}"));
        assert!(node.start().is_err());
    }
    node.remove_env("FAILPOINTS");
    node.start().unwrap();
    assert_is_the_released_chain(&node);
    let left = contents(&node.datadir().join("regtest/snapshots"));
    assert_eq!(Vec::from_iter(left), [(own, b"mine".to_vec())]);
}

#[test]
fn a_released_directory_opens_whole_and_serves_a_newcomer() {
    let builder = common::node().snapshots(10, 5);
    let mut node = released(builder.clone());
    node.start().unwrap();
    assert_is_the_released_chain(&node);
    // It has no digest of its coins, so they are checked in full, once.
    node.restart().unwrap();
    assert_eq!(node.log().matches("match the accumulator").count(), 1);

    let newcomer = builder.start().unwrap();
    newcomer.connect(&node).unwrap();
    newcomer.wait_for_log("Joined").unwrap();
    mine(&node, 1);
    newcomer.wait_for_tip_of(&node).unwrap();
    assert_eq!(state(&newcomer), state(&node));
}
