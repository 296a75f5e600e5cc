//! The shell commands that flags name.

use std::fs;

use secureprune_regtest::{Node, Result, json, wait_until};

use crate::common;

/// Waits for as long as the node's directory is there and has no file `go`.
const BLOCK: &str = r#"while [ -d "$DIR" ] && [ ! -e "$DIR/go" ]; do sleep 0.1; done"#;

/// A node whose commands find its directory in `$DIR`.
fn start(flags: impl IntoIterator<Item = String>) -> Result<Node> {
    let mut node = common::node().flags(flags).build()?;
    node.set_env("DIR", node.datadir().to_owned());
    node.start()?;
    Ok(node)
}

fn note(text: &str) -> String {
    format!(r#"echo {text} >>"$DIR/notes""#)
}

/// Waits for `count` notes, and sorts them.
fn notes(node: &Node, count: usize) -> Result<Vec<String>> {
    let read = || fs::read_to_string(node.datadir().join("notes")).unwrap_or_default();
    wait_until("the commands", || Ok(read().lines().count() >= count))?;
    let mut lines: Vec<_> = read().lines().map(String::from).collect();
    lines.sort();
    Ok(lines)
}

fn mine(node: &Node, blocks: u32) -> Result<Vec<String>> {
    let mined = node.rpc().mine_to(blocks, &common::address(0))?;
    let mut hashes: Vec<_> = mined.iter().map(ToString::to_string).collect();
    hashes.sort();
    Ok(hashes)
}

#[test]
fn a_command_that_never_ends_holds_up_nothing() -> Result<()> {
    let mut node = start([format!("-blocknotify={}; {BLOCK}", note("%s"))])?;
    assert_eq!(mine(&node, 3)?, notes(&node, 3)?);
    // The commands have neither the lock nor the ports.
    node.restart()
}

#[test]
fn the_last_blocknotify_runs_for_every_block_up_to_the_exit() -> Result<()> {
    let mut node = start([note("first"), note("%s")].map(|c| format!("-blocknotify={c}")))?;
    let hashes = mine(&node, 100)?;
    node.stop()?;
    assert_eq!(notes(&node, 100)?, hashes);
    Ok(())
}

#[test]
fn blocknotify_skips_no_block_of_a_run_but_those_that_a_reorg_only_catches_up_with() -> Result<()> {
    let mut node = start([])?;
    let mined = node.rpc().mine_to(5, &common::address(0))?;
    node.rpc().call("invalidateblock", json!([mined[0]]))?;
    node.rpc().mine_to(2, &common::address(1))?;
    node.set_flags([format!("-blocknotify={}", note("%s"))]);
    node.restart()?;
    node.rpc().call("reconsiderblock", json!([mined[0]]))?;
    node.stop()?;
    let mut expected = Vec::from_iter(mined[2..].iter().map(ToString::to_string));
    expected.sort();
    assert_eq!(notes(&node, 3)?, expected);
    Ok(())
}

#[test]
fn blocknotify_waits_for_the_end_of_the_initial_sync() -> Result<()> {
    let source = common::node().flag("-mocktime=1700000000").start()?;
    let mut blocks = source.rpc().mine_to(2, &common::address(0))?;
    source.rpc().call("setmocktime", json!([0]))?;
    blocks.extend(source.rpc().mine_to(1, &common::address(0))?);

    let mut node = start([format!("-blocknotify={}", note("%s"))])?;
    for hash in &blocks {
        let block = source.rpc().call("getextendedblock", json!([hash]))?;
        node.rpc().call("submitblock", json!([block]))?;
    }
    node.stop()?;
    assert_eq!(notes(&node, 1)?, [blocks[2].to_string()]);
    Ok(())
}

#[test]
fn shutdown_commands_run_side_by_side_and_a_failure_is_logged() -> Result<()> {
    let commands = [
        format!("{BLOCK}; {}", note("waited")),
        r#": >"$DIR/go"; exit 3"#.into(),
    ];
    let mut node = start(commands.map(|command| format!("-shutdownnotify={command}")))?;
    node.stop()?;
    assert_eq!(notes(&node, 0)?, ["waited"]);
    node.wait_for_log("-shutdownnotify failed: exit status: 3")
}

#[test]
fn alertnotify_hears_of_damage_while_the_node_runs_and_while_it_starts() -> Result<()> {
    let mut node = start([format!("-alertnotify={}", note("%s"))])?;
    let hash = mine(&node, 1)?.remove(0);
    let dir = node.datadir().join("regtest");
    let hears =
        |node: &Node, text: &str| wait_until(text, || Ok(notes(node, 0)?.concat().contains(text)));
    // A start makes the block's file its only copy.
    node.restart()?;
    for file in fs::read_dir(dir.join("blocks")).unwrap().flatten() {
        if file.file_name().to_string_lossy().starts_with("blk") {
            let mut bytes = fs::read(file.path()).unwrap();
            bytes.iter_mut().rev().take(10).for_each(|byte| *byte ^= 1);
            fs::write(file.path(), bytes).unwrap();
        }
    }
    assert!(node.rpc().call("getblock", json!([hash])).is_err());
    hears(&node, &hash)?;

    node.stop()?;
    fs::write(dir.join("chainstate/CURRENT"), "junk").unwrap();
    node.start()?;
    hears(&node, "Repairing the chain")
}

#[cfg(feature = "failpoints")]
#[test]
fn alertnotify_hears_of_a_fatal_fault() -> Result<()> {
    let mut node = start([format!("-alertnotify={}", note("%s"))])?;
    node.set_env("FAILPOINTS", "commit.before=return(full)");
    node.restart()?;
    assert!(mine(&node, 1).is_err());
    assert!(!node.wait_for_exit()?.success());
    wait_until("the alert", || {
        Ok(notes(&node, 0)?
            .concat()
            .contains("No space left on device"))
    })
}

#[test]
fn syncing_waits_for_an_index_but_not_for_a_command_to_end() -> Result<()> {
    let mut node = start([])?;
    mine(&node, 900)?;
    node.set_flags(["-coinstatsindex".into(), format!("-blocknotify={BLOCK}")]);
    node.restart()?;
    mine(&node, 1)?;
    (node.rpc()).call("syncwithvalidationinterfacequeue", json!([]))?;
    let records = fs::metadata(node.datadir().join("regtest/indexes/coinstats.dat")).unwrap();
    assert!(records.len() >= 902 * 484, "{}", records.len());
    Ok(())
}
