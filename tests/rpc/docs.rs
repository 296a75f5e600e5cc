//! The RPC page's table of methods, against what a node offers.

use std::collections::BTreeSet;

use secureprune_regtest::{Result, json};

use crate::common;

#[test]
fn the_rpc_page_lists_exactly_the_methods_offered() -> Result<()> {
    let page = include_str!("../../docs/rpc.md");
    let section = page
        .split("\n## ")
        .find(|text| text.starts_with("Methods"))
        .unwrap();
    let rows = section.lines().filter(|line| line.starts_with('|'));
    let listed: BTreeSet<_> = rows
        .flat_map(|row| row.split('`').skip(1).step_by(2))
        .collect();

    let help: String = common::node().start()?.rpc().call_as("help", json!([]))?;
    let first_words = help
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    let offered: BTreeSet<_> = first_words.filter(|&word| word != "==").collect();
    let in_one_only: Vec<_> = listed.symmetric_difference(&offered).collect();
    assert!(in_one_only.is_empty(), "{in_one_only:?}");
    Ok(())
}
