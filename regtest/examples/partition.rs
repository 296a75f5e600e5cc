//! Splits a network, lets the longer chain win, and adds a newcomer.

fn main() -> secureprune_regtest::Result<()> {
    let settings = secureprune_regtest::Network::builder("secureprune");
    let mut network = settings.nodes(3).snapshots(20, 10).start()?;
    network.mine(0, 50)?;
    network.partition(&[&[0, 1], &[2]])?;
    network.mine(0, 2)?;
    let longer = network.mine(2, 3)?;
    network.heal()?;
    let newcomer = network.add()?;
    network.wait_for_sync()?;
    assert_eq!(network[newcomer].rpc().tip()?, longer[2]);
    Ok(())
}
