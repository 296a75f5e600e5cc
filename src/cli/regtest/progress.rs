//! Showing a node catch up.

use secureprune_regtest::Network;

use super::Name;
use super::display::block_bar;

/// Waits until `node` is level with its peers. With no terminal, each stage of a join is a line.
pub fn catch_up(network: &Network, node: usize) -> secureprune_regtest::Result<()> {
    let name = Name(node);
    let bar = block_bar(name.to_string(), 0);
    let mut stage = None;
    network.wait_for_join(node, |status, goal| {
        bar.set_length(goal.into());
        bar.set_position(status.height.into());
        bar.set_message(
            status
                .join
                .as_ref()
                .map(ToString::to_string)
                .unwrap_or_default(),
        );
        if let Some(join) = status.join.as_ref().filter(|_| bar.is_hidden())
            && stage.replace(join.state.clone()).as_ref() != Some(&join.state)
        {
            eprintln!("{name}: {join}");
        }
    })
}
